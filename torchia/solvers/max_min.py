"""Max-min fairness."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchia.algorithms.power_balancing import balanced
from torchia.engine import span
from torchia.engine.search import TRIAL_ITERATIONS, Restart, state_of
from torchia.linalg import abs2
from torchia.problem.normalized import Problem
from torchia.problem.objectives import MaxMinFairness, served_weights
from torchia.problem.outcome import Outcome
from torchia.signals import Transmission
from torchia.solvers.utility_maximizer import STRONG_GAIN, UtilityMaximizer, has_strong_link
from torchia.surrogate.limits import FINEST_ACCURACY
from torchia.system import pytorch

_INTERFERENCE_LIMITED = 10.0  # interference over noise, from which the ascent may stop short


class MaxMinPrecoder(UtilityMaximizer):
    """Maximises the worst rate; with `weights`, the worst `rate / weight`. That is its `objective`.

    A user whose weight is 0, or whom its transmitters cannot reach, gets no power and is left out.
    By default only `objective` has a gradient. docs/fairness.md has the method.

    Args:
        max_iterations, backend, streams: see `IterativeSolver`.
        tolerance: a channel stops once an iteration raises its objective by less than this share.
        history: record the objective after each iteration.
        gradient: `"implicit"` converges fully, and gives all but `history` the exact derivative of
            that result. docs/derivatives.md has the cost and the limits.

    Example:
        >>> H = torch.tensor([1.0, 3.0]).view(2, 1, 1, 1) * torch.eye(2).view(2, 1, 1, 2)
        >>> MaxMinPrecoder(backend="torch")(H, power=10 / 9, serving=[0, 0]).rates.round(decimals=3)
        tensor([1., 1.])
    """

    utility = MaxMinFairness()

    def only_start(self, problem: Problem) -> Transmission | None:
        state = super().only_start(problem)
        if state is None:
            return None
        is_better, balanced_state = self._balanced(problem, state)
        return balanced_state.where(is_better & has_strong_link(problem), state)

    def restarts(self, problem: Problem, final: Outcome) -> Iterator[Restart]:
        is_meant_to_converge = self.tolerance or self.max_iterations > TRIAL_ITERATIONS
        if not (is_meant_to_converge and pytorch.has_values(final.rates)):
            return
        # Otherwise the ascent ends within about its finest accuracy of the optimum.
        tried = _may_stop_short(problem, final) | (self.tolerance < FINEST_ACCURACY)
        if tried.any():
            rows, state = self._balanced(problem.take(tried), state_of(final.take(tried)))
            if rows.any():
                yield Restart(
                    tried.masked_scatter(tried, rows),
                    self.algorithm(problem.budgets),
                    state.take(rows),
                )

    def _balanced(self, problem: Problem, state: Transmission) -> tuple[Tensor, Transmission]:
        """A mask `[B]` of where power control gains over the tolerance, and the new state."""
        wide = problem._replace(links=problem.links.to(torch.complex128))
        sent = span.within(problem, state.beamformers).to(torch.complex128)
        tolerance = max(self.tolerance, 8 * torch.finfo(problem.links.dtype).eps)
        rows, found = balanced(wide, sent, served_weights(problem), tolerance)
        before, after = (abs2(x).sum((-2, -1)).unsqueeze(-1) for x in (sent, found))
        scales = (after / before.where(before > 0, 1)).to(state.powers.dtype)
        return rows, state._replace(powers=state.powers * scales)


def _may_stop_short(problem: Problem, outcome: Outcome) -> Tensor:
    """A mask `[B]`: interference may cost a user most of its SNR, or a SINR is near the limit."""
    if not problem.link_model.is_simplest:  # errors and blocks allow no deep nulls
        return torch.ones_like(outcome.converged)
    signals = problem.direct_links @ span.within(problem, outcome.precoders)
    snr = (abs2(signals).sum(-2) * outcome.powers).double()
    is_limited = outcome.rates < (snr / (1 + _INTERFERENCE_LIMITED)).log1p().sum(-1) / math.log(2)
    return (is_limited | (snr.amax(-1) > STRONG_GAIN / 100)).any(-1)
