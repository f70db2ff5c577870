"""Joint transmission. The transmitters that serve a user become one, with all their antennas."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia.linalg import safe_sqrt
from torchia.problem.arguments import as_tensor, broadcast, require_entries

_MANY_CLUSTERS = 16  # saving so many outweighs the fixed cost of solving a network by itself


def is_mask(serving: Any) -> bool:
    """Whether `serving` is made of booleans."""
    while isinstance(serving, list | tuple) and serving:
        serving = serving[0]
    return type(serving) is bool or str(getattr(serving, "dtype", "")).endswith("bool")


def checked_mask(serving: Any, batch: torch.Size, rx: int, tx: int) -> Tensor:
    """On the CPU, with the batch axes that it came with."""
    mask = as_tensor("serving", serving).cpu()
    fits = mask.ndim > 1 and mask.shape[-2] in (1, rx) and mask.shape[-1] == tx
    if not fits or mask.dtype != torch.bool:
        raise ValueError(
            f"serving must be a boolean mask [rx, tx] = {[rx, tx]}, or give each receiver a "
            f"transmitter, got {mask.dtype} of shape {list(mask.shape)}"
        )
    broadcast("serving", mask, (*batch, rx, tx), "[*batch, rx, tx]")
    return mask.expand(*mask.shape[:-2], rx, tx)


def single_transmitters(mask: Tensor) -> list[int] | None:
    """The `serving` list that says the same as a `checked_mask`, if there is one."""
    flat = mask.reshape(-1, *mask.shape[-2:])
    first = np.asarray(flat[:1].tolist(), bool)
    if first.size and (first.sum(-1) == 1).all() and (np.asarray(flat.tolist()) == first).all():
        return first[0].argmax(-1).tolist()
    return None


class MaskGroup(NamedTuple):
    """Networks of a batch whose masks give arrays of one shape.

    Starts and learned layers depend on that shape. So each group is solved by itself, and a
    network gets the same result in any batch.

    Attributes:
        rows: their places in the flattened batch.
        serving: each user's cluster.
        width: the most transmitters in a cluster.
    """

    rows: Tensor
    serving: tuple[int, ...]
    width: int


class Clusters(NamedTuple):
    """The sets of transmitters that serve a user together, padded to the largest.

    Attributes:
        serving: each user's cluster.
        sites: `[*batch, C, width]`, the transmitters of each.
        exists: `[*batch, C, width]`, false where `sites` is padding.
        groups: empty unless the batch has several. Then each user has a cluster of its own here.
    """

    serving: tuple[int, ...]
    sites: Tensor
    exists: Tensor
    groups: tuple[MaskGroup, ...]

    @classmethod
    def of(cls, mask: Tensor, batch: torch.Size, device: torch.device) -> "Clusters":
        marks = np.asarray(mask.tolist(), bool).reshape(mask.shape)
        groups = _groups(marks, batch)
        serving = groups[0].serving if len(groups) == 1 else tuple(range(marks.shape[-2]))
        marks = marks[..., first_users(serving), :]
        sites = np.argsort(~marks, -1, "stable")[..., : marks.sum(-1).max(initial=1)]
        parts = (sites, np.take_along_axis(marks, sites, -1))
        sites_of, exists = (torch.tensor(x, device=device).expand(*batch, -1, -1) for x in parts)
        return cls(serving, sites_of, exists, groups if len(groups) > 1 else ())


def first_users(serving: tuple[int, ...]) -> list[int]:
    """The first user of each cluster."""
    return [serving.index(cluster) for cluster in range(max(serving) + 1)]


def _groups(marks: np.ndarray, batch: torch.Size) -> tuple[MaskGroup, ...]:
    if not marks.size:
        return ()
    if marks.ndim == 2 and marks.all() and len(marks) > 1:  # the commonest mask needs no search
        return (
            MaskGroup(torch.arange(batch.numel(), device="cpu"), (0,) * len(marks), marks.shape[1]),
        )
    flat = marks.reshape(-1, *marks.shape[-2:])
    widths = flat.sum(-1).max(-1, initial=1, keepdims=True)
    shapes, numbers = _numbered(np.concatenate([_shared_clusters(flat), widths], -1))
    numbers = np.broadcast_to(numbers.reshape(marks.shape[:-2]), batch).ravel()
    return tuple(
        MaskGroup(torch.from_numpy(np.flatnonzero(numbers == i)), tuple(shape[:-1]), shape[-1])
        for i, shape in enumerate(shapes.tolist())
    )


def _shared_clusters(marks: np.ndarray) -> np.ndarray:
    """Each user's cluster `[B, K]`, for masks `[B, K, tx]`.

    Users with the same transmitters share one where that saves much work. Chance matches are left
    apart, or nearly every network of a random batch would be a group of its own. But where no user
    has more than one transmitter they always share, which makes it the network of a `serving` list.
    """
    count, users, _ = marks.shape
    rows = _numbered(np.packbits(marks, -1).reshape(count * users, -1))[1].reshape(count, users)
    own = np.arange(users, dtype=np.intp)
    firsts = (rows[:, :, None] == rows[:, None, :]).argmax(-1)
    saved, is_in_order = (firsts != own).sum(-1), (np.diff(firsts) >= 0).all(-1)
    pays = (2 * saved >= users) & (is_in_order | (saved >= _MANY_CLUSTERS))
    pays |= marks.sum(-1).max(-1) <= 1
    firsts = np.where(pays[:, None], firsts, own)
    return np.take_along_axis((firsts == own).cumsum(-1) - 1, firsts, -1)


def _numbered(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and each row's place among them; as `np.unique`, but faster."""
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.shape[-1] * rows.itemsize}").ravel()
    _, firsts, numbers = np.unique(as_bytes, return_index=True, return_inverse=True)
    return rows[firsts], numbers


