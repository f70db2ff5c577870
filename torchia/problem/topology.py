"""Who serves whom, and with how many antennas."""

import functools
import reprlib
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


def as_numbers(counts: Sequence[int], like: Tensor) -> Tensor:
    """`counts` as a tensor `[K]` of that dtype, made on that device."""
    return first(counts, max(counts), like.device).sum(-1, dtype=like.dtype)


def direct_mask(serving: Sequence[int], transmitters: int, device: torch.device) -> Tensor:
    """`[rx, tx]`: which links are the direct ones."""
    served_by = torch.tensor(list(serving), device=device)
    return served_by.unsqueeze(-1) == torch.arange(transmitters, device=device)


def checked_serving(serving: ArrayLike, rx: int, tx: int | None = None) -> tuple[int, ...]:
    # A plain list stays one, since a tensor made of it would have no values while it is exported.
    is_plain = isinstance(serving, list | tuple) and all(type(l) is int for l in serving)
    found: Any = (
        serving if is_plain or isinstance(serving, str) else as_tensor("serving", serving).tolist()
    )
    tx = tx or rx
    is_listed = isinstance(found, list | tuple) and len(found) == rx
    if not (is_listed and all(type(l) is int and 0 <= l < tx for l in found)):
        raise ValueError(
            f"serving must give each of {rx} receivers a transmitter from 0 to {tx - 1}, "
            f"or be a boolean mask [rx, tx], got {reprlib.repr(found)}"
            + "; if the transmitters are the users, set uplink=True"
            * (isinstance(found, list | tuple) and len(found) == tx != rx)
        )
    return tuple(found)


class Topology(NamedTuple):
    """Per user: its transmitter, the antennas at both ends before padding, and any `streams=`."""

    serving: tuple[int, ...]
    rx_antennas: tuple[int, ...]
    tx_antennas: tuple[int, ...]
    most_streams: tuple[int, ...] = ()

    @property
    def full_streams(self) -> tuple[int, ...]:
        """How many each user may send."""
        limits = self.most_streams or self.rx_antennas
        return tuple(map(min, self.rx_antennas, self.tx_antennas, limits))

    @property
    def is_capped(self) -> bool:
        """Whether any user may send fewer streams than its antennas allow."""
        return self.full_streams != tuple(map(min, self.rx_antennas, self.tx_antennas))

    @property
    def is_paired(self) -> bool:
        """Whether transmitter `k` serves user `k`, for every `k`."""
        return self.serving == tuple(range(len(self.serving)))

    def per_user(self, values: Tensor, axis: int) -> Tensor:
        """Turn an axis over transmitters into one over the users that they serve."""
        if self.serving == tuple(range(values.shape[axis])):
            return values
        parts = values.unbind(axis)
        return torch.stack([parts[l] for l in self.serving], axis)

    @property
    def cells(self) -> tuple[tuple[int, ...], ...]:
        """The users of each transmitter that has any."""
        return _cells(self.serving)

    def compact(self) -> "Topology":
        """With the transmitters numbered as the `cells` are."""
        if len(self.cells) == max(self.serving) + 1:
            return self
        numbers = {l: i for i, l in enumerate(sorted(set(self.serving)))}
        return self._replace(serving=tuple(numbers[l] for l in self.serving))

    def grouped(self, values: Tensor, axis: int) -> Tensor:
        """Turn an `axis` over users into two, over `cells` and their users, padded with zeros."""
        cells, axis = self.cells, axis % values.ndim
        size = max(map(len, cells))
        if not _is_in_order(self.serving):
            parts = values.unbind(axis)
            padding = [torch.zeros_like(parts[0])] * size
            listed = [x for cell in cells for x in ([parts[k] for k in cell] + padding)[:size]]
            values = torch.stack(listed, axis)
        return values.unflatten(axis, (len(cells), size))

    def ungrouped(self, values: Tensor, axis: int) -> Tensor:
        """The inverse of `grouped`, for cells on the `axis`, which counts from the front."""
        size, flat = values.shape[axis + 1], values.flatten(axis, axis + 1)
        if _is_in_order(self.serving):
            return flat
        places = {k: i * size + j for i, cell in enumerate(self.cells) for j, k in enumerate(cell)}
        parts = flat.unbind(axis)
        return torch.stack([parts[places[k]] for k in range(len(self.serving))], axis)

    def direct(self, values: Tensor) -> Tensor:
        """Of `values` `[B, K, cells, ...]`, those of each user's own transmitter, `[B, K, ...]`."""
        if self.is_paired:
            return values.diagonal(dim1=1, dim2=2).movedim(-1, 1)
        return self.ungrouped(self.grouped(values, 1).diagonal(dim1=1, dim2=3).movedim(-1, 1), 1)

    def per_transmitter(self, values: Tensor) -> Tensor:
        """For each user, the sum of `values` `[..., K]` at its transmitter."""
        if len(self.cells) == len(self.serving):
            return values
        grouped = self.grouped(values, -1)
        return self.ungrouped(grouped.sum(-1, True).expand_as(grouped), values.ndim - 1)

    def shares(self, powers: Tensor) -> Tensor:
        """Scale `powers` `[..., K, d]` so that each transmitter's add up to 1, or stay 0."""
        used = self.per_transmitter(powers.sum(-1)).unsqueeze(-1)
        return powers / torch.where(used > 0, used, 1)


@functools.lru_cache(64)
def _cells(serving: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    members: dict[int, list[int]] = {l: [] for l in sorted(set(serving))}
    for k, l in enumerate(serving):
        members[l].append(k)
    return tuple(map(tuple, members.values()))


@functools.lru_cache(64)
def _is_in_order(serving: tuple[int, ...]) -> bool:
    """Whether the users come cell by cell, and the cells are equally large."""
    return list(serving) == sorted(serving) and len(set(map(len, _cells(serving)))) == 1
