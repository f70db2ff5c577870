"""Who serves whom, and with how many antennas."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.problem.arguments import ArrayLike, as_tensor


def first(counts: Sequence[int], size: int, device: torch.device) -> Tensor:
    """A mask `[K, size]` of each user's first `counts[k]` places."""
    places = torch.arange(size, device=device)
    if len(set(counts)) == 1:
        return (places < counts[0]).expand(len(counts), -1)
    return torch.stack([places < count for count in counts])  # made on the device: no copy to it


def direct_mask(serving: Sequence[int], transmitters: int, device: torch.device) -> Tensor:
    """`[rx, tx]`: which links are the direct ones."""
    served_by = torch.tensor(list(serving), device=device)
    return served_by.unsqueeze(-1) == torch.arange(transmitters, device=device)


def checked_serving(serving: ArrayLike, rx: int, tx: int | None = None) -> tuple[int, ...]:
    # A plain list stays one, since a tensor made of it would have no values while it is exported.
    is_plain = isinstance(serving, list | tuple) and all(type(l) is int for l in serving)
    found: Any = serving if is_plain else as_tensor("serving", serving).tolist()
    tx = tx or rx
    is_listed = isinstance(found, list | tuple) and len(found) == rx
    if not (is_listed and all(type(l) is int and 0 <= l < tx for l in found)):
        raise ValueError(
            f"serving must give each of {rx} receivers a transmitter from 0 to {tx - 1}, "
            f"got {found}"
        )
    return tuple(found)


class Topology(NamedTuple):
    """Per user: its transmitter, and the antennas at both ends before padding."""

    serving: tuple[int, ...]
    rx_antennas: tuple[int, ...]
    tx_antennas: tuple[int, ...]

    @property
    def full_streams(self) -> tuple[int, ...]:
        return tuple(map(min, self.rx_antennas, self.tx_antennas))

    def per_user(self, values: Tensor, axis: int) -> Tensor:
        """Turn an axis over transmitters into one over the users that they serve."""
        if self.serving == tuple(range(values.shape[axis])):
            return values
        return torch.stack([values.select(axis, l) for l in self.serving], axis)

    def per_transmitter(self, values: Tensor, largest: bool = False) -> Tensor:
        """For each user, the sum (or the `largest`) of `values` `[..., K]` at its transmitter."""
        if len(set(self.serving)) == len(self.serving):
            return values
        cells: dict[int, list[Tensor]] = {}
        for l, value in zip(self.serving, values.unbind(-1), strict=True):
            cells.setdefault(l, []).append(value)
        combine = torch.amax if largest else torch.sum
        totals = {l: combine(torch.stack(parts), 0) for l, parts in cells.items()}
        return torch.stack([totals[l] for l in self.serving], -1)

    def shares(self, powers: Tensor) -> Tensor:
        """Scale `powers` `[..., K, d]` so that each transmitter's add up to 1, or stay 0."""
        used = self.per_transmitter(powers.sum(-1)).unsqueeze(-1)
        return powers / torch.where(used > 0, used, 1)
