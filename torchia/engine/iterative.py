"""A solver that repeats one algorithm's step from one start."""

from collections.abc import Callable, Iterator, Sequence

import torch

from torchia.algorithms.base import Algorithm
from torchia.engine.assembly import assemble
from torchia.engine.backend import Run
from torchia.engine.call import Solver, inputs_of
from torchia.engine.gradients.fixed_point import FixedPoint
from torchia.engine.gradients.implicit import is_implicit
from torchia.engine.gradients.modes import NO_GRADIENT, Gradient, Unrolled
from torchia.engine.gradients.truncated import Truncated
from torchia.engine.plan import Plan, checked_chunks, make_plan, normalized_chunk
from torchia.engine.start import Start
from torchia.engine.user_code import is_from_torchia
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
        streams: at most so many a user: one number, or one for each. By default as many as the
            antennas allow.
    """

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        backward_steps: int | None = None,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend, streams)
        if backward_steps is not None:
            backward_steps = whole_number("backward_steps", backward_steps, 1)
        self.backward_steps = backward_steps

    def choose_gradient(self, gradient: str | None) -> None:
        super().choose_gradient(gradient)
        if gradient is not None and self.backward_steps is not None:
            raise ValueError(
                f"backward_steps must be None with gradient='implicit', got {self.backward_steps}"
            )

    def implicit_gradient(self, network: Network) -> Gradient:
        if not (is_from_torchia(self.step) and is_from_torchia(self.begin)):
            raise ValueError(
                f"gradient must be None for {type(self).__name__}, whose own step or begin may "
                "depend on earlier iterations, got 'implicit'; replace a layer instead, or use "
                "backward_steps"
            )
        return FixedPoint(self, network, self.max_iterations, self.backend)

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        inputs, gradient = inputs_of(self, network, start), NO_GRADIENT
        if is_implicit(self):
            gradient, inputs = self.implicit_gradient(network), pytorch.detached(inputs)
        elif pytorch.is_differentiated(*inputs):
            # Forward mode keeps nothing in memory, so it has no need to cut a run short.
            steps = None if pytorch.has_tangent(*inputs) else self.backward_steps
            gradient = Truncated(min(steps, self.max_iterations)) if steps else Unrolled()
        work = self.max_iterations, count, is_dry_run, start.powers.shape[-1] if start else 0
        return make_plan(self, network, self.backend, gradient, inputs, *work)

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
    solve: Callable[[Run], Outcome] | None = None,
) -> Solution:
    """Iterate `algorithm` on a whole batch. `solve` runs one chunk; by default, the gradient's."""
    streams, gradient = algorithm.stream_limits(network.topology), plan.gradient
    entries = _CACHED_ENTRIES if not plan.is_fused and network.device.type == "cpu" else None
    kept = gradient.kept_iterations(stopping)
    dimensions = plan.dimensions if plan.dimensions < network.link_shape[1] else None

    def outcomes() -> Iterator[tuple[slice, Outcome]]:
        for rows in checked_chunks(plan, algorithm, network, entries, kept, max(streams)):
            problem = normalized_chunk(plan, network, rows)
            begin = streams if start is None else start.transmission(network, rows, streams)
            run = Run(algorithm, plan.is_fused, problem, begin, stopping, progress, dimensions)
            yield rows, (solve or gradient.solve)(run)

    return gradient.attach(assemble(network, outcomes()))
