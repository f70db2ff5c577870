"""Step 4: the power of each stream."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Allocation(NamedTuple):
    """How a transmitter spends its budget.

    Attributes:
        powers: `[..., d]`, shares of the budget.
        gates: `[..., d]`, 1 for a stream that lives on and 0 for one that is dropped for good.
    """

    powers: Tensor
    gates: Tensor


class Waterfilling(nn.Module):
    """`p_i = max(level - 1 / gain_i, 0)`, with the level at which the powers add up to 1.

    Example:
        >>> Waterfilling()(torch.tensor([2.0, 1.0, 0.1])).powers
        tensor([0.7500, 0.2500, 0.0000])
    """

    def forward(self, gains: Tensor) -> Allocation:
        """Allocate over `gains` `[..., d]`, in any order. A zero gain gets no power."""
        floors, usable = relative_floors(gains)
        powers = ((water_level(floors) - floors).relu() * usable).to(gains.dtype)
        return Allocation(powers, (powers > 0).to(gains.dtype))


def relative_floors(gains: Tensor) -> tuple[Tensor, Tensor]:
    """`1 / gain` above the lowest such floor, in float64, and which gains are not zero.

    Measuring from the lowest floor keeps the budget from vanishing beside it at low SNR.
    """
    wide = gains.double()
    usable = wide > 1e-100
    floors = torch.where(usable, wide, 1e-100).reciprocal()
    return floors - floors.detach().amin(-1, keepdim=True), usable


def water_level(floors: Tensor) -> Tensor:
    """The lowest of the levels that pouring the budget over the best 1, 2, ... floors reaches."""
    counts = torch.arange(1, floors.shape[-1] + 1, device=floors.device)
    return ((1 + floors.sort(-1).values.cumsum(-1)) / counts).amin(-1, keepdim=True)
