"""What all iterative solvers share: the call, the options and the choice of back end."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchia import kernels, transforms
from torchia.arguments import ArrayLike, flag, one_of, real_number, whole_number
from torchia.linalg import phase_fixes
from torchia.network import Network
from torchia.outcome import Outcome, Progress, Stopping, no_progress
from torchia.problem import Problem, Topology
from torchia.signals import Reception, Transmission
from torchia.solution import Solution
from torchia.solvers import device_check
from torchia.solvers.assembly import assemble, without_gradient
from torchia.solvers.gradient_guard import guarded_run
from torchia.solvers.loop import Step, iterate
from torchia.solvers.start import Init, Start, checked_start, svd_start


class IterativeSolver(nn.Module):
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

    takes_serving = False  # whether `step` handles shared transmitters and weights
    fills_budgets = True  # whether every transmitter always spends its whole budget

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        backward_steps: int | None = None,
    ) -> None:
        super().__init__()
        self.max_iterations = whole_number("max_iterations", max_iterations, 1, 2**63 - 1)
        self.tolerance = real_number("tolerance", tolerance, 0)
        self.history = flag("history", history)
        self.backend = one_of("backend", backend, ("auto", "torch", "fused"))
        if backward_steps is not None:
            backward_steps = whole_number("backward_steps", backward_steps, 1)
        self.backward_steps = backward_steps

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        """One iteration; `reception` is what is heard of `state`."""
        raise NotImplementedError

    def fused_step(self) -> kernels.FusedStep | None:
        """The kernel's counterpart of `step`, if it has one."""
        return None

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        """The most streams that each user may start with."""
        return topology.full_streams

    def check(self, network: Network, start: Start | None) -> None:
        """Refuse, or warn of, a network or a start that does not suit this solver."""

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        """A first touch on the torch path, to set up what `step` remembers."""
        return state

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        """A last touch on the torch path: give the streams the phases that the kernel does."""
        phases = phase_fixes(outcome.precoders)
        return outcome._replace(
            precoders=outcome.precoders * phases, receivers=outcome.receivers * phases
        )

    @transforms.entry_point
    def forward(
        self,
        H: ArrayLike,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        init: Init = "svd",
        generator: torch.Generator | None = None,
        *,
        serving: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        progress: Progress | None = None,
    ) -> Solution:
        """Design precoders for a batch of networks.

        Args:
            H: `[*batch, rx, tx, Nr, Nt]`, where `H[..., k, l, :, :]` goes from transmitter `l` to
                receiver `k`; or a nested list `H[k][l]` of `[*batch, Nr_k, Nt_l]`.
            power: each transmitter's budget, linear; broadcasts to `[*batch, tx]`.
            noise: each receiver's noise variance, linear; broadcasts to `[*batch, rx]`.
            init: `"svd"`, `"random"`, unit columns `[*batch, K, Nt, d]` or an earlier `Solution`.
            generator: the source of `init="random"`.
            serving: each receiver's transmitter, such as `[0, 0, 1, 1]`, where users share one.
            weights: of the rates in the sum; broadcasts to `[*batch, rx]`.
            progress: called now and then with how many more channels have finished.
        """
        network, start = self.prepare(H, power, noise, init, generator, serving, weights)
        inputs = self.inputs(network, start)
        # Forward mode keeps nothing in memory, so it has no need to cut a run short.
        is_differentiated = transforms.is_differentiated(*inputs)
        is_truncated = is_differentiated and not transforms.has_tangent(*inputs)
        truncated = self.backward_steps if is_truncated else None
        unrolled = is_differentiated and not truncated
        outcomes = self._solve_chunks(network, start, truncated, unrolled, progress or no_progress)
        solution = assemble(network, outcomes)
        if truncated:
            return without_gradient(solution, ["history"], "leave backward_steps unset")
        return solution

    def prepare(
        self,
        H: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        init: Init,
        generator: torch.Generator | None,
        serving: ArrayLike | None,
        weights: ArrayLike | None,
    ) -> tuple[Network, Start | None]:
        """Check the arguments of a call."""
        for name, value in (("serving", serving), ("weights", weights)):
            if value is not None and not self.takes_serving:
                raise ValueError(
                    f"{type(self).__name__} is defined only for the plain sum rate of "
                    f"transmitter-receiver pairs; WMMSEPrecoder and SumRatePrecoder take {name}="
                )
        network = Network.of(H, power, noise, serving, weights)
        start = checked_start(init, network, generator, self.fills_budgets)
        self.check(network, start)
        if self.tolerance and transforms.is_recording():
            transforms.refuse(
                "cannot be traced or exported while the data decide when it stops; "
                "set tolerance=0 and a small max_iterations"
            )
        if self.tolerance and transforms.is_mapped(*self.inputs(network, start)):
            transforms.refuse(
                "cannot run under vmap while the data decide when it stops; "
                "give H a batch axis instead, or set tolerance=0"
            )
        return network, start

    def inputs(self, network: Network, start: Start | None) -> list[Tensor | None]:
        """Every tensor that a call depends on."""
        given = () if start is None else start[:2]
        return [*network.tensors, *given, *self.parameters(), *self.buffers()]

    def _solve_chunks(
        self,
        network: Network,
        start: Start | None,
        truncated: int | None,
        unrolled: bool,
        progress: Progress,
    ) -> Iterator[tuple[slice, Outcome]]:
        fused_step = self.usable_fused_step(network, start, unrolled)
        streams = self.stream_limits(network.topology)
        stopping = Stopping(self.max_iterations, self.tolerance, self.history)
        if unrolled:  # the graph keeps everything, so chunks would save nothing
            chunks = [slice(0, network.batch_shape.numel())]
        elif fused_step is None and network.device.type == "cpu":  # stay within the cache
            chunks = network.chunks(2**19)
        else:
            chunks = network.chunks()
        kept = truncated or (1 if self.tolerance else self.max_iterations)
        kept = min(kept, self.max_iterations) if truncated or unrolled else 0
        network.require_memory(chunks, fused_step is not None, kept, max(streams))
        for rows in chunks:
            problem = network.normalized(rows)
            state = None if start is None else start.transmission(network, rows, streams)
            if truncated:
                with torch.no_grad():
                    fixed, start_state = transforms.detached((problem, state))
                    run = functools.partial(self.run, fused_step, fixed, start_state)
                    outcome = run(stopping, progress)
                    skipped: Tensor | int = max(self.max_iterations - truncated, 0)
                    if self.tolerance:
                        skipped = (outcome.iterations - truncated).clamp_min(0)
                    earlier = run(Stopping(skipped, 0, False), no_progress)
                yield rows, self._replay(problem, state, earlier, outcome, truncated)
            else:
                yield rows, self.run(fused_step, problem, state, stopping, progress)

    def run(
        self,
        fused_step: kernels.FusedStep | None,
        problem: Problem,
        state: Transmission | None,
        stopping: Stopping,
        progress: Progress,
    ) -> Outcome:
        """Solve one chunk, on the kernel if there is a `fused_step`. No `state` means the SVD."""
        streams = self.stream_limits(problem.topology)
        if fused_step is not None:
            start = streams if state is None else state
            return transforms.constant(
                kernels.iterate, fused_step, problem, start, stopping, progress
            )
        state = svd_start(problem, streams) if state is None else state
        inputs = (problem.channels, problem.weights, *state[:2], *self.parameters())

        def run(step: Step, problem: Problem, state: Transmission) -> Outcome:
            return iterate(step, problem, self.begin(problem, state), stopping, progress)

        if not transforms.is_differentiated(*inputs):
            return self.finish(problem, run(self.step, problem, state))
        return self.finish(problem, guarded_run(run, self.step, problem, state))

    def _replay(
        self,
        problem: Problem,
        start: Transmission | None,
        earlier: Outcome,
        final: Outcome,
        steps: int,
    ) -> Outcome:
        """Run each channel's iterations from `earlier` to `final` again, this time with a graph."""
        if start is None:
            start = svd_start(problem, self.stream_limits(problem.topology))
        is_short = earlier.iterations == 0  # these reach back to the start, which has a gradient
        state = start.where(is_short, Transmission.of(earlier.precoders, earlier.powers))
        counts = final.iterations - earlier.iterations
        remaining = Stopping(
            counts if self.tolerance else min(steps, self.max_iterations), 0, False
        )
        return self.run(None, problem, state, remaining, no_progress)._replace(
            iterations=final.iterations, converged=final.converged, history=final.history
        )

    def usable_fused_step(
        self, network: Network, start: Start | None = None, unrolled: bool = False, count: int = 0
    ) -> kernels.FusedStep | None:
        """The kernel step that `backend` chooses for `network`, or `None` for the torch path.

        `count` says how many such networks are to come, if more than these.
        """
        if self.backend == "torch":
            return None
        fused_step = self.fused_step()
        if fused_step is None:
            obstacle: str | None = "there is no kernel for this solver or its replaced layers"
        elif transforms.is_recording() or transforms.is_mapped(*self.inputs(network, start)):
            obstacle = "a kernel cannot be traced, exported or run under vmap"
        elif transforms.has_tangent(*self.inputs(network, start)):
            obstacle = "a kernel has no forward mode"
        elif unrolled:
            obstacle = "an input requires a gradient, and backward_steps is not set"
        else:
            count = count or network.batch_shape.numel()
            obstacle = kernels.obstacle(network) or device_check.obstacle(self, network, count)
        if obstacle and self.backend == "fused":
            raise ValueError(
                f"{type(self).__name__} cannot use backend='fused': {obstacle}; use backend='auto'"
            )
        return None if obstacle else fused_step

    def kernel_twin(self) -> "IterativeSolver":
        """A solver whose torch path computes what this one's kernel does."""
        return self

    def extra_repr(self) -> str:
        return (
            f"max_iterations={self.max_iterations}, tolerance={self.tolerance}, "
            f"backend={self.backend!r}"
        )
