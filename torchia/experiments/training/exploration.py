"""A gradient estimate for the learned settings that decide which streams are dropped.

Backpropagation sees the interference of a weak stream, but hardly the rate lost once it is dropped,
so it drifts towards dropping every stream. We use antithetic sampling instead: each network runs
twice, with Gaussian noise `+s e` and `-s e` on those settings. Then `(f+ - f-) e / 2s` estimates
the gradient of the objective `f` smoothed by that noise, jumps included.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchia.learning.settings import Conditioner

_NOISE_STD = 0.1


def explored(
    network: nn.Module,
    objective: Callable[..., Tensor],
    inputs: tuple[Tensor, ...],
    generator: torch.Generator,
) -> Tensor:
    """`objective(*inputs)` `[B]`, with that estimate as the gradient of `abrupt` settings."""
    abrupt = [m for m in network.modules() if isinstance(m, Conditioner) and m.abrupt]
    if not abrupt:
        return objective(*inputs)
    scores = []

    def perturb(module: nn.Module, arguments: Any, settings: Tensor) -> Tensor:
        first, second = settings.chunk(2)
        noise = torch.randn(first.shape, generator=generator, device=generator.device).to(settings)
        scores.append((noise * (first + second)).flatten(1).sum(1) / 2)
        return settings.detach() + _NOISE_STD * torch.cat([noise, -noise])

    with ExitStack() as hooks:
        for module in abrupt:
            hooks.callback(module.register_forward_hook(perturb).remove)
        values = objective(*(torch.cat([x, x]) for x in inputs))
    if not values.ndim:
        raise ValueError(
            "loss must give one number per network for a precoder that learns which streams to "
            "drop, got one for the batch; leave out the mean"
        )
    above, below = values.chunk(2)
    score = torch.stack(scores).sum(0)
    slope = (above - below).detach() / (2 * _NOISE_STD)
    # The second term is zero, and only carries the gradient.
    return (above + below) / 2 + slope * (score - score.detach())
