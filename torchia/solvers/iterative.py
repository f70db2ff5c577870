"""What all iterative solvers share: the call, the options and the choice of back end."""

import functools
from collections.abc import Iterator

import torch
from torch import nn

from torchia import kernels
from torchia.arguments import ArrayLike, flag, is_validated, one_of, real_number, whole_number
from torchia.linalg import phase_fixes
from torchia.network import Network
from torchia.outcome import Outcome, Progress, Stopping, no_progress
from torchia.problem import Problem, Topology
from torchia.signals import Reception, Transmission
from torchia.solution import Solution
from torchia.solvers import device_check
from torchia.solvers.assembly import assemble
from torchia.solvers.gradient_guard import SAFE_ITERATIONS, guarded
from torchia.solvers.loop import iterate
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
        self.max_iterations = whole_number("max_iterations", max_iterations, 1)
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
        return assemble(network, self._solve_chunks(network, start, progress or no_progress))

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
        return network, start

    def _solve_chunks(
        self, network: Network, start: Start | None, progress: Progress
    ) -> Iterator[tuple[slice, Outcome]]:
        tensors = [*self.parameters(), *(() if start is None else start[:2])]
        needs_gradient = network.needs_gradient or (
            torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        )
        truncated = self.backward_steps if needs_gradient else None
        unrolled = needs_gradient and not truncated
        fused_step = self.usable_fused_step(network, unrolled)
        streams = self.stream_limits(network.topology)
        stopping = Stopping(self.max_iterations, self.tolerance, self.history)
        if unrolled:  # the graph keeps everything, so chunks would save nothing
            chunks = [slice(0, network.batch_shape.numel())]
        elif fused_step is None and network.device.type == "cpu":  # stay within the cache
            chunks = network.chunks(2**19)
        else:
            chunks = network.chunks()
        for rows in chunks:
            problem = network.normalized(rows)
            state = None if start is None else start.transmission(network, rows, streams)
            run = functools.partial(self.run, fused_step, problem, state)
            if truncated:
                with torch.no_grad():
                    outcome = run(stopping, progress)
                    skipped = (outcome.iterations - truncated).clamp_min(0)
                    earlier = run(Stopping(skipped, 0, False), no_progress)
                yield rows, self._replay(problem, state, earlier, outcome)
            else:
                yield rows, run(stopping, progress)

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
            return kernels.iterate(fused_step, problem, start, stopping, progress)
        state = svd_start(problem, streams) if state is None else state
        is_long = torch.is_grad_enabled() and self.max_iterations > SAFE_ITERATIONS
        step = guarded(self.step, is_validated(problem.channels)) if is_long else self.step
        return self.finish(
            problem, iterate(step, problem, self.begin(problem, state), stopping, progress)
        )

    def _replay(
        self, problem: Problem, start: Transmission | None, earlier: Outcome, final: Outcome
    ) -> Outcome:
        """Run each channel's iterations from `earlier` to `final` again, this time with a graph."""
        if start is None:
            start = svd_start(problem, self.stream_limits(problem.topology))
        is_short = earlier.iterations == 0  # these reach back to the start, which has a gradient
        state = start.where(is_short, Transmission.of(earlier.precoders, earlier.powers))
        remaining = Stopping(final.iterations - earlier.iterations, 0, False)
        return self.run(None, problem, state, remaining, no_progress)._replace(
            iterations=final.iterations, converged=final.converged, history=final.history
        )

    def usable_fused_step(self, network: Network, unrolled: bool) -> kernels.FusedStep | None:
        """The kernel step that `backend` chooses for `network`, or `None` for the torch path."""
        if self.backend == "torch":
            return None
        fused_step = self.fused_step()
        if fused_step is None:
            obstacle: str | None = "there is no kernel for this solver or its replaced layers"
        elif unrolled:
            obstacle = "an input requires a gradient, and backward_steps is not set"
        else:
            obstacle = kernels.obstacle(network) or self._failed_check(network)
        if obstacle and self.backend == "fused":
            raise ValueError(f"backend='fused' cannot be used: {obstacle}; use backend='auto'")
        return None if obstacle else fused_step

    def _failed_check(self, network: Network) -> str | None:
        """A GPU kernel has to agree with the torch path on a tiny batch before it is trusted."""
        if network.device.type not in device_check.CHECKED_DEVICES:
            return None
        return device_check.failure(self.kernel_twin(), network, warn=self.backend == "auto")

    def kernel_twin(self) -> "IterativeSolver":
        """A solver whose torch path computes what this one's kernel does."""
        return self

    def extra_repr(self) -> str:
        return (
            f"max_iterations={self.max_iterations}, tolerance={self.tolerance}, "
            f"backend={self.backend!r}"
        )
