"""What is sent and what is heard on the normalised network (unit budgets, unit noise)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import (
    abs2,
    gram,
    loaded_factor,
    log2_det,
    safe_sqrt,
    solve,
    unit_columns,
    whiten,
)


def direct_links(channels: Tensor) -> Tensor:
    """`H_kk` `[..., K, Nr, Nt]` of `[..., K, K, Nr, Nt]`."""
    return channels.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)


def reverse_links(channels: Tensor) -> Tensor:
    """The reciprocal network, whose link from `l` to `k` is `H_lk^H`."""
    return channels.transpose(-4, -3).mH


def scale_columns(vectors: Tensor, powers: Tensor) -> Tensor:
    """`V P^1/2`, for `V` `[..., n, d]` and the diagonal of `P` `[..., d]`."""
    return vectors * safe_sqrt(powers).unsqueeze(-2)


class Transmission(NamedTuple):
    """What the transmitters send: the state that a solver iterates on.

    Attributes:
        precoders: `[..., K, Nt, d]`, unit columns, zero where a stream is off.
        powers: `[..., K, d]`, shares of the budget.
        gates: `[..., K, d]`, 1 for a live stream and 0 for a dropped one.
    """

    precoders: Tensor
    powers: Tensor
    gates: Tensor

    @classmethod
    def of(cls, precoders: Tensor, powers: Tensor, gates: Tensor | None = None) -> "Transmission":
        """Switch off the streams that have no power."""
        live = powers > 0
        gates = live.to(powers.dtype) if gates is None else gates
        return cls(precoders * live.unsqueeze(-2), powers, gates)

    def take(self, rows: Tensor) -> "Transmission":
        return Transmission(*(field[rows] for field in self))

    def where(self, rows: Tensor, other: "Transmission") -> "Transmission":
        """This state in the `rows` of a mask `[B]`, and `other` in the rest."""
        return Transmission(
            *(
                torch.where(rows.view(-1, *[1] * (mine.ndim - 1)), mine, theirs)
                for mine, theirs in zip(self, other, strict=True)
            )
        )

    @property
    def beamformers(self) -> Tensor:
        return scale_columns(self.precoders, self.powers)


@dataclass(frozen=True, eq=False)
class Reception:
    """What the receivers hear of beamformers `W`.

    Attributes:
        signal: `[..., K, Nr, d]`, `S_k = H_kk W_k`.
        interference: `[..., K, Nr, Nr]`, `sum_{l != k} H_kl W_l W_l^H H_kl^H`, always complex128.
            With the noise it makes the paper's `Q_k = I + interference`.
    """

    signal: Tensor
    interference: Tensor

    @classmethod
    def of(cls, channels: Tensor, beamformers: Tensor) -> "Reception":
        """Send `beamformers` `[..., K, Nt, d]` through `channels` `[..., K, K, Nr, Nt]`."""
        arrivals = torch.einsum("...klrt,...ltd->...kldr", channels, beamformers)
        others = arrivals.to(torch.complex128, copy=True, memory_format=torch.contiguous_format)
        direct_links(others).zero_()
        return cls(direct_links(arrivals).mT, gram(others.flatten(-3, -2).mT))

    def take(self, rows: Tensor) -> "Reception":
        """Some rows of the batch, with whatever has been computed for them."""
        part = object.__new__(Reception)
        vars(part).update({name: values[rows] for name, values in vars(self).items()})
        return part

    @cached_property
    def _unwanted_factor(self) -> Tensor:
        return loaded_factor(self.interference)

    @cached_property
    def _total(self) -> Tensor:
        return self.interference + gram(self.signal)

    @cached_property
    def _total_factor(self) -> Tensor:
        return loaded_factor(self._total)

    @cached_property
    def _rates(self) -> Tensor:
        rates = log2_det(self._total_factor) - log2_det(self._unwanted_factor)
        return rates.clamp_min(0).to(self.signal.dtype.to_real())

    @property
    def powers(self) -> tuple[Tensor, Tensor]:
        """The total power `[..., K]` of the signal and of the interference, in float64."""
        interference = self.interference.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        return abs2(self.signal).sum((-2, -1)).double(), interference

    def rates(self) -> Tensor:
        """`log2 det(Q_k + S_k S_k^H) - log2 det(Q_k)`, `[..., K]`."""
        return self._rates

    def mmse_filters(self, loading: Tensor | None = None) -> Tensor:
        """`unit((Q_k + S_k S_k^H)^-1 S_k)`, as if the noise were `loading` `[..., K]`."""
        factor = self._total_factor if loading is None else loaded_factor(self._total, loading)
        return unit_columns(solve(factor, self.signal))

    def whiten(self, matrices: Tensor, loading: Tensor | None = None) -> Tensor:
        """`Q_k^-1/2 X_k` up to a rotation, as if the noise were `loading` `[..., K]`."""
        if loading is None:
            return whiten(self._unwanted_factor, matrices)
        return whiten(loaded_factor(self.interference, loading), matrices)
