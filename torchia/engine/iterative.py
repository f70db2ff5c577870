"""A solver that is one algorithm, repeated: its chunks, and how its gradient is taken."""

from collections.abc import Iterator

import torch

from torchia.algorithms.base import Algorithm
from torchia.engine import backend
from torchia.engine.assembly import assemble, without_gradient
from torchia.engine.call import Solver, inputs_of
from torchia.engine.gradients.truncated import truncated_run
from torchia.engine.start import Start
from torchia.problem.arguments import whole_number
from torchia.problem.network import Network
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.solution import Solution
from torchia.system import pytorch


class IterativeSolver(Solver, Algorithm):
    """A solver that repeats `step` until the sum rate settles.

    Args:
        max_iterations: the most that any channel runs.
        tolerance: a channel stops once an iteration changes its sum rate by less than this many
            bit/s/Hz. With 0, every channel runs exactly `max_iterations`.
        history: record the sum rate after each iteration.
        backend: `"fused"` (the compiled kernel), `"torch"`, or `"auto"` for the kernel wherever
            it applies.
        backward_steps: differentiate through only each channel's last so many iterations, and run
            those before on the kernel. By default a gradient goes through all of them.
    """

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        backward_steps: int | None = None,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend)
        if backward_steps is not None:
            backward_steps = whole_number("backward_steps", backward_steps, 1)
        self.backward_steps = backward_steps

    def algorithm(self) -> Algorithm:
        return self

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        inputs = inputs_of(self, network, start)
        is_differentiated = pytorch.is_differentiated(*inputs)
        # Forward mode keeps nothing in memory, so it has no need to cut a run short.
        is_truncated = is_differentiated and not pytorch.has_tangent(*inputs)
        truncated = self.backward_steps if is_truncated else None
        unrolled = is_differentiated and not truncated
        solution = assemble(
            network, _solved_chunks(self, network, start, truncated, unrolled, progress)
        )
        if truncated:
            return without_gradient(solution, ["history"], "leave backward_steps unset")
        return solution


def _solved_chunks(
    solver: IterativeSolver,
    network: Network,
    start: Start | None,
    truncated: int | None,
    unrolled: bool,
    progress: Progress,
) -> Iterator[tuple[slice, Outcome]]:
    choice = backend.choose(solver, network, start, unrolled)
    fused, nt = choice.is_fused, choice.size(solver, network)
    streams = solver.stream_limits(network.topology)
    stopping = Stopping(solver.max_iterations, solver.tolerance, solver.history)
    if unrolled:  # the graph keeps everything, so chunks would save nothing
        chunks = [slice(0, network.batch_shape.numel())]
    elif not fused and network.device.type == "cpu":  # stay within the cache
        chunks = network.chunks(2**19, nt)
    else:
        chunks = network.chunks(nt=nt)
    kept = min(
        truncated or (1 if solver.tolerance else solver.max_iterations), solver.max_iterations
    )
    network.require_memory(chunks, nt, fused, kept if truncated or unrolled else 0, max(streams))
    for rows in chunks:
        problem = choice.problem(network, rows)
        begin = streams if start is None else start.transmission(network, rows, streams)
        if truncated:
            yield rows, truncated_run(solver, fused, problem, begin, stopping, progress, kept)
        else:
            yield rows, backend.run(solver, fused, problem, begin, stopping, progress)
