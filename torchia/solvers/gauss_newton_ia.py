"""Alignment by Gauss-Newton steps."""

from collections.abc import Sequence

from torchia.algorithms.gauss_newton import GaussNewtonAlignment
from torchia.engine.start import Start
from torchia.problem.network import Network
from torchia.solvers.fixed_streams import FixedStreamsSolver
from torchia.system.memory import require_memory


class GaussNewtonIAPrecoder(GaussNewtonAlignment, FixedStreamsSolver):
    """Solves `U_k^H H_kl V_l = 0` for all `k != l`, by damped Gauss-Newton steps on both sides.

    With links scaled to unit norm, each step is the least change of the subspaces that solves the
    linearised equations. Where alignment is feasible that takes a few dozen steps, and the end is
    quadratic. Like `MinLeakagePrecoder` it ignores the direct links, and sends at equal power.
    A step solves `K (K - 1) d^2` equations together. It stops once both the change of the sum rate
    and the squared length of the step are below the `tolerance`, so it aligns at any SNR.

    Args: see `FixedStreamsSolver`.
    """

    aligns_interference = True

    def __init__(
        self,
        streams: int | Sequence[int] | None = None,
        max_iterations: int = 100,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        check_feasibility: bool = True,
    ) -> None:
        super().__init__(
            streams,
            max_iterations,
            tolerance,
            history,
            backend,
            check_feasibility=check_feasibility,
        )

    def check(self, network: Network, start: Start | None) -> None:
        size = (network.users * max(self.stream_limits(network.topology))) ** 2
        require_memory(
            f"GaussNewtonIAPrecoder, with {size} equations,", 256 * size**2, network.device
        )
        super().check(network, start)
