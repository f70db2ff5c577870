"""Step 4: the power of each stream."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.system.pytorch import entry_point, is_differentiated


class Allocation(NamedTuple):
    """How a transmitter spends its budget.

    Attributes:
        powers: `[..., d]`, shares of the budget.
        gates: `[..., d]`, 1 for a stream that lives on and 0 for one that is dropped for good.
        sensitivity: `[..., d]`, `d log(power) / d gain` at a fixed level. It is optional, and only
            matters to the gradient where two gains are equal.
    """

    powers: Tensor
    gates: Tensor
    sensitivity: Tensor | None = None

    @classmethod
    def of(cls, gains: Tensor, powers: Tensor, gates: Tensor) -> "Allocation":
        """For float64 `powers` that fall by `gates` for each unit that `1 / gain` rises."""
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
        return allocated(_pour, gains, None)


def _pour(gains: Tensor, temperature: None) -> Allocation:
    floors, usable = relative_floors(gains)
    powers = (water_level(floors) - floors).relu() * usable
    return Allocation.of(gains, powers, powers > 0)


def weighted_waterfilling(gains: Tensor, weights: Tensor) -> Allocation:
    """`p_i = max(weight_i level - 1 / gain_i, 0)`, for float64 `[..., d]`."""
    floors, usable = relative_floors(gains * weights)
    widths = torch.where(usable, weights, 1)
    powers = widths * (water_level(floors, widths) - floors).relu() * usable
    return Allocation.of(gains, powers, powers > 0)


def allocated(pour: Callable[..., Allocation], gains: Tensor, t: Tensor | None) -> Allocation:
    """`pour(gains, t)`, fused where it can be."""
    if not (found := fused("waterfill", pour, gains, t)):
        return pour(gains, t)
    powers, gates, sensitivity = found
    gates = gates.detach() if t is None else gates
    return Allocation(powers, gates, sensitivity if is_differentiated(gains) else None)


def relative_floors(gains: Tensor) -> tuple[Tensor, Tensor]:
    """`1 / gain` above the lowest such floor, in float64, and which gains are not zero.

    Measuring from the lowest floor keeps the budget from vanishing beside it at low SNR.
    """
    wide = gains.double()
    usable = wide > 1e-100
    floors = torch.where(usable, wide, 1e-100).reciprocal()
    # Where rounding alone would outweigh the budget, floors are level or far apart, and stay so.
    floors = torch.where(wide > torch.finfo(gains.dtype).eps, floors, floors.detach())
    return floors - floors.amin(-1, keepdim=True), usable


def water_level(floors: Tensor, widths: Tensor | None = None) -> Tensor:
    """The lowest of the levels that pouring the budget over the best 1, 2, ... floors reaches."""
    rising, order = floors.sort(-1)
    widths = torch.ones_like(rising) if widths is None else widths.gather(-1, order)
    return ((1 + (rising * widths).cumsum(-1)) / widths.cumsum(-1)).amin(-1, keepdim=True)
