"""A solver that climbs from several starts, and goes on with the best."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.engine import backend
from torchia.engine.algorithm import Algorithm
from torchia.engine.assembly import assemble, without_gradient
from torchia.engine.call import Solver
from torchia.engine.start import Start
from torchia.linalg import safe_sqrt
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.metrics import user_rates
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping, no_progress
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.system import transforms

SEARCH = 60  # iterations that every start gets
_SOLVED_FIELDS = ("precoders", "powers", "beamformers", "receivers", "rates", "sum_rate", "history")
# An algorithm, and its start if that is not the SVD.
Candidate = tuple[Algorithm, Transmission | None]
Candidates = Callable[[Problem, slice], Iterable[Candidate]]


class Search(Solver):
    """Only the value that it maximises has a gradient.

    At a maximum that is the one with the beamformers held fixed (the envelope theorem), so nothing
    is unrolled.
    """

    takes_serving = takes_budgets = True
    fills_budgets = False
    seed = 0
    value_field = "sum_rate"

    @property
    def _ramp(self) -> int:
        """The iterations over which a start's power rises, if it does: most of the search."""
        return 5 * min(SEARCH, self.max_iterations) // 6

    @property
    def _helpers_backend(self) -> str:
        """For the solvers that give it starts, which may lack a kernel where it has one."""
        return "torch" if self.backend == "torch" else "auto"

    def candidates(
        self, network: Network, start: Start | None, generator: torch.Generator | None
    ) -> Candidates | None:
        """What to try on some rows of the batch; or `None` if a single climb is enough."""
        raise NotImplementedError

    def only_start(self, problem: Problem) -> Transmission | None:
        """That of the single climb, if not the SVD."""
        return None

    def afterthoughts(self, problem: Problem, best: Outcome) -> Iterable[Candidate]:
        """What else to try, given the best so far."""
        return ()

    def finishers(
        self, problem: Problem, is_fused: bool, best: Outcome | None
    ) -> list[tuple[Algorithm, Tensor | None]]:
        """What goes on from the best: one for all, or two with the rows `[B]` that they take."""
        return [(self.algorithm(), None)]

    def scored(self, network: Network, solution: Solution) -> Solution:
        return solution

    def local_value(self, network: Network, solution: Solution, rates: Tensor) -> Tensor:
        """A function of the `rates` and weights that has the slopes of the value at `solution`."""
        raise NotImplementedError

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        if transforms.has_tangent(*network.tensors):
            transforms.refuse("has no forward mode; use reverse mode, or WMMSEPrecoder")
        fixed = network.detached()
        with torch.no_grad():
            search = (fixed, transforms.detached(start), generator, progress)
            solution = self.scored(fixed, assemble(fixed, self._chunks(*search)))
        if not transforms.is_differentiated(*network.tensors):
            return solution
        guard = FirstOrderOnly("its gradient holds the beamformers fixed; use WMMSEPrecoder")
        rates = _held_rates(network, solution.beamformers)
        (local,) = guard(self.local_value(network, solution, rates))
        value = getattr(solution, self.value_field)
        changed: Any = {self.value_field: value + (local - local.detach()).to(value.dtype)}
        constants = [name for name in _SOLVED_FIELDS if name != self.value_field]
        instead = f"use {self.value_field} or WMMSEPrecoder"
        return without_gradient(dataclasses.replace(solution, **changed), constants, instead)

    def _chunks(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Iterator[tuple[slice, Outcome]]:
        choice = backend.choose(self, network, start)
        is_fused, nt = choice.is_fused, choice.size(self.algorithm(), network)
        chunks = network.chunks(nt=nt)
        network.require_memory(chunks, nt, is_fused)
        candidates = self.candidates(network, start, generator)
        for rows in chunks:
            problem = choice.problem(network, rows)
            best = None if candidates is None else self._best(is_fused, problem, candidates, rows)
            yield rows, self._finished(is_fused, problem, best, progress)

    def _best(
        self, is_fused: bool, problem: Problem, candidates: Candidates, rows: slice
    ) -> Outcome:
        stopping = Stopping(min(SEARCH, self.max_iterations), 0, self.history)

        def better(best: Outcome, candidate: Candidate) -> Outcome:
            other = _climb(is_fused, problem, candidate, stopping)
            old, new = (self.algorithm().objective(problem, x.rates) for x in (best, other))
            return other.where(new > old, best)

        listed = iter(candidates(problem, rows))
        best = functools.reduce(better, listed, _climb(is_fused, problem, next(listed), stopping))
        return functools.reduce(better, self.afterthoughts(problem, best), best)

    def _finished(
        self,
        is_fused: bool,
        problem: Problem,
        best: Outcome | None,
        progress: Progress,
    ) -> Outcome:
        remaining = self.max_iterations - (0 if best is None else SEARCH)
        if best is not None and remaining <= 0:
            progress(len(best.rates))
            return best
        stopping, parts = Stopping(remaining, self.tolerance, self.history), []
        state = self.only_start(problem) if best is None else Transmission.of(*best[:2])
        for algorithm, rows in (finishers := self.finishers(problem, is_fused, best)):
            if rows is None:
                parts.append(_climb(is_fused, problem, (algorithm, state), stopping, progress))
            else:
                candidate = algorithm, state and state.take(rows)
                parts.append(_climb(is_fused, problem.take(rows), candidate, stopping, progress))
        later = finishers[-1][1]
        final = parts[0] if later is None else parts[0].merged(parts[1], later)
        if best is None:
            return final
        histories = [part for part in (best.history, final.history) if part is not None]
        history = torch.cat(histories, -1) if histories else None
        return final._replace(iterations=best.iterations + final.iterations, history=history)


def _climb(
    is_fused: bool,
    problem: Problem,
    candidate: Candidate,
    stopping: Stopping,
    progress: Progress = no_progress,
) -> Outcome:
    """Padded with dead streams, so that all starts have one shape."""
    algorithm, state = candidate
    start = algorithm.stream_limits(problem.topology) if state is None else state
    outcome = backend.run(algorithm, is_fused, problem, start, stopping, progress)
    columns = (0, max(problem.topology.full_streams) - outcome.powers.shape[-1])
    names = ("precoders", "powers", "receivers")
    return outcome._replace(**{name: pad(getattr(outcome, name), columns) for name in names})


def _held_rates(network: Network, beamformers: Tensor) -> Tensor:
    """The rates of beamformers that keep their directions and their share of the budget."""
    amplitude = safe_sqrt(network.power)
    scale = amplitude / torch.where(amplitude > 0, amplitude.detach(), 1)
    sent = beamformers * scale.to(beamformers.dtype)[..., None, None]
    return user_rates(network.channels, sent, network.noise, serving=network.topology.serving)
