"""Blocks of subcarriers that share their beamformers, and how they are laid out inside a solver.

There are `S` subcarriers in `F` blocks of `n`, and block `f` holds the share `p_f` of them. The
budgets limit `sum_f p_f |W_f|^2`. So a solver stacks all `sqrt(p_f) W_f` into one tall matrix
`[K, Nt F, d]`, antenna by antenna. Budgets, masks and momentum then work as on a flat channel.

The links are stacked to match, as `[K, L, Nr n, Nt F]`. They are divided by `sqrt(S)`, which makes
a link's squared norm its mean gain over the subcarriers.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.problem.arguments import ArrayLike, broadcast, whole_number
from torchia.system.memory import require_memory


class Blocks(NamedTuple):
    """So many `subcarriers` in runs of `size`. The last run may be shorter."""

    subcarriers: int
    size: int

    @classmethod
    def of(cls, subcarriers_per_block: Any, channels: Tensor) -> "Blocks":
        size = whole_number("subcarriers_per_block", subcarriers_per_block, 1)
        if channels.ndim < 5 or not channels.shape[-5]:
            raise ValueError(
                "H must have a frequency axis for subcarriers_per_block, as in "
                f"[*batch, subcarriers, rx, tx, Nr, Nt], got shape {list(channels.shape)}"
            )
        return cls(int(channels.shape[-5]), min(size, int(channels.shape[-5])))

    @property
    def number(self) -> int:
        """`F`."""
        return -(-self.subcarriers // self.size)

    def lengths(self, like: Tensor) -> Tensor:
        """`[F]`: each block's subcarriers, as real numbers in the precision of `like`."""
        firsts = self.size * torch.arange(self.number, device=like.device)
        return (self.subcarriers - firsts).clamp_max(self.size).to(like.dtype.to_real())

    def shares(self, like: Tensor) -> Tensor:
        """`p` `[F]`."""
        return self.lengths(like) / self.subcarriers

    def grouped(self, values: Tensor, axis: int) -> Tensor:
        """Turn an `axis` over subcarriers into two, `[F, n]`, padded with zeros."""
        axis, missing = axis % values.ndim, self.number * self.size - self.subcarriers
        if missing:
            values = pad(values, (0, 0) * (values.ndim - axis - 1) + (0, missing))
        return values.unflatten(axis, (self.number, self.size))

    def ungrouped(self, values: Tensor, axis: int) -> Tensor:
        """The inverse of `grouped`, for an `axis` that counts from the front."""
        return values.flatten(axis, axis + 1).narrow(axis, 0, self.subcarriers)

    def repeated(self, values: Tensor, axis: int) -> Tensor:
        """Turn an `axis` over blocks into one over their subcarriers."""
        return values.repeat_interleave(self.size, axis).narrow(axis, 0, self.subcarriers)

    def stacked(self, beamformers: Tensor) -> Tensor:
        """From `[..., F, K, Nt, d]` to `[..., K, Nt F, d]`."""
        scaled = beamformers.movedim(-4, -2) * self.shares(beamformers).sqrt().unsqueeze(-1)
        return scaled.flatten(-3, -2)

    def split(self, stacked: Tensor) -> Tensor:
        """The inverse of `stacked`."""
        by_block = stacked.unflatten(-2, (-1, self.number))
        return (by_block * self.shares(stacked).rsqrt().unsqueeze(-1)).movedim(-2, -4)

    def parts(self, stacked: Tensor) -> Tensor:
        """A view `[..., K, F, Nt, d]` of stacked beamformers, which keeps their `sqrt(p_f)`."""
        return stacked.unflatten(-2, (-1, self.number)).transpose(-3, -2)

    def joined(self, parts: Tensor) -> Tensor:
        """The inverse of `parts`."""
        return parts.transpose(-3, -2).flatten(-3, -2)

    def stacked_links(self, channels: Tensor) -> Tensor:
        """From complex `[..., S, K, L, Nr, Nt]` to `[..., K, L, Nr n, Nt F]`."""
        size = 2 * channels.numel() * channels.itemsize
        require_memory("H, in blocks,", size, channels.device, "solve fewer networks at a time")
        links = self.grouped(channels, -5).movedim((-6, -5), (-1, -3))
        links = links.clone(memory_format=torch.contiguous_format).mul_(self.subcarriers**-0.5)
        return links.flatten(-2).flatten(-3, -2)

    def split_links(self, links: Tensor) -> Tensor:
        """A view `[..., Nr, n, Nt, F]` of stacked links, which are still divided by `sqrt(S)`."""
        return links.unflatten(-2, (-1, self.size)).unflatten(-1, (-1, self.number))

    def tall_links(self, links: Tensor) -> Tensor:
        """Of one link a user: `T` `[B, F, K, Nr n, Nt]`, with a block's mean `H^H H = T^H T`."""
        by_block = links.unflatten(-1, (-1, self.number)) * self.shares(links).rsqrt()
        return by_block.movedim(-1, 1)

    def by_block(
        self, name: str, filters: Tensor, batch: torch.Size, axis: str = "blocks"
    ) -> Tensor:
        """A caller's `filters` as `[*batch, F, K, n, d]`."""
        shape, axes = (*batch, self.number, *filters.shape[-3:]), f"[*batch, {axis}, K, n, d]"
        if 3 < filters.ndim < len(shape):  # a batch axis could be taken for frequency
            raise ValueError(
                f"{name} must have all axes of {axes} = {list(shape)}, got {list(filters.shape)}"
            )
        return broadcast(name, filters, shape, axes)

    def with_frequency(self, name: str, values: Tensor, batch: torch.Size, **axes: int) -> Tensor:
        """As `[*batch, S or 1, *axes]`. It has a frequency axis only if it has all the others."""
        names, sizes = ", ".join(axes), axes.values()
        if values.ndim <= len(batch) + len(axes):
            if values.ndim > len(axes) and values.shape[-len(axes) - 1] == self.subcarriers > 1:
                warnings.warn(
                    f"{name} of shape {list(values.shape)} is taken as [*batch, {names}], but "
                    f"also fits the subcarriers; give all axes of [*batch, subcarriers, {names}], "
                    "with length 1 where it is constant",
                    stacklevel=2,
                )
            flat = broadcast(name, values, (*batch, *sizes), f"[*batch, {names}]")
            return flat.unsqueeze(len(batch))
        shape = (*batch, self.subcarriers, *sizes)
        whole = broadcast(name, values, shape, f"[*batch, subcarriers, {names}]")
        return whole.narrow(len(batch), 0, values.shape[len(batch)])


def without_frequency(values: ArrayLike | None, ndim: int, batch: torch.Size) -> Any:
    """Drop a frequency axis of length 1 before an argument's own `ndim` axes."""
    shape = tuple(getattr(values, "shape", ()))
    given: Any = values
    has_it = len(shape) == len(batch) + 1 + ndim and shape[len(batch)] == 1
    return given.squeeze(len(batch)) if has_it else given
