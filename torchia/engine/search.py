"""A solver that tries several starts for a few iterations each, and goes on with the best."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia import fusion
from torchia.algorithms.approximations import restored, simplified
from torchia.algorithms.base import Algorithm
from torchia.engine import backend, span
from torchia.engine.assembly import assemble
from torchia.engine.call import Solver
from torchia.engine.gradients.envelope import Envelope
from torchia.engine.gradients.implicit import is_implicit
from torchia.engine.gradients.maximum import Maximum
from torchia.engine.gradients.modes import NO_GRADIENT
from torchia.engine.plan import Plan, checked_chunks, chunk_problem, make_plan
from torchia.engine.start import Start
from torchia.problem.budgets import Budgets
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective
from torchia.problem.outcome import Outcome, Progress, Stopping, no_progress
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.system import pytorch

TRIAL_ITERATIONS = 60  # that every start gets
_SIMPLER_ITERATIONS = 100  # on a simpler problem whose result is only a start

# An algorithm to run, and its start if that is not the SVD.
Candidate = tuple[Algorithm, Transmission | None]
# Lists them, given whether kernels run, a chunk of the batch, and that chunk's place in the batch.
Candidates = Callable[[bool, Problem, slice], Iterable[Candidate]]


class Restart(NamedTuple):
    """A `state` to run from once more, for only the networks that the mask `rows` `[B]` marks."""

    rows: Tensor
    algorithm: Algorithm
    state: Transmission


class MultiStartSolver(Solver):
    """Maximises its `utility` in three phases, each of which a subclass fills in.

    1. Trials: each of the `candidates` and `extra_starts` runs for `TRIAL_ITERATIONS`.
    2. The `final_algorithms` take the best of them to convergence.
    3. `restarts` run again on networks where a better point is known.
    """

    takes_serving = takes_budgets = takes_link_models = adds_streams = True
    fills_budgets = False
    seed = 0
    utility: Objective
    value_field = "sum_rate"  # where the `Solution` holds it

    @property
    def _ramp(self) -> int:
        """The iterations over which a start's power rises, if it does: most of its trial."""
        return 5 * min(TRIAL_ITERATIONS, self.max_iterations) // 6

    def algorithm(self, budgets: Budgets) -> Algorithm:
        """The main one, by which the back end is chosen and the starts are compared."""
        raise NotImplementedError

    def candidates(
        self, network: Network, start: Start | None, generator: torch.Generator | None
    ) -> Candidates | None:
        """What to try; or `None` to skip the trials, where any start leads to the optimum."""
        raise NotImplementedError

    def simpler_start(self, problem: Problem, seed: int) -> Transmission:
        """For errors or blocks: this solver's own result on the `simplified` problem."""
        solver, network = copy.copy(self), Network.of_problem(simplified(problem))
        solver.max_iterations, solver.history = min(self.max_iterations, _SIMPLER_ITERATIONS), False
        vars(solver).pop("gradient", None)
        solver.backend = "torch" if self.backend == "torch" else "auto"
        found = solver.solve(network, None, torch.Generator().manual_seed(seed), no_progress)
        state = self.with_all_streams_on(network, Transmission.of(found.precoders, found.powers))
        return span.lifted(problem, restored(problem, state))

    def with_all_streams_on(self, network: Network, state: Transmission) -> Transmission:
        """Give a start's dropped streams a little power, if they are to have a way back."""
        return state

    def only_start(self, problem: Problem) -> Transmission | None:
        """Where to begin without trials, if not at the SVD."""
        return None

    def best_of(self, problem: Problem, outcomes: Iterator[Outcome]) -> Outcome:
        """Each network's best trial."""
        best = next(outcomes)
        for other in outcomes:
            best = other.where(self._is_better(problem, other, best), best)
        return best

    def extra_starts(self, problem: Problem, is_fused: bool, best: Outcome) -> Iterable[Candidate]:
        """Further candidates that are made from the `best` so far."""
        return ()

    def final_algorithms(
        self, problem: Problem, is_fused: bool, best: Outcome | None
    ) -> list[tuple[Algorithm, Tensor | None]]:
        """Return `(algorithm, mask)` pairs: which one refines the best start, on which networks.

        That is one pair without a mask, or two whose masks `[B]` are complements.
        """
        return [(self.algorithm(problem.budgets), None)]

    def restarts(self, problem: Problem, final: Outcome) -> Iterable[Restart]:
        return ()

    def scored(self, network: Network, solution: Solution) -> Solution:
        """Fill in its `value_field`."""
        return solution

    def refined(self, is_fused: bool, problem: Problem, state: Transmission) -> Outcome:
        """For a gradient: go on from a result in double precision, towards the maximum nearby."""
        stopping = Stopping(min(TRIAL_ITERATIONS, self.max_iterations), 0, False)
        return run_candidate(is_fused, problem, (self.algorithm(problem.budgets), state), stopping)

    def saddle_point(self, problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        """For a gradient: the users' multipliers `[B, K]`, and the best beamformers for them."""
        raise NotImplementedError

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        gradient = NO_GRADIENT
        if is_implicit(self):
            gradient = Maximum(self.utility, network, self.max_iterations, self.backend)
        elif pytorch.has_tangent(*network.tensors):
            pytorch.refuse("has no forward mode; use reverse mode, or gradient='implicit'")
        elif pytorch.is_differentiated(*network.tensors):
            gradient = Envelope(network, self.utility, self.value_field, self._maximum)
        inputs = pytorch.detached([*network.tensors, *(start[:2] if start else ())])
        algorithm, work = self.algorithm(network.budgets), (self.max_iterations, count)
        return make_plan(algorithm, network, self.backend, gradient, inputs, *work, is_dry_run)

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        plan, fixed = self.plan(network, start), network.detached()

        def outcomes() -> Iterator[tuple[slice, Outcome]]:
            chunks = checked_chunks(plan, self.algorithm(network.budgets), fixed)
            candidates = self.candidates(fixed, pytorch.detached(start), generator)
            for rows in chunks:
                problem, is_fused = chunk_problem(plan, fixed, rows), plan.is_fused
                best = candidates and self._best(is_fused, problem, candidates, rows)
                final = self._finished(is_fused, problem, best, progress)
                for restart in self.restarts(problem, final):
                    final = self._restarted(is_fused, problem, final, restart)
                yield rows, final

        with torch.no_grad():
            solution = self.scored(fixed, assemble(fixed, outcomes()))
        return plan.gradient.attach(solution)

    def _maximum(self, network: Network, solution: Solution) -> tuple[Tensor, Tensor]:
        """The `saddle_point` near `solution`, for a `network` in double precision.

        At a high SNR the gradient by a cross link is set by the little interference that is left,
        about `1 / SNR` of the signal's amplitude. That is far too little for the value or for
        single precision to notice.
        """
        plan, parts = self.plan(network, None), []
        start = Start(solution.precoders, solution.powers, fills_budgets=False)
        for rows in checked_chunks(plan, self.algorithm(network.budgets), network):
            state = start.transmission(network, rows, network.topology.full_streams)
            found = self.refined(plan.is_fused, chunk_problem(plan, network, rows), state)
            with fusion.using("torch"):  # one use is not worth compiling for
                beamformers = state_of(found).beamformers
                parts.append(self.saddle_point(network.normalized(rows), beamformers))
        multipliers, shares = (torch.cat(column) for column in zip(*parts, strict=True))
        shape = network.power.shape
        return multipliers.view(shape), shares.view(*shape, *shares.shape[-2:])

    def _is_better(self, problem: Problem, new: Outcome, old: Outcome) -> Tensor:
        objective = self.algorithm(problem.budgets).objective
        return objective(problem, new.rates) > objective(problem, old.rates)

    def _best(
        self, is_fused: bool, problem: Problem, candidates: Candidates, rows: slice
    ) -> Outcome:
        stopping = Stopping(min(TRIAL_ITERATIONS, self.max_iterations), 0, self.history)

        def tried(listed: Iterable[Candidate]) -> Iterator[Outcome]:
            return (run_candidate(is_fused, problem, x, stopping) for x in listed)

        best = self.best_of(problem, tried(candidates(is_fused, problem, rows)))
        extra = tried(self.extra_starts(problem, is_fused, best))
        return self.best_of(problem, itertools.chain([best], extra))

    def _finished(
        self, is_fused: bool, problem: Problem, best: Outcome | None, progress: Progress
    ) -> Outcome:
        remaining = self.max_iterations - (0 if best is None else TRIAL_ITERATIONS)
        if best is not None and remaining <= 0:
            progress(len(best.rates))
            return best
        stopping, parts = Stopping(remaining, self.tolerance, self.history), []
        state = self.only_start(problem) if best is None else state_of(best)
        for algorithm, rows in self.final_algorithms(problem, is_fused, best):
            part, begin = problem, state
            if rows is not None:
                part, begin = problem.take(rows), state and state.take(rows)
            parts.append(run_candidate(is_fused, part, (algorithm, begin), stopping, progress))
        final = parts[0] if rows is None else parts[0].merged(parts[1], rows)
        if best is None:
            return final
        histories = [part for part in (best.history, final.history) if part is not None]
        history = torch.cat(histories, -1) if histories else None
        return final._replace(iterations=best.iterations + final.iterations, history=history)

    def _restarted(
        self, is_fused: bool, problem: Problem, final: Outcome, restart: Restart
    ) -> Outcome:
        """The better of `final` and the new run, which gets the iterations that are left."""
        rows, algorithm, state = restart
        part, before = problem.take(rows), final.take(rows)
        used = before.iterations.clamp_max(self.max_iterations - 1)  # so that one at least is left
        stopping = Stopping(self.max_iterations - used, self.tolerance, self.history)
        after = before.continued(run_candidate(is_fused, part, (algorithm, state), stopping), used)
        is_better = self._is_better(part, after, before)
        replaced = rows.masked_scatter(rows, is_better)
        return final.take(~replaced).merged(after.take(is_better), replaced)


def state_of(outcome: Outcome) -> Transmission:
    return Transmission.of(outcome.precoders, outcome.powers)


def run_candidate(
    is_fused: bool,
    problem: Problem,
    candidate: Candidate,
    stopping: Stopping,
    progress: Progress = no_progress,
) -> Outcome:
    """Its outcome is padded with unused streams, so that those of all candidates have one shape."""
    algorithm, state = candidate
    start = algorithm.stream_limits(problem.topology) if state is None else state
    outcome = backend.solve(backend.Run(algorithm, is_fused, problem, start, stopping, progress))
    columns = (0, max(problem.topology.full_streams) - outcome.powers.shape[-1])
    names = ("precoders", "powers", "receivers")
    return outcome._replace(**{name: pad(getattr(outcome, name), columns) for name in names})
