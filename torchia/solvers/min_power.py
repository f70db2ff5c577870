"""The least power for given rates."""

from torch import Tensor

from torchia.engine.start import Start
from torchia.linalg.precision import ZERO_GAIN
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.signals import Transmission
from torchia.solvers.constrained import ConstrainedSolver
from torchia.starts import guesses
from torchia.starts.duality import without_budgets

_NEGLIGIBLE = 1e-30  # of the budgets: added to the power, whose reciprocal is maximised


class MinPowerPrecoder(ConstrainedSolver):
    """Meets the call's `min_rates` with the least total power, which is its `objective`.

    With one antenna at each receiver and flat channels, that is the global optimum, and `feasible`
    is false only where the rates cannot be met within the budgets. Otherwise it is a local one, and
    false means that none was found. An infeasible network gets the beamformers with the largest
    `min_k rate_k / min_rates_k`. docs/rate_targets.md has the method.

    By default only `objective` has a gradient. `weights` count only in `sum_rate`.

    Args:
        max_iterations, backend, streams: see `IterativeSolver`.
        tolerance: a channel stops once an iteration saves less than this share of its power.
        history: record the total power after each iteration.
        gradient: `"implicit"` converges fully, and gives all but `history` the exact derivative of
            that result. docs/derivatives.md has the cost and the limits.

    Example:
        >>> import torch
        >>> MinPowerPrecoder(backend="torch")(torch.ones(1, 1, 1, 1), 10.0, min_rates=2).objective
        tensor(3.0000)
    """

    counts_rates = False

    def check(self, network: Network, start: Start | None) -> None:
        if network.min_rates is None:
            raise ValueError("min_rates (--min-rates) must be given to MinPowerPrecoder, got None")
        super().check(network, start)

    def costs(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        return sizes, _NEGLIGIBLE * sizes.detach().sum(-1, keepdim=True) + ZERO_GAIN

    def closed_form(self, problem: Problem) -> tuple[Transmission, Tensor] | None:
        if problem.links.shape[-2] > 1 or problem.link_model.blocks is not None:
            return None
        state, is_found = without_budgets(problem)
        fits = (problem.loads(state.beamformers) <= 1).all(-1)
        return state.where(is_found, guesses.full_start(problem)), is_found & fits

    def value(self, sum_rate: Tensor, total_power: Tensor) -> Tensor:
        return total_power
