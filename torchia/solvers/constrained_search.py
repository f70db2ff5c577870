"""The search for the best beamformers under a problem's `Demands`.

1. The max-min ascent on `rate / least rate` runs until the rates are met. If it ends below them,
   `MaxMinPrecoder` tries its other starts, and its result is the one that comes closest.
2. Where there are local maxima, further starts are made feasible and get a short run.
3. The `ConstrainedAscent` takes the best to convergence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia import fusion
from torchia.algorithms.constrained_ascent import (
    ConstrainedAscent,
    are_met,
    demands_of,
    effective_min_rates,
    rate_weights,
)
from torchia.engine import span
from torchia.engine.call import Solver
from torchia.engine.search import TRIAL_ITERATIONS, run_candidate, state_of
from torchia.engine.start import Start, revived, svd_start
from torchia.metrics import RATE_ROUNDING
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Stopping, no_progress
from torchia.signals import Transmission
from torchia.solvers.max_min import MaxMinPrecoder
from torchia.starts import guesses
from torchia.starts.feasible import (
    as_max_min,
    made_feasible,
    placed,
    rates_of_state,
    with_all_streams_on,
)
from torchia.starts.surplus import best_surplus, has_no_surplus, scores

_ALL_USERS = 16  # up to so many, the search tries every user, and goes on while it gains
_LEAST_STREAM_SHARE = 1e-12  # of its power in the SVD start, for a stream that is off
_HEADROOM = 1e-4  # more power for a given start, which often meets its targets only just
_LEAST_LOAD = 1e-30
_ROOM = 1e-7  # between lowered targets and the rates reached, so that the ascent can move
_TRIAL = Stopping(TRIAL_ITERATIONS, 1e-5, False)


class Chunk(NamedTuple):
    """A `problem` to search on, whether kernels run, and the seed of the random starts."""

    problem: Problem
    is_fused: bool
    seed: int

    def take(self, rows: Tensor) -> "Chunk":
        return self._replace(problem=self.problem.take(rows))


@dataclass(frozen=True)
class Search:
    """Its settings are a `ConstrainedSolver`'s. `backend` is that of the solvers which it calls."""

    stopping: Stopping
    starts: int
    backend: str
    closed_form: Callable[[Problem], tuple[Transmission, Tensor] | None]
    unconstrained: Solver | None

    def run(self, chunk: Chunk, given: Transmission | None) -> Outcome:
        full = guesses.full_start(chunk.problem)
        nowhere = torch.zeros_like(full.powers[:, 0, 0], dtype=torch.bool)
        first, is_optimal = self.closed_form(chunk.problem) or (full, nowhere)
        if given is not None:
            given = Transmission.of(given.precoders, given.powers * (1 + _HEADROOM))
            first = first.where(is_optimal, revived(given, full, _LEAST_STREAM_SHARE))
        state, is_met = self._feasible_start(chunk, first)
        is_optimal = is_optimal & is_met
        if not is_met.all():
            chunk, is_met = _with_nearly_met_targets_lowered(chunk, state, is_met)
        problem, rows = chunk.problem, is_met & ~is_optimal
        state = placed(state, rows, self._best_start(chunk.take(rows), state.take(rows)))
        limits = torch.where(rows, self.stopping.limits, 0)  # the others are only scored
        stopping = self.stopping._replace(limits=limits)
        found = run_candidate(chunk.is_fused, problem, (ConstrainedAscent(), state), stopping)
        found = found._replace(converged=found.converged | is_optimal)
        if found.history is None:
            return found
        history = pad(found.history, (0, int(not found.history.shape[1])))
        return found._replace(history=history.where(rows[:, None], scores(problem, state)[:, None]))

    def _feasible_start(self, chunk: Chunk, first: Transmission) -> tuple[Transmission, Tensor]:
        """A state, and a mask `[B]` of the networks on which it meets the least rates.

        On the others it is the max-min solution for `rate / least rate`.
        """
        state, is_met = made_feasible(chunk.problem, chunk.is_fused, first)
        if is_met.all():
            return state, is_met
        part, reached = chunk.take(~is_met), state.take(~is_met)
        fairest = MaxMinPrecoder(int(self.stopping.limits), backend=self.backend)
        start = Start(span.within(part.problem, reached.precoders), reached.powers, False)
        closest = _result_of(fairest, part._replace(problem=as_max_min(part.problem)), start)
        is_now = are_met(part.problem, rates_of_state(part.problem, closest))
        return placed(state, ~is_met, closest), is_met.index_put((~is_met,), is_now)

    def _best_start(self, chunk: Chunk, state: Transmission) -> Transmission:
        """Try further starts beside the feasible `state`, and return each network's best result."""
        problem = chunk.problem
        # With one antenna at each receiver, least rates are second-order cones.
        is_convex = not demands_of(problem).counts_rates and problem.links.shape[-2] == 1
        if (is_convex and problem.link_model.blocks is None) or not len(problem.links):
            return state
        state = with_all_streams_on(problem, state)
        if self.starts == 1 or self.stopping.limits <= TRIAL_ITERATIONS:
            return state
        best = self._tried(chunk, state)
        if max(streams := problem.topology.full_streams) > 1:
            with fusion.using("torch"):  # one start is not worth compiling for
                halved = svd_start(problem, [(d + 1) // 2 for d in streams])
            best = self._better(chunk, best, span.lifted(problem, halved))
        if self.unconstrained is None:
            return best
        best = self._better(chunk, best, self._without_targets(chunk, best, problem.weights))
        # Where most users are left out, a set of entirely other users may do better.
        is_left_out = has_no_surplus(problem, best)
        if not (rows := is_left_out.sum(-1) > len(problem.serving) / 2).any():
            return best
        part, old, weights = chunk.take(rows), best.take(rows), rate_weights(problem) * is_left_out
        others = self._without_targets(part, old, weights[rows])
        return placed(best, rows, self._better(part, old, others))

    def _better(self, chunk: Chunk, best: Transmission, start: Transmission) -> Transmission:
        """For each network, `best` or the result from `start`, which need not be feasible."""
        problem = chunk.problem
        start = revived(start, guesses.full_start(problem), _LEAST_STREAM_SHARE)
        found, is_met = made_feasible(problem, chunk.is_fused, start)
        found = self._tried(chunk, with_all_streams_on(problem, found.where(is_met, best)))
        return found.where(scores(problem, found) > scores(problem, best), best)

    def _without_targets(
        self, chunk: Chunk, best: Transmission, weights: Tensor | None
    ) -> Transmission:
        """The `unconstrained` solver's result for those weights, at the power level of `best`."""
        assert self.unconstrained is not None
        level = chunk.problem.loads(best.beamformers).amax(-1).clamp_min(_LEAST_LOAD)
        quieter = chunk.problem._replace(demands=None, weights=weights).attenuated(level.rsqrt())
        found = _result_of(self.unconstrained, chunk._replace(problem=quieter), None)
        return Transmission.of(found.precoders, found.powers * level[:, None, None])

    def _tried(self, chunk: Chunk, state: Transmission) -> Transmission:
        """The local maximum from a feasible `state`, or a better one nearby."""
        problem, is_fused, _ = chunk
        users = len(problem.serving)
        if demands_of(problem).counts_rates and users > 1 and problem.link_model.blocks is None:
            effort = (users, users) if users <= _ALL_USERS else (2 * self.starts, 1)
            state = best_surplus(problem, is_fused, state, *effort)
        return state_of(run_candidate(is_fused, problem, (ConstrainedAscent(), state), _TRIAL))


def _with_nearly_met_targets_lowered(
    chunk: Chunk, closest: Transmission, is_met: Tensor
) -> tuple[Chunk, Tensor]:
    """Targets on the edge of the rate region count as met, so their networks are optimised too."""
    problem, demands = chunk.problem, demands_of(chunk.problem)
    targets = effective_min_rates(problem)
    shares = (rates_of_state(problem, closest) / targets).where(targets > 0, 1).amin(-1)
    is_near = ~is_met & (shares > 1 - 2 * RATE_ROUNDING)
    lowered = demands.min_rates * (shares - _ROOM).where(is_near, 1).unsqueeze(-1)
    problem = problem._replace(demands=demands._replace(min_rates=lowered))
    return chunk._replace(problem=problem), is_met | is_near


def _result_of(solver: Solver, chunk: Chunk, start: Start | None) -> Transmission:
    generator = torch.Generator().manual_seed(chunk.seed)
    found = solver.solve(Network.of_problem(chunk.problem), start, generator, no_progress)
    return span.lifted(chunk.problem, Transmission.of(found.precoders, found.powers))
