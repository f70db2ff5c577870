"""A solver that climbs from several starts, and goes on with the best."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia import fusion
from torchia.algorithms.base import Algorithm
from torchia.engine import backend
from torchia.engine.assembly import assemble, without_gradient
from torchia.engine.call import Solver
from torchia.engine.gradients.envelope import held_rates, warn_unless_stationary
from torchia.engine.start import Start
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping, no_progress
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.system import pytorch

SEARCH = 60  # iterations that every start gets
_SOLVED_FIELDS = ("precoders", "powers", "beamformers", "receivers", "rates", "sum_rate", "history")
# An algorithm, and its start if that is not the SVD.
Candidate = tuple[Algorithm, Transmission | None]
Candidates = Callable[[bool, Problem, slice], Iterable[Candidate]]


class Restart(NamedTuple):
    """A `state` to climb from once more, for only the networks that the mask `rows` `[B]` marks."""

    rows: Tensor
    algorithm: Algorithm
    state: Transmission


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
    def adds_streams(self) -> bool:  # type: ignore[override]
        return True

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

    def restarts(self, problem: Problem, final: Outcome) -> Iterable[Restart]:
        """For networks on which a better point is known than the one that the climb ended at."""
        return ()

    def scored(self, network: Network, solution: Solution) -> Solution:
        return solution

    def refined(self, is_fused: bool, problem: Problem, state: Transmission) -> Outcome:
        """Go on from a result in double precision, towards the maximum nearby."""
        stopping = Stopping(min(SEARCH, self.max_iterations), 0, False)
        ((algorithm, _),) = self.finishers(problem, is_fused, None)
        return climb(is_fused, problem, (algorithm, state), stopping)

    def saddle_point(self, problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        """The value's slopes by the rates `[B, K]`, up to a factor, and beamformers to match."""
        raise NotImplementedError

    def local_value(
        self, network: Network, solution: Solution, slopes: Tensor, rates: Tensor
    ) -> Tensor:
        """A function of the `rates` and weights that has the derivatives of the value."""
        raise NotImplementedError

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        if pytorch.has_tangent(*network.tensors):
            pytorch.refuse("has no forward mode; use reverse mode, or WMMSEPrecoder")
        fixed = network.detached()
        with torch.no_grad():
            search = (fixed, pytorch.detached(start), generator, progress)
            solution = self.scored(fixed, assemble(fixed, self._chunks(*search)))
        if not pytorch.is_differentiated(*network.tensors):
            return solution
        guard = FirstOrderOnly("its gradient holds the beamformers fixed; use WMMSEPrecoder")
        wide = dataclasses.replace(network, channels=network.channels.to(torch.complex128))
        with torch.no_grad():
            slopes, shares = self._maximum(wide.detached(), solution)
            warn_unless_stationary(wide.detached(), slopes, shares)
        (local,) = guard(self.local_value(wide, solution, slopes, held_rates(wide, shares)))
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
            final = self._finished(is_fused, problem, best, progress)
            for restart in self.restarts(problem, final):
                final = self._restarted(is_fused, problem, final, restart)
            yield rows, final

    def _maximum(self, network: Network, solution: Solution) -> tuple[Tensor, Tensor]:
        """The `saddle_point` near `solution`, for a `network` in double precision.

        At a high SNR the gradient by a cross link is set by the little interference that is left,
        about `1 / SNR` of the signal's amplitude. That is far too little for the value or for
        single precision to notice.
        """
        choice, parts = backend.choose(self, network), []
        start = Start(solution.precoders, solution.powers, fills_budgets=False)
        for rows in network.chunks(nt=choice.size(self.algorithm(), network)):
            state = start.transmission(network, rows, network.topology.full_streams)
            found = self.refined(choice.is_fused, choice.problem(network, rows), state)
            with fusion.using("torch"):  # one use is not worth compiling for
                beamformers = Transmission.of(found.precoders, found.powers).beamformers
                parts.append(self.saddle_point(network.normalized(rows), beamformers))
        slopes, shares = (torch.cat(column) for column in zip(*parts, strict=True))
        return slopes.view(network.power.shape), shares.view(
            *network.power.shape, *shares.shape[-2:]
        )

    def _restarted(
        self, is_fused: bool, problem: Problem, final: Outcome, restart: Restart
    ) -> Outcome:
        """The better of `final` and the new climb, which gets the iterations that are left."""
        rows, algorithm, state = restart
        part, before = problem.take(rows), final.take(rows)
        used = before.iterations.clamp_max(self.max_iterations - 1)  # or it redoes the last one
        stopping = Stopping(self.max_iterations - used, self.tolerance, self.history)
        after = before.continued(climb(is_fused, part, (algorithm, state), stopping), used)
        old, new = (self.algorithm().objective(part, x.rates) for x in (before, after))
        is_better = new > old
        replaced = rows.masked_scatter(rows, is_better)
        return final.take(~replaced).merged(after.take(is_better), replaced)

    def _best(
        self, is_fused: bool, problem: Problem, candidates: Candidates, rows: slice
    ) -> Outcome:
        stopping = Stopping(min(SEARCH, self.max_iterations), 0, self.history)

        def better(best: Outcome, candidate: Candidate) -> Outcome:
            other = climb(is_fused, problem, candidate, stopping)
            old, new = (self.algorithm().objective(problem, x.rates) for x in (best, other))
            return other.where(new > old, best)

        listed = iter(candidates(is_fused, problem, rows))
        best = functools.reduce(better, listed, climb(is_fused, problem, next(listed), stopping))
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
                parts.append(climb(is_fused, problem, (algorithm, state), stopping, progress))
            else:
                candidate = algorithm, state and state.take(rows)
                parts.append(climb(is_fused, problem.take(rows), candidate, stopping, progress))
        later = finishers[-1][1]
        final = parts[0] if later is None else parts[0].merged(parts[1], later)
        if best is None:
            return final
        histories = [part for part in (best.history, final.history) if part is not None]
        history = torch.cat(histories, -1) if histories else None
        return final._replace(iterations=best.iterations + final.iterations, history=history)


def climb(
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
