"""A solver that climbs from several starts, and goes on with the best."""

import dataclasses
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

    def candidates(
        self, network: Network, start: Start | None, generator: torch.Generator | None
    ) -> Candidates | None:
        """What to try on some rows of the batch; or `None` if a single climb is enough."""
        raise NotImplementedError

    def finisher(self, problem: Problem) -> Algorithm:
        """What goes on from the best."""
        raise NotImplementedError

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
        local = self.local_value(network, solution, _held_rates(network, solution.beamformers))
        (local,) = FirstOrderOnly("its gradient holds the beamformers fixed; use WMMSEPrecoder")(
            local
        )
        value = getattr(solution, self.value_field)
        changed: dict[str, Any] = {
            self.value_field: value + (local - local.detach()).to(value.dtype)
        }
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
        is_fused, nt = choice = backend.choose(self, network, start)
        search = Stopping(min(SEARCH, self.max_iterations), 0, self.history)
        remaining = self.max_iterations - SEARCH

        def climb(
            candidate: Candidate, stopping: Stopping, progress: Progress = no_progress
        ) -> Outcome:
            algorithm, state = candidate
            begin = algorithm.stream_limits(problem.topology) if state is None else state
            outcome = backend.run(algorithm, is_fused, problem, begin, stopping, progress)
            return _widened(outcome, problem)

        chunks = network.chunks(nt=nt)
        network.require_memory(chunks, nt, is_fused)
        candidates = self.candidates(network, start, generator)
        for rows in chunks:
            problem = choice.problem(network, rows)
            finisher = self.finisher(problem)
            if candidates is None:
                whole = Stopping(self.max_iterations, self.tolerance, self.history)
                yield rows, climb((finisher, None), whole, progress)
                continue
            tried = (climb(candidate, search) for candidate in candidates(problem, rows))
            best = next(tried)
            for other in tried:
                values = [finisher.objective(problem, x.rates) for x in (best, other)]
                best = _chosen(values[1] > values[0], other, best)
            if remaining <= 0:
                progress(len(best.rates))
                yield rows, best
                continue
            winner = (finisher, Transmission.of(best.precoders, best.powers))
            final = climb(winner, Stopping(remaining, self.tolerance, self.history), progress)
            parts = [part for part in (best.history, final.history) if part is not None]
            history = torch.cat(parts, -1) if parts else None
            yield (
                rows,
                final._replace(iterations=best.iterations + final.iterations, history=history),
            )


def _held_rates(network: Network, beamformers: Tensor) -> Tensor:
    """The rates of beamformers that keep their directions and their share of the budget."""
    amplitude = safe_sqrt(network.power)
    scale = amplitude / torch.where(amplitude > 0, amplitude.detach(), 1)
    sent = beamformers * scale.to(beamformers.dtype)[..., None, None]
    return user_rates(network.channels, sent, network.noise, serving=network.topology.serving)


def _widened(outcome: Outcome, problem: Problem) -> Outcome:
    """Pad with dead streams, so that all starts have one shape."""
    columns = (0, max(problem.topology.full_streams) - outcome.powers.shape[-1])
    names = ("precoders", "powers", "receivers")
    return outcome._replace(**{name: pad(getattr(outcome, name), columns) for name in names})


def _chosen(rows: Tensor, there: Outcome, elsewhere: Outcome) -> Outcome:
    fields: list[Any] = [
        None if x is None or y is None else torch.where(rows.view(-1, *[1] * (x.ndim - 1)), x, y)
        for x, y in zip(there, elsewhere, strict=True)
    ]
    return Outcome(*fields)