class Joint(NamedTuple):
    """Where each user's antennas lie among those of all transmitters.

    Attributes:
        antennas: `[*batch, K, n]`, from 0 to below `total`.
        scales: `[*batch, K, n]`, `sqrt(budget / largest budget)` of each antenna. 0 for padding.
        marked: `[*batch, K, total]`, the antennas that may carry its streams.
        present: `[total]`, which antennas are no padding.
        is_scaled: whether any of the `scales` may be other than 0 or 1.
        has_mask: false if it only holds the `scales` of each user's own transmitter.
    """

    antennas: Tensor
    scales: Tensor
    marked: Tensor
    present: Tensor
    is_scaled: bool = True
    has_mask: bool = True

    @classmethod
    def of_list(cls, serving: list[int], present: Tensor, batch: Sequence[int]) -> "Joint":
        """For one transmitter a user, and the antennas `present` `[tx, Nt]`."""
        (tx, nt), own = present.shape, torch.tensor(serving, device=present.device)
        everyone = torch.arange(tx * nt, device=present.device)
        fields = everyone.view(tx, nt)[own], present[own].double(), everyone // nt == own[:, None]
        antennas, scales, marked = (x.expand(*batch, -1, -1) for x in fields)
        return cls(antennas, scales, marked, present.flatten(), is_scaled=False)

    def gathered(self, name: str, columns: Tensor) -> Tensor:
        """From `[*batch, K, total, d]`, which must be zero where it is not `marked`."""
        allowed = self.marked.unsqueeze(-1) | (columns == 0)
        require_entries(name, columns, allowed, "zero on transmitters that serving does not mark")
        is_live = self.scales > 0
        factors = (is_live / torch.where(is_live, self.scales, 1)).unsqueeze(-1)
        picked = columns.take_along_dim(self.antennas.unsqueeze(-1), -2)
        return picked * factors.to(columns.real.dtype)

    def scattered(self, columns: Tensor) -> Tensor:
        """The inverse of `gathered`."""
        scaled = columns * self.scales.unsqueeze(-1).to(columns.dtype)
        whole = scaled.new_zeros(*self.marked.shape, columns.shape[-1])
        return whole.scatter_add(-2, self.antennas.unsqueeze(-1).expand_as(scaled), scaled)


def cluster_links(
    channels: Tensor, shares: Tensor, present: Tensor, clusters: Clusters, mask: Tensor
) -> tuple[Tensor, Tensor, Joint]:
    """The links `[*batch, K, C, Nr, n]` of the clusters, and their antennas `[*batch, C, n]`.

    Args:
        channels: `[*batch, K, tx, Nr, Nt]`.
        shares: `[*batch, tx, Nt or 1]`, each antenna's budget over the largest.
        present: `[tx, Nt]`, which antennas are no padding.
    """
    *batch, users, _, _, nt = channels.shape
    sites, serving = clusters.sites, list(clusters.serving)
    antennas = (nt * sites.unsqueeze(-1) + torch.arange(nt, device=sites.device)).flatten(-2)
    scales = (safe_sqrt(shares) * present).flatten(-2).unsqueeze(-2)
    scales = scales.take_along_dim(antennas, -1) * clusters.exists.repeat_interleave(nt, -1)
    joined = channels.transpose(-3, -2).flatten(-2).unsqueeze(-3)
    links = joined.take_along_dim(antennas[..., None, :, None, :], -1)
    marked = mask.to(sites.device).repeat_interleave(nt, -1).expand(*batch, users, -1)
    return (
        links * scales[..., None, :, None, :].to(links.dtype),
        antennas,
        Joint(antennas[..., serving, :], scales[..., serving, :], marked, present.flatten()),
    )
