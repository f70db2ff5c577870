"""Step 4 of Algorithm 1: the power of each stream."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.linalg.precision import ZERO_GAIN
from torchia.system.pytorch import entry_point, is_differentiated


class Allocation(NamedTuple):
    """How a transmitter spends its budget.

    Attributes:
        powers: `[..., d]`, shares of the budget.
        gates: `[..., d]`, 1 for an active stream and 0 for one that is dropped for good.
        sensitivity: `[..., d]`, `d log(power) / d gain` at a fixed level. It is optional, and only
            matters to the gradient where two gains are equal.
    """

    powers: Tensor
    gates: Tensor
    sensitivity: Tensor | None = None

    @classmethod
    def of(cls, gains: Tensor, powers: Tensor, gates: Tensor) -> "Allocation":
        """Add the `sensitivity` to float64 `powers`, given `gates = -d power / d (1 / gain)`."""
        sensitivity = None
        if is_differentiated(gains):
            slopes = gates / (powers * gains.double().square())
            moves = (powers > 0) & (gains > torch.finfo(gains.dtype).eps)
            sensitivity = torch.where(moves, slopes, 0).detach()
        return cls(powers.to(gains.dtype), gates.to(gains.dtype), sensitivity)


class Waterfilling(nn.Module):
    """`p_i = max(level - 1 / gain_i, 0)`, with the level at which the powers add up to 1.

    Example:
        >>> Waterfilling()(torch.tensor([2.0, 1.0, 0.1])).powers
        tensor([0.7500, 0.2500, 0.0000])
    """

    @entry_point
    def forward(self, gains: Tensor) -> Allocation:
        """Allocate over `gains` `[..., d]`, in any order. A zero gain gets no power."""
        return allocated(_waterfill, gains, None)


def _waterfill(gains: Tensor, temperature: None) -> Allocation:
    floors, usable = relative_floors(gains)
    powers = (water_level(floors) - floors).relu() * usable
    return Allocation.of(gains, powers, powers > 0)


def weighted_waterfilling(gains: Tensor, weights: Tensor) -> Allocation:
    """`p_i = max(weight_i level - 1 / gain_i, 0)`, for float64 `[..., d]`."""
    floors, usable = relative_floors(gains * weights)
    widths = torch.where(usable, weights, 1)
    powers = widths * (water_level(floors, widths) - floors).relu() * usable
    return Allocation.of(gains, powers, powers > 0)


def allocated(waterfill: Callable[..., Allocation], gains: Tensor, t: Tensor | None) -> Allocation:
    """`waterfill(gains, t)` at the temperature `t`, as a fused layer where possible."""
    if not (found := fused("waterfill", waterfill, gains, t)):
        return waterfill(gains, t)
    powers, gates, sensitivity = found
    gates = gates.detach() if t is None else gates
    return Allocation(powers, gates, sensitivity if is_differentiated(gains) else None)


def relative_floors(gains: Tensor) -> tuple[Tensor, Tensor]:
    """The floors `1 / gain`, less the lowest of them, in float64, and which gains are not zero.

    Measuring from the lowest floor keeps the budget from vanishing beside it at low SNR.
    """
    wide = gains.double()
    usable = wide > ZERO_GAIN
    floors = torch.where(usable, wide, ZERO_GAIN).reciprocal()
    # Where a floor's rounding error exceeds the budget, the powers are locally constant.
    floors = torch.where(wide > torch.finfo(gains.dtype).eps, floors, floors.detach())
    return floors - floors.amin(-1, keepdim=True), usable


def water_level(floors: Tensor, widths: Tensor | None = None) -> Tensor:
    """The minimum over `n` of `(1 + sum width floor) / sum width`, over the `n` lowest floors."""
    rising, order = floors.sort(-1)
    widths = torch.ones_like(rising) if widths is None else widths.gather(-1, order)
    return ((1 + (rising * widths).cumsum(-1)) / widths.cumsum(-1)).amin(-1, keepdim=True)
