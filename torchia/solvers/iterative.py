"""What all iterative solvers share: the call, the options and the choice of back end."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchia import kernels
from torchia.arguments import ArrayLike, flag, one_of, real_number, whole_number
from torchia.network import Network
from torchia.outcome import Outcome, Progress, Stopping
from torchia.signals import Reception, Transmission
from torchia.solution import Solution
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
        self, channels: Tensor, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        """One iteration on normalised `channels`; `reception` is what is heard of `state`."""
        raise NotImplementedError

    def fused_step(self) -> kernels.FusedStep | None:
        """The kernel's counterpart of `step`, if it has one."""
        return None

    def forward(
        self,
        H: ArrayLike,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        init: Init = "svd",
        generator: torch.Generator | None = None,
        *,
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
            progress: called now and then with how many more channels have finished.
        """
        network = Network.of(H, power, noise)
        start = checked_start(init, network, generator)
        return assemble(network, self._solve_chunks(network, start, progress or _no_progress))

    def _solve_chunks(
        self, network: Network, start: Start | None, progress: Progress
    ) -> Iterator[tuple[slice, Outcome]]:
        inputs = (network.channels, network.power, network.noise, *(start or ()))
        needs_gradient = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (*inputs, *self.parameters())
        )
        truncated = self.backward_steps if needs_gradient else None
        unrolled = needs_gradient and not truncated
        fused_step = self._usable_fused_step(network, unrolled)
        stopping = Stopping(self.max_iterations, self.tolerance, self.history)
        if unrolled:  # the graph keeps everything, so chunks would save nothing
            chunks = [slice(0, network.batch_shape.numel())]
        elif fused_step is None and network.device.type == "cpu":  # stay within the cache
            chunks = network.chunks(2**19)
        else:
            chunks = network.chunks()
        for rows in chunks:
            channels = network.normalized(rows)
            state = None if start is None else start.transmission(network, rows)
            run = functools.partial(self._run, fused_step, channels, state)
            if truncated:
                with torch.no_grad():
                    outcome = run(stopping, progress)
                    skipped = (outcome.iterations - truncated).clamp_min(0)
                    earlier = run(Stopping(skipped, 0, False), _no_progress)
                yield rows, self._replay(channels, state, earlier, outcome)
            else:
                yield rows, run(stopping, progress)

    def _run(
        self,
        fused_step: kernels.FusedStep | None,
        channels: Tensor,
        state: Transmission | None,
        stopping: Stopping,
        progress: Progress,
    ) -> Outcome:
        if fused_step is not None:
            return kernels.iterate(fused_step, channels, state, stopping, progress)
        state = svd_start(channels) if state is None else state
        is_long = torch.is_grad_enabled() and self.max_iterations > SAFE_ITERATIONS
        step = guarded(self.step) if is_long else self.step
        return iterate(step, channels, state, stopping, progress)

    def _replay(
        self, channels: Tensor, start: Transmission | None, earlier: Outcome, final: Outcome
    ) -> Outcome:
        """Run each channel's iterations from `earlier` to `final` again, this time with a graph."""
        start = svd_start(channels) if start is None else start
        is_short = earlier.iterations == 0  # these reach back to the start, which has a gradient
        state = start.where(is_short, Transmission.of(earlier.precoders, earlier.powers))
        remaining = Stopping(final.iterations - earlier.iterations, 0, False)
        return self._run(None, channels, state, remaining, _no_progress)._replace(
            iterations=final.iterations, converged=final.converged, history=final.history
        )

    def _usable_fused_step(self, network: Network, unrolled: bool) -> kernels.FusedStep | None:
        if self.backend == "torch":
            return None
        fused_step = self.fused_step()
        if fused_step is None:
            obstacle: str | None = "the kernel has no counterpart of a replaced or hooked step"
        elif unrolled:
            obstacle = "an input requires a gradient, and backward_steps is not set"
        else:
            obstacle = kernels.obstacle(network.channels)
        if obstacle and self.backend == "fused":
            raise ValueError(f"backend='fused' cannot be used: {obstacle}; use backend='auto'")
        return None if obstacle else fused_step

    def extra_repr(self) -> str:
        return (
            f"max_iterations={self.max_iterations}, tolerance={self.tolerance}, "
            f"backend={self.backend!r}"
        )


def _no_progress(count: int) -> None:
    pass
