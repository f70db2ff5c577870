"""Step 4 of Algorithm 1, made smooth for training."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchia.layers.waterfilling import Allocation, allocated, relative_floors, water_level
from torchia.linalg import shares
from torchia.linalg.derivatives import Root, Tensors
from torchia.linalg.precision import MIN_TEMPERATURE, NEGLIGIBLE_POWER
from torchia.problem.arguments import real_number
from torchia.system.pytorch import RealModule, entry_point

_NEWTON_STEPS = 5
_LINEAR_FROM = 40  # beyond it, `softplus(x)` rounds to `x` in float64


class SoftplusWaterfilling(RealModule):
    """`p_i = t softplus(z_i / t)`, with `z_i = level - 1 / gain_i` and powers that add up to 1.

    The gate `sigmoid(z_i / t)` is a soft indicator that a stream is active. As the temperature `t`
    goes to 0, this becomes `Waterfilling`.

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

    @entry_point
    def forward(self, gains: Tensor) -> Allocation:
        """Allocate over `gains` `[..., d]`, in any order. A zero gain gets no power."""
        return allocated(_soft_waterfill, gains, self._temperature(gains))

    def _temperature(self, gains: Tensor) -> Tensor:
        """The temperatures `[...]`, in float64."""
        t = self.temperature(gains) if isinstance(self.temperature, nn.Module) else self.temperature
        t = t.double() if isinstance(t, Tensor) else gains.new_full((), t, dtype=torch.float64)
        # Training can push a bare parameter below zero; it then acts as the hard limit.
        return t.to(gains.device).clamp_min(MIN_TEMPERATURE).expand(gains.shape[:-1])


def _soft_waterfill(gains: Tensor, temperature: Tensor) -> Allocation:
    (floors, usable), t = relative_floors(gains), temperature.unsqueeze(-1)
    (level,) = _Level()(_level(floors.detach(), t.detach()), floors, t)
    heights = (level.unsqueeze(-1) - floors) / t
    powers = t * softplus(heights, threshold=_LINEAR_FROM)
    live = usable & (powers > NEGLIGIBLE_POWER)
    return Allocation.of(gains, shares(powers * live), heights.sigmoid() * live)


def _level(floors: Tensor, t: Tensor) -> Tensor:
    """Newton's method on `log(sum p) = 0`, which is nearly linear in the level at any `t`."""
    level = water_level(floors)
    for _ in range(_NEWTON_STEPS):
        heights = (level - floors) / t
        total = (t * softplus(heights, threshold=_LINEAR_FROM)).sum(-1, keepdim=True)
        level = level - total.log() * total / heights.sigmoid().sum(-1, keepdim=True)
    return level.squeeze(-1)


class _Level(Root):
    """The root of `sum_i t softplus((level - floor_i) / t) = 1`."""

    def partials(self, root: Tensor, *parameters: Tensor) -> Tensors:
        floors, t = parameters
        heights = (root.unsqueeze(-1) - floors) / t
        gates = heights.sigmoid()
        slope = gates.sum(-1, keepdim=True)
        # `softplus(h) - h sigmoid(h)` is even in `h`, and on the negative side nothing cancels.
        low = torch.where(heights > 0, -heights, heights)
        entropy = softplus(low) - low * low.sigmoid()
        return gates / slope, -entropy.sum(-1, keepdim=True) / slope
