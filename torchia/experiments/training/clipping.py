"""Clip each network's gradient, so that a few networks do not dominate that of the batch.

Long learned steps make the iteration chaotic on some networks, whose gradients then grow from layer
to layer. Clipping the batch's total would not help, since its direction is already theirs. Each
block of subcarriers counts as a network.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchia.learning.message_passing import Graph, MessagePassing, Settings


@contextmanager
def clipped_per_network(precoder: nn.Module, share: float) -> Iterator[None]:
    """In this block, clip the largest `share` of the gradients w.r.t. each layer's `Settings`."""

    def clip(module: nn.Module, arguments: Any, output: tuple[Settings, Graph]) -> Any:
        settings = {name: x for name, x in output[0]._asdict().items() if x is not None}
        settings["amounts"] = settings.pop("amounts")  # last
        clipped = _ClipGradients.apply(share, *settings.values())
        return Settings(**dict(zip(settings, clipped, strict=True))), output[1]

    with ExitStack() as hooks:
        for module in precoder.modules():
            if share and isinstance(module, MessagePassing):
                hooks.callback(module.register_forward_hook(clip).remove)
        yield


class _ClipGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, share: float, *settings: Tensor) -> tuple[Tensor, ...]:
        ctx.share = share
        ctx.save_for_backward(*settings[:-1])
        return settings

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        # All settings but the last are factors, so measure them by d/d(log x) = x d/dx.
        log_grads = torch.stack(grads[:-1], -1) * torch.stack(ctx.saved_tensors, -1)
        norms = torch.cat([log_grads, grads[-1]], -1).flatten(-2).norm(dim=-1, keepdim=True)
        limit = norms.flatten().kthvalue(math.ceil((1 - ctx.share) * norms.numel())).values
        scales = torch.where(norms > limit, limit / norms, 1)
        return None, *(grad * scales for grad in grads[:-1]), grads[-1] * scales.unsqueeze(-1)
