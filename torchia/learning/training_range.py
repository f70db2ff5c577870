"""How far a learned setting is followed, by how near its inputs are to those of its training."""

import torch
from torch import Tensor

from torchia.system.pytorch import RealModule

STEEPNESS = 4.0  # a feature that is 1 beyond its range leaves 2% of a setting


def trust(features: Tensor, limits: Tensor) -> Tensor:
    """`exp(-4 |distance|^2)` `[...]`, from `features` `[..., f]` to the box `limits` `[2, f]`."""
    lowest, highest = limits.to(features.dtype)
    distance = (features - highest).relu() + (lowest - features).relu()
    return (-STEEPNESS * distance.square().sum(-1)).exp()


class Cautious(RealModule):
    """A module of `features` `[..., f]` that may note the range of those that it is trained on.

    Attributes:
        trusted_range: `[2, f]`, the lowest and the highest of each, or `None` if it takes no notes.
    """

    trusted_range: Tensor | None
    _EVERYTHING = 1e4  # the limit until training begins; it fits every precision

    def take_notes(self, like: Tensor | None) -> None:
        """Of as many features as a matrix `like` this has columns; or with `None`, stop."""
        limits = None if like is None else like.new_full((2, like.shape[-1]), self._EVERYTHING)
        if limits is not None:
            limits[0] = -limits[0]
        self.register_buffer("trusted_range", limits)

    @torch.no_grad()
    def widen(self, features: Tensor) -> None:
        """Let the range take in these `features`."""
        if self.trusted_range is None:
            return
        seen = torch.stack(features.flatten(0, -2).aminmax(dim=0)).to(self.trusted_range)
        lowest, highest = self.trusted_range
        both = torch.stack([lowest.minimum(seen[0]), highest.maximum(seen[1])])
        # A new tensor, since a graph may hold the old one.
        self.trusted_range = torch.where(highest > self._EVERYTHING / 2, seen, both)
