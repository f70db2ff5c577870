"""Keep the gradient of a long unrolled run from overflowing.

On a chaotic channel the true gradient grows exponentially with the iterations, past what any float
can hold. It would come back as NaN.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchia.problem import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.loop import Step

SAFE_ITERATIONS = 32  # too few to overflow


def guarded(step: Step, may_look: bool) -> Step:
    """`may_look` allows a look at the values now and then, to warn."""

    def guarded_step(
        problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        state = step(problem, state, reception, iteration)
        warns = may_look and iteration % 8 == 0
        precoders, powers = _Saturate.apply(state.precoders, state.powers, warns)
        return state._replace(precoders=precoders, powers=powers)

    return guarded_step


class _Saturate(torch.autograd.Function):
    """The identity, whose backward shrinks each channel's gradient to a limit, with a warning."""

    @staticmethod
    def forward(precoders: Tensor, powers: Tensor, warns: bool) -> tuple[Tensor, Tensor]:
        return precoders.clone(), powers.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.warns = inputs[2]

    @staticmethod
    def backward(ctx: Any, precoders: Tensor, powers: Tensor) -> tuple[Tensor, Tensor, None]:
        limit = torch.finfo(powers.dtype).max ** 0.5  # leaves room for one step and for the units
        size = torch.maximum(precoders.abs().amax((1, 2, 3)), powers.abs().amax((1, 2))).detach()
        if ctx.warns and (size > limit * 1e-3).any():  # it may have shrunk again since it was cut
            warnings.warn(
                "the unrolled gradient explodes on some channels, where it is scaled down to stay "
                "finite; set backward_steps, or use fewer iterations",
                RuntimeWarning,
                stacklevel=1,
            )
        scale = (limit / size).clamp_max(1)[:, None, None]
        return precoders * scale.unsqueeze(-1), powers * scale, None
