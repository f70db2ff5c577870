"""Joint transmission. The transmitters that serve a user become one, with all their antennas."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia.linalg import safe_sqrt
from torchia.problem.arguments import as_tensor, broadcast, require_entries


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


class Clusters(NamedTuple):
    """The distinct rows of a mask, padded to the longest.

    Attributes:
        serving: each user's cluster.
        sites: `[*batch, C, width]`, the transmitters of each.
        exists: likewise, whether that place is no padding.
    """

    serving: tuple[int, ...]
    sites: Tensor
    exists: Tensor

    @classmethod
    def of(cls, mask: Tensor, batch: torch.Size, device: torch.device) -> "Clusters":
        marks, numbers = np.asarray(mask.tolist(), bool).reshape(mask.shape), dict[bytes, int]()
        rows = (marks[..., k, :].tobytes() for k in range(marks.shape[-2]))
        serving = tuple(numbers.setdefault(row, len(numbers)) for row in rows)
        marks = marks[..., [serving.index(c) for c in range(len(numbers))], :]
        sites = np.argsort(~marks, -1, "stable")[..., : marks.sum(-1).max(initial=1)]
        parts = (sites, np.take_along_axis(marks, sites, -1))
        return cls(serving, *(torch.tensor(x, device=device).expand(*batch, -1, -1) for x in parts))


class Joint(NamedTuple):
    """Where each user's antennas lie among those of all transmitters.

    Attributes:
        antennas: `[*batch, K, n]`, from 0 to below `total`.
        scales: `[*batch, K, n]`: of the amplitudes, which makes the budgets alike. 0 for padding.
        marked: `[*batch, K, total]`, the antennas that may carry its streams.
    """

    antennas: Tensor
    scales: Tensor
    marked: Tensor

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


def pooled(
    channels: Tensor, shares: Tensor, present: Tensor, clusters: Clusters, mask: Tensor
) -> tuple[Tensor, Tensor, Joint]:
    """The links `[*batch, K, C, Nr, n]` of the clusters, and their antennas `[*batch, C, n]`.

    Args:
        channels: `[*batch, K, tx, Nr, Nt]`.
        shares: `[*batch, tx]`, each budget over the largest.
        present: `[tx, Nt]`, which antennas are no padding.
    """
    *batch, users, _, _, nt = channels.shape
    sites, serving = clusters.sites, list(clusters.serving)
    antennas = (nt * sites.unsqueeze(-1) + torch.arange(nt, device=sites.device)).flatten(-2)
    scales = (safe_sqrt(shares).unsqueeze(-1) * present).flatten(-2).unsqueeze(-2)
    scales = scales.take_along_dim(antennas, -1) * clusters.exists.repeat_interleave(nt, -1)
    joined = channels.transpose(-3, -2).flatten(-2).unsqueeze(-3)
    links = joined.take_along_dim(antennas[..., None, :, None, :], -1)
    marked = mask.to(sites.device).repeat_interleave(nt, -1).expand(*batch, users, -1)
    return (
        links * scales[..., None, :, None, :].to(links.dtype),
        antennas,
        Joint(antennas[..., serving, :], scales[..., serving, :], marked),
    )
