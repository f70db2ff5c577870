"""Fade a learned setting to neutral where its inputs leave the range seen in training."""

import torch
from torch import Tensor

from torchia.system.pytorch import RealModule

_STEEPNESS = 4.0  # a feature that is 1 beyond its range leaves 2% of a setting


def trust(features: Tensor, limits: Tensor) -> Tensor:
    """`exp(-4 |distance|^2)` `[...]`, from `features` `[..., f]` to the box `limits` `[2, f]`."""
    lowest, highest = limits.to(features.dtype)
    distance = (features - highest).relu() + (lowest - features).relu()
    return (-_STEEPNESS * distance.square().sum(-1)).exp()


class RangeTracker(RealModule):
    """A module that can record the range of the `features` `[..., f]` that it is trained on.

    Attributes:
        trusted_range: `[2, f]`, each feature's minimum and maximum, or `None` if not recorded.
    """

    trusted_range: Tensor | None
    _UNLIMITED = 1e4  # the limit until training begins; even float16 can represent it

    def track_range(self, like: Tensor | None) -> None:
        """Start an unlimited range, one feature per column of `like`; or with `None`, drop it."""
        limits = None if like is None else like.new_full((2, like.shape[-1]), self._UNLIMITED)
        if limits is not None:
            limits[0] = -limits[0]
        self.register_buffer("trusted_range", limits)

    @torch.no_grad()
    def widen(self, features: Tensor) -> None:
        """Extend the range to include `features`. The first call replaces the unlimited range."""
        if self.trusted_range is None:
            return
        seen = torch.stack(features.flatten(0, -2).aminmax(dim=0)).to(self.trusted_range)
        lowest, highest = self.trusted_range
        both = torch.stack([lowest.minimum(seen[0]), highest.maximum(seen[1])])
        # A new tensor, since autograd may have saved the old one.
        self.trusted_range = torch.where(highest > self._UNLIMITED / 2, seen, both)
