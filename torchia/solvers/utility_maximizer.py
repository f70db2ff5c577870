"""The solver behind `MaxMinPrecoder` and `ProportionalFairPrecoder`, for any fair `Objective`."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchia import fusion
from torchia.algorithms.ascent import Ascent
from torchia.algorithms.saddle_point import saddle_point
from torchia.engine.search import TRIAL_ITERATIONS, Candidate, Candidates, MultiStartSolver
from torchia.engine.start import Start, revived, svd_start
from torchia.linalg.precision import link_gains
from torchia.problem.arguments import drawn_seed
from torchia.problem.budgets import Budgets
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.objectives import Objective, counted_weights, require_consistent
from torchia.problem.outcome import Outcome
from torchia.signals import Transmission
from torchia.solution import Solution, with_fields
from torchia.starts import guesses
from torchia.starts.fair import SEED_SHARE, fair_starts, with_one_more_stream
from torchia.surrogate.multipliers import require_free_search

STRONG_GAIN = 1e10  # of a link over the noise: near the end of double precision


class UtilityMaximizer(MultiStartSolver):
    """Maximises a `utility` by the `Ascent`, and reports it as the solution's `objective`.

    A subclass sets `utility`, or `UtilityMaximizer.of(utility)` makes one.
    """

    value_field = "objective"

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-7,
        history: bool = False,
        backend: str = "auto",
        *,
        gradient: str | None = None,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend, streams)
        self.choose_gradient(gradient)

    @staticmethod
    def of(utility: Objective, **options: Any) -> "UtilityMaximizer":
        if not utility.has_rate_constraints:
            require_consistent(utility)
        solver = UtilityMaximizer(**options)
        solver.utility = utility
        return solver

    def algorithm(self, budgets: Budgets) -> Ascent:
        return Ascent(self.utility)

    def check(self, network: Network, start: Start | None) -> None:
        require_free_search(*network.tensors)

    def candidates(
        self, network: Network, start: Start | None, generator: torch.Generator | None
    ) -> Candidates | None:
        # Every local optimum is global with single antennas. For max-min, so it is with single
        # antennas at the receivers, where its constraints on the rates are second-order cones.
        (nr, nt), model = network.link_shape, network.link_model
        has_local_optima = nr > 1 or (nt > 1 and not self.utility.has_rate_constraints)
        has_local_optima |= model.blocks is not None
        if start is None and not has_local_optima:
            return None
        seed, streams = drawn_seed(generator), network.topology.full_streams

        def of(is_fused: bool, problem: Problem, rows: slice) -> Iterator[Candidate]:
            states = [] if start is None else [start.transmission(network, rows, streams)]
            if has_local_optima and self.max_iterations > TRIAL_ITERATIONS:
                if model.is_simplest:
                    states += fair_starts(self.utility, problem, is_fused, seed, self.backend)
                else:
                    states += [self.simpler_start(problem, seed)]
            if states:
                with fusion.using("torch"):  # one start is not worth compiling for
                    full = svd_start(network.normalized(rows), streams)
                yield from ((Ascent(self.utility), revived(x, full, SEED_SHARE)) for x in states)
            if has_local_optima:
                yield Ascent(self.utility, self._ramp if nr > 1 else 0), None
            if nr > 1:
                yield Ascent(self.utility, self._ramp, halved=True), None

        return of

    def extra_starts(self, problem: Problem, is_fused: bool, best: Outcome) -> Iterator[Candidate]:
        if self.max_iterations > TRIAL_ITERATIONS and problem.link_model.is_simplest:
            yield from ((Ascent(self.utility), x) for x in with_one_more_stream(problem, best))

    def with_all_streams_on(self, network: Network, state: Transmission) -> Transmission:
        whole = network.normalized(slice(0, len(state.powers)))
        return revived(state, guesses.full_start(whole), SEED_SHARE)

    def only_start(self, problem: Problem) -> Transmission | None:
        """Zero-forcing on very strong links, where the ascent can stall short of the nulls."""
        rows = has_strong_link(problem)
        nulled = [*guesses.zero_forcing(problem, waterfilling=False)] if rows.any() else []
        if not nulled:
            return None
        full = guesses.full_start(problem)
        return revived(nulled[-1], full, SEED_SHARE).where(rows, full)

    def saddle_point(self, problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        return saddle_point(Ascent(self.utility), problem, beamformers)

    def scored(self, network: Network, solution: Solution) -> Solution:
        weights, dtype = counted_weights(network), solution.rates.dtype
        value, history = self.utility.score(solution.rates.double(), weights), solution.history
        if history is not None and network.weights is not None:
            # The ascent saw weights with mean 1, and `assemble` scaled its history like a sum's.
            scale, ones = weight_scale(network.weights), torch.ones_like(weights)
            given, seen = (self.utility.score(ones, x) for x in (weights, weights / scale))
            history = history / scale + (given / seen).nan_to_num(1.0).log().unsqueeze(-1)
        history = None if history is None else history.exp().to(dtype)  # it was in logs
        return with_fields(solution, {"objective": value.to(dtype), "history": history})


def has_strong_link(problem: Problem) -> Tensor:
    """Which networks `[B]` do."""
    return link_gains(problem.links).amax((1, 2)) > STRONG_GAIN
