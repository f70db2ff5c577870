"""A solver that repeats one algorithm's step from one start."""

from collections.abc import Iterator

import torch

from torchia.algorithms.base import Algorithm
from torchia.engine.assembly import assemble
from torchia.engine.call import Solver, inputs_of
from torchia.engine.gradients.modes import NO_GRADIENT, Unrolled
from torchia.engine.gradients.truncated import Truncated
from torchia.engine.plan import Plan, checked_chunks, chunk_problem, make_plan
from torchia.engine.start import Start
from torchia.problem.arguments import whole_number
from torchia.problem.network import Network
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.solution import Solution
from torchia.system import pytorch

_CACHED_ENTRIES = 2**19  # of a chunk on the CPU's torch path, which then stays within the cache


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

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        inputs, gradient = inputs_of(self, network, start), NO_GRADIENT
        if pytorch.is_differentiated(*inputs):
            # Forward mode keeps nothing in memory, so it has no need to cut a run short.
            steps = None if pytorch.has_tangent(*inputs) else self.backward_steps
            gradient = Truncated(min(steps, self.max_iterations)) if steps else Unrolled()
        return make_plan(
            self, network, self.backend, gradient, inputs, self.max_iterations, count, is_dry_run
        )

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        stopping = Stopping(self.max_iterations, self.tolerance, self.history)
        return run_plan(self.plan(network, start), self, network, start, stopping, progress)


def run_plan(
    plan: Plan,
    algorithm: Algorithm,
    network: Network,
    start: Start | None,
    stopping: Stopping,
    progress: Progress,
) -> Solution:
    """Iterate `algorithm` on a whole batch, chunk by chunk."""
    streams, gradient = algorithm.stream_limits(network.topology), plan.gradient
    entries = _CACHED_ENTRIES if not plan.is_fused and network.device.type == "cpu" else None
    kept = gradient.kept_iterations(stopping)

    def outcomes() -> Iterator[tuple[slice, Outcome]]:
        for rows in checked_chunks(plan, algorithm, network, entries, kept, max(streams)):
            problem = chunk_problem(plan, network, rows)
            begin = streams if start is None else start.transmission(network, rows, streams)
            yield rows, gradient.run(algorithm, plan.is_fused, problem, begin, stopping, progress)

    return gradient.attach(assemble(network, outcomes()))
