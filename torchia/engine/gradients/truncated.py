"""`backward_steps`: run without a graph, and repeat each network's last iterations with one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.algorithms.base import Algorithm
from torchia.engine import backend
from torchia.engine.assembly import without_gradient
from torchia.engine.gradients.modes import Gradient
from torchia.engine.user_code import is_from_torchia
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Stopping, mapped, no_progress
from torchia.signals import Reception, Transmission
from torchia.solution import Solution
from torchia.system import pytorch


class _Pause(NamedTuple):
    """The `state` of some `rows` of the batch, or of all, after `completed` iterations."""

    completed: int
    rows: Tensor | None
    state: Transmission


class Truncated(Gradient):
    """The derivative of only the last `steps` iterations, from a constant state before them.

    Where the iteration contracts, it tends to the unrolled one as `steps` grows.
    """

    def __init__(self, steps: int) -> None:
        self.steps, self.description = steps, f"through the last {steps} iteration(s)"

    def kept_iterations(self, stopping: Stopping) -> int:
        return self.steps

    def attach(self, solution: Solution) -> Solution:
        return without_gradient(solution, ["history"], "leave backward_steps unset")

    def solve(self, run: backend.Run) -> Outcome:
        steps, (algorithm, is_fused, problem, start, stopping, *_) = self.steps, run
        fixed = run._replace(problem=pytorch.detached(problem), start=pytorch.detached(start))
        with torch.no_grad():
            final = backend.solve(fixed)
        repeated: Tensor | int = final.iterations.clamp_max(steps) if stopping.tolerance else steps
        skipped = (final.iterations if stopping.tolerance else stopping.limits) - repeated
        with backend.trusted_layers(problem):
            state = run.first_state()
            if is_fused:  # a kernel's state is only its precoders and powers
                with torch.no_grad():
                    early = Stopping(skipped, 0, False)
                    earlier = backend.solve(fixed._replace(stopping=early, progress=no_progress))
                # Short runs reach back to the start, which has a gradient.
                state = state.where(earlier.iterations == 0, Transmission.of(*earlier[:2]))
                pauses = [_Pause(0, None, state)]
            else:
                pauses = _pauses(algorithm, fixed.problem, state, skipped)
            again = _resumed(run, pauses, repeated)
        guard = FirstOrderOnly("its gradient is cut short; leave backward_steps unset")
        return final._replace(**dict(zip(again._fields, guard(*again[:4]), strict=False)))


def _pauses(
    algorithm: Algorithm, problem: Problem, start: Transmission, skipped: Tensor | int
) -> list[_Pause]:
    """Each network's whole state, with gates and memory, after its `skipped` iterations."""
    if isinstance(skipped, Tensor) and not len(skipped):
        skipped = 0
    with torch.no_grad():
        pauses = [*_iterated(algorithm, problem, pytorch.detached(start), skipped)]
    short = [  # these reach back to the start, which has a gradient
        pause._replace(state=start if pause.rows is None else start.take(pause.rows))
        for pause in pauses
        if not pause.completed
    ]
    rest = pauses[len(short) :]
    if len(rest) > 1 and is_from_torchia(algorithm.step):  # ours ignore the iteration's number
        rest = [_Pause(1, _joined([x.rows for x in rest]), _joined([x.state for x in rest]))]
    return short + rest


def _iterated(
    algorithm: Algorithm, problem: Problem, state: Transmission, counts: Tensor | int
) -> Iterator[_Pause]:
    state, completed = algorithm.begin(problem, state), 0
    rows = torch.arange(len(problem.links), device=problem.links.device)
    for count in [counts] if isinstance(counts, int) else counts.unique().tolist():
        for iteration in range(completed, count):
            state = algorithm.step(problem, state, Reception.on(problem, state), iteration)
        if isinstance(counts, int):
            yield _Pause(count, None, state)
            return
        is_due, completed = counts[rows] == count, count
        yield _Pause(count, rows[is_due], state.take(is_due))
        problem, state, rows = problem.take(~is_due), state.take(~is_due), rows[~is_due]


def _resumed(run: backend.Run, pauses: list[_Pause], counts: Tensor | int) -> Outcome:
    parts = []
    for completed, rows, state in pauses:
        limits = counts if rows is None or isinstance(counts, int) else counts[rows]
        problem, stopping = (
            run.problem if rows is None else run.problem.take(rows),
            Stopping(limits, 0, False),
        )
        rest = run._replace(problem=problem, start=state, stopping=stopping, progress=no_progress)
        parts.append(backend.run_on_torch(rest, completed))
    if pauses[0].rows is None:
        return parts[0]
    return _joined(parts).take(_joined([pause.rows for pause in pauses]).argsort())


def _joined(records: list[Any]) -> Any:
    """Concatenate the batches of tensors, or of nested tuples of them."""
    return mapped(lambda *parts: torch.cat(parts), *records)
