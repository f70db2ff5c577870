"""Step 4, made smooth for training."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchia.arguments import real_number
from torchia.layers.waterfilling import Allocation, relative_floors, water_level
from torchia.linalg import shares

MIN_TEMPERATURE = 1e-30
_NEWTON_STEPS = 4
_NEGLIGIBLE = 1e-14  # a share of the budget that counts as none


class SoftplusWaterfilling(nn.Module):
    """`p_i = t softplus(z_i / t)`, with `z_i = level - 1 / gain_i` and powers that add up to 1.

    The gate `sigmoid(z_i / t)` says how far a stream lives on. As the temperature `t` goes to 0,
    this becomes `Waterfilling`.

    Args:
        temperature: a share of the budget: a number, a scalar tensor or parameter, or a module such
            as `LearnedTemperature` that maps the gains `[..., d]` to temperatures `[...]`.

    Example:
        >>> SoftplusWaterfilling(0.1)(torch.tensor([2.0, 0.8, 0.6])).powers
        tensor([0.8582, 0.1374, 0.0045])
    """

    temperature: float | Tensor | nn.Module

    def __init__(self, temperature: float | Tensor | nn.Module = 0.02) -> None:
        super().__init__()
        if not isinstance(temperature, nn.Module):
            is_scalar = isinstance(temperature, Tensor) and temperature.ndim == 0
            value = (
                temperature.item() if isinstance(temperature, Tensor) and is_scalar else temperature
            )
            real_number("temperature", value, MIN_TEMPERATURE)
        self.temperature = temperature

    def forward(self, gains: Tensor) -> Allocation:
        """Allocate over `gains` `[..., d]`, in any order. A zero gain gets no power."""
        floors, usable = relative_floors(gains)
        t = self._temperature(gains)
        with torch.no_grad():
            level = water_level(floors)
            for _ in range(_NEWTON_STEPS):
                level = _newton_step(level, floors, t)
        # At the root, the derivative of a Newton step is that of the root itself.
        level = _newton_step(level, floors, t)
        heights = (level - floors) / t
        powers = t * softplus(heights, threshold=40)
        live = usable & (powers > _NEGLIGIBLE)
        return Allocation.of(gains, shares(powers * live), heights.sigmoid() * live)

    def _temperature(self, gains: Tensor) -> Tensor | float:
        t = self.temperature(gains) if isinstance(self.temperature, nn.Module) else self.temperature
        # Training can push a bare parameter below zero; it then acts as the hard limit.
        return t.double().clamp_min(MIN_TEMPERATURE).unsqueeze(-1) if isinstance(t, Tensor) else t


def _newton_step(level: Tensor, floors: Tensor, t: Tensor | float) -> Tensor:
    """On `log(sum p) = 0`, which is nearly linear in the level at any temperature."""
    heights = (level - floors) / t
    total = (t * softplus(heights, threshold=40)).sum(-1, keepdim=True)
    return level - total.log() * total / heights.sigmoid().sum(-1, keepdim=True)
