"""Precoders that leave no user out."""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchia import fusion
from torchia.algorithms.ascent import Ascent, fair_value, served_weights
from torchia.algorithms.power_balancing import balanced
from torchia.algorithms.saddle_point import saddle_point
from torchia.engine import span
from torchia.engine.search import SEARCH, Candidate, Candidates, Restart, Search
from torchia.engine.start import Start, revived, svd_start
from torchia.linalg import abs2
from torchia.linalg.precision import link_gains
from torchia.problem.arguments import drawn_seed
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.outcome import Outcome
from torchia.problem.utilities import FINEST, MAX_MIN, PROPORTIONAL
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.solvers.rivals import end_of, rival_starts
from torchia.starts import guesses
from torchia.surrogate.multipliers import require_free_search
from torchia.system import pytorch

_SEED_POWER = 1e-8  # of a stream that a start has dropped, beside its share in the SVD start
_ALIGNMENTS = 32
_CRAWLING = 10.0  # interference over noise
_STRONG = 1e10  # a link's gain over the noise


class _FairPrecoder(Search):
    utility: int
    value_field = "objective"
    known: list[Start] | None = None  # the rivals' ends, while the other fair solver consults it

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-7,
        history: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend)

    def algorithm(self) -> Ascent:
        return Ascent(self.utility)

    def check(self, network: Network, start: Start | None) -> None:
        require_free_search(*network.tensors)

    def candidates(
        self, network: Network, start: Start | None, generator: torch.Generator | None
    ) -> Candidates | None:
        """Any climb ends at the optimum with single antennas, or for max-min at the receivers."""
        nr, nt = network.channels.shape[-2:]
        has_choices = nr > 1 or (nt > 1 and self.utility == PROPORTIONAL)
        if start is None and not has_choices:
            return None
        starts, seed = [] if start is None else [start], drawn_seed(generator)
        is_thorough = has_choices and self.max_iterations > SEARCH
        starts += self._rivals(network) if is_thorough else []
        ramp, streams = self._ramp, network.topology.full_streams

        def score(rates: Tensor, weights: Tensor) -> Tensor:
            return fair_value(self.utility, rates + 1e-3, weights.expand_as(rates))

        def of(is_fused: bool, problem: Problem, rows: slice) -> Iterator[Candidate]:
            states = [given.transmission(network, rows, streams) for given in starts]
            if is_thorough:
                states += guesses.zero_forcing(problem, waterfilling=False)
                states += guesses.alignment(
                    problem, score, _ALIGNMENTS, seed, self._helpers_backend
                )
            if states:
                with fusion.using("torch"):  # one start is not worth compiling for
                    full = svd_start(network.normalized(rows), streams)
                yield from (
                    (self.algorithm(), revived(state, full, _SEED_POWER)) for state in states
                )
            if has_choices:
                yield Ascent(self.utility, ramp if nr > 1 else 0), None
            if nr > 1:
                yield Ascent(self.utility, ramp, halved=True), None

        return of

    def only_start(self, problem: Problem) -> Transmission | None:
        """Near the end of double precision, a climb can stall before it has found the nulls."""
        rows = _is_strong(problem)
        nulled = [*guesses.zero_forcing(problem, waterfilling=False)] if rows.any() else []
        if not nulled:
            return None
        full = guesses.full_start(problem)
        return revived(nulled[-1], full, _SEED_POWER).where(rows, full)

    def _rivals(self, network: Network) -> list[Start]:
        """Where the other solvers end. No climb falls, so it cannot end below them."""
        if network.channels.shape[-2] == 1:
            return [end_of(MaxMinPrecoder(backend=self._helpers_backend), network)]
        if self.known:
            return self.known
        starts = rival_starts(network, self._helpers_backend)
        kind = MaxMinPrecoder if self.utility == PROPORTIONAL else ProportionalFairPrecoder
        other = kind(backend=self._helpers_backend)
        other.known = starts
        return [*starts, end_of(other, network)]

    def saddle_point(self, problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        return saddle_point(self.algorithm(), problem, beamformers)

    def scored(self, network: Network, solution: Solution) -> Solution:
        value = fair_value(self.utility, solution.rates.double(), _weights(network))
        history = solution.history
        if history is not None:  # it was recorded in logs, and for weights whose mean is 1
            scale = 1 if network.weights is None else weight_scale(network.weights)
            history = (history / scale).exp() / (scale if self.utility == MAX_MIN else 1)
            history = history.to(solution.rates.dtype)
        return dataclasses.replace(
            solution, objective=value.to(solution.rates.dtype), history=history
        )


class MaxMinPrecoder(_FairPrecoder):
    """Maximises the worst rate; with `weights`, the worst `rate / weight`. That is its `objective`.

    A user whose weight is 0, or whom its transmitters cannot reach, gets no power and is left out.
    Only `objective` has a gradient, by the envelope theorem. docs/fairness.md has the method.

    Args:
        max_iterations, backend: see `IterativeSolver`.
        tolerance: a channel stops once an iteration raises its objective by less than this share.
        history: record the objective after each iteration.

    Example:
        >>> H = torch.tensor([1.0, 3.0]).view(2, 1, 1, 1) * torch.eye(2).view(2, 1, 1, 2)
        >>> MaxMinPrecoder(backend="torch")(H, power=10 / 9, serving=[0, 0]).rates.round(decimals=3)
        tensor([1., 1.])
    """

    utility = MAX_MIN

    def only_start(self, problem: Problem) -> Transmission | None:
        state = super().only_start(problem)
        if state is None:
            return None
        is_better, balanced_state = self._balanced(problem, state)
        return balanced_state.where(is_better & _is_strong(problem), state)

    def restarts(self, problem: Problem, final: Outcome) -> Iterator[Restart]:
        is_meant_to_converge = self.tolerance or self.max_iterations > SEARCH
        if not (is_meant_to_converge and pytorch.has_values(final.rates)):
            return
        # A climb ends within about `FINEST` of the optimum, except where it crawls.
        tried = _may_crawl(problem, final) | (self.tolerance < FINEST)
        if tried.any():
            rows, state = self._balanced(
                problem.take(tried), Transmission.of(*final.take(tried)[:2])
            )
            if rows.any():
                yield Restart(tried.masked_scatter(tried, rows), self.algorithm(), state.take(rows))

    def local_value(
        self, network: Network, solution: Solution, slopes: Tensor, rates: Tensor
    ) -> Tensor:
        total = (slopes * _weights(network)).sum(-1)
        return (slopes * rates).sum(-1) / total.where(total > 0, 1)

    def _balanced(self, problem: Problem, state: Transmission) -> tuple[Tensor, Transmission]:
        """Where `[B]` power control gains more than the tolerance, and the state after it."""
        wide = problem._replace(links=problem.links.to(torch.complex128))
        sent = span.within(problem, state.beamformers).to(torch.complex128)
        tolerance = max(self.tolerance, 8 * torch.finfo(problem.links.dtype).eps)
        rows, found = balanced(wide, sent, served_weights(problem), tolerance)
        before, after = (abs2(x).sum((-2, -1)).unsqueeze(-1) for x in (sent, found))
        scales = (after / before.where(before > 0, 1)).to(state.powers.dtype)
        return rows, state._replace(powers=state.powers * scales)


class ProportionalFairPrecoder(_FairPrecoder):
    """Maximises the sum of the logarithms of the rates, times their `weights`.

    Its `objective` is the same in bit/s/Hz: the weighted geometric mean of the rates. All else is
    as for `MaxMinPrecoder`.
    """

    utility = PROPORTIONAL

    def local_value(
        self, network: Network, solution: Solution, slopes: Tensor, rates: Tensor
    ) -> Tensor:
        # The solver's own rates keep the digits of very small ones.
        exact = solution.rates.double().clamp_min(1e-30) + (rates - rates.detach())
        return fair_value(self.utility, exact, _weights(network))


def _weights(network: Network) -> Tensor:
    """As given, `[*batch, K]`, and 0 for a user who is left out."""
    fixed = network.detached()
    parts = [served_weights(fixed.normalized(rows)) > 0 for rows in network.chunks()]
    counts = torch.cat(parts).view(network.power.shape).double()
    return counts if network.weights is None else counts * network.weights


def _is_strong(problem: Problem) -> Tensor:
    return link_gains(problem.links).amax((1, 2)) > _STRONG


def _may_crawl(problem: Problem, outcome: Outcome) -> Tensor:
    """Where `[B]` interference may cost a user most of its SNR, or a SINR is near the limit."""
    signals = problem.direct_links @ span.within(problem, outcome.precoders)
    snr = (abs2(signals).sum(-2) * outcome.powers).double()
    is_limited = outcome.rates < (snr / (1 + _CRAWLING)).log1p().sum(-1) / math.log(2)
    return (is_limited | (snr.amax(-1) > _STRONG / 100)).any(-1)
