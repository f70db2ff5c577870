"""Precoders that leave no user out."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from torchia import fusion
from torchia.engine import span
from torchia.engine.search import SEARCH, Candidate, Candidates, Search
from torchia.engine.start import Start, svd_start
from torchia.layers.multipliers import require_free_search
from torchia.linalg.precision import link_gains
from torchia.problem.arguments import drawn_seed
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.utilities import MAX_MIN, PROPORTIONAL
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.solvers import guesses
from torchia.solvers.ascent import Ascent, fair_value, served_weights
from torchia.solvers.rivals import end_of, rival_starts

_SEED_POWER = 1e-8  # of a stream that a start has dropped, beside its share in the SVD start
_ALIGNMENTS = 32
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

        def of(problem: Problem, rows: slice) -> Iterator[Candidate]:
            states = [given.transmission(network, rows, streams) for given in starts]
            if is_thorough:
                states += guesses.zero_forcing(problem, waterfilling=False)
                states += guesses.alignment(
                    problem, score, _ALIGNMENTS, seed, self._helpers_backend
                )
            if states:
                with fusion.using("torch"):  # one start is not worth compiling for
                    full = svd_start(network.normalized(rows), streams)
                yield from ((self.algorithm(), _revived(state, full)) for state in states)
            if has_choices:
                yield Ascent(self.utility, ramp if nr > 1 else 0), None
            if nr > 1:
                yield Ascent(self.utility, ramp, halved=True), None

        return of

    def only_start(self, problem: Problem) -> Transmission | None:
        """Near the end of double precision, a climb can stall before it has found the nulls."""
        rows = link_gains(problem.links).amax((1, 2)) > _STRONG
        nulled = [*guesses.zero_forcing(problem, waterfilling=False)] if rows.any() else []
        if not nulled:
            return None
        with fusion.using("torch"):
            full = span.lifted(problem, svd_start(problem, problem.topology.full_streams))
        return _revived(nulled[-1], full).where(rows, full)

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

    def local_value(self, network: Network, solution: Solution, rates: Tensor) -> Tensor:
        def slopes(fixed: Network, beamformers: Tensor) -> Tensor:
            parts = []
            for rows in fixed.chunks():
                problem, power = fixed.normalized(rows), fixed.take(fixed.power, rows)
                sent = (
                    fixed.take(beamformers, rows)
                    / power.where(power > 0, 1).sqrt()[..., None, None]
                )
                wide = problem._replace(links=problem.links.to(sent.dtype))
                parts.append(self.algorithm().slopes(wide, sent))
            return torch.cat(parts).view(fixed.power.shape)

        prices = slopes(network.detached(), solution.beamformers)
        total = (prices * _weights(network)).sum(-1)
        return (prices * rates).sum(-1) / total.where(total > 0, 1)


class ProportionalFairPrecoder(_FairPrecoder):
    """Maximises the sum of the logarithms of the rates, times their `weights`.

    Its `objective` is the same in bit/s/Hz: the weighted geometric mean of the rates. All else is
    as for `MaxMinPrecoder`.
    """

    utility = PROPORTIONAL

    def local_value(self, network: Network, solution: Solution, rates: Tensor) -> Tensor:
        # The solver's own rates keep the digits of very small ones.
        exact = solution.rates.double().clamp_min(1e-30) + (rates - rates.detach())
        return fair_value(self.utility, exact, _weights(network))


def _weights(network: Network) -> Tensor:
    """As given, `[*batch, K]`, and 0 for a user who is left out."""
    fixed = network.detached()
    parts = [served_weights(fixed.normalized(rows)) > 0 for rows in network.chunks()]
    counts = torch.cat(parts).view(network.power.shape).double()
    return counts if network.weights is None else counts * network.weights


def _revived(state: Transmission, full: Transmission) -> Transmission:
    """No step brings a dropped stream back, and here every user needs one."""
    width = state.powers.shape[-1]
    precoders, powers = full.precoders.clone(), _SEED_POWER * full.powers
    is_live = state.powers > powers[..., :width]
    precoders[..., :width] = state.precoders.where(is_live.unsqueeze(-2), precoders[..., :width])
    powers[..., :width] = state.powers.where(is_live, powers[..., :width])
    return Transmission.of(precoders, powers)
