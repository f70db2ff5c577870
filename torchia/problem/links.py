"""How the channel acts: what users receive, and what transmitters must solve for given receivers.

Algorithms ask a link model for these, so that another kind of channel needs only another model.
Throughout, `links` are `H` `[B, K, L, Nr, Nt]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import gram
from torchia.problem.topology import Topology


class ExactLinks(NamedTuple):
    """Flat channels that are known exactly: `y_k = sum_j H_kj W_j s_j + n_k`."""

    def selected(self, select: Callable[[Tensor], Tensor]) -> "ExactLinks":
        """For the networks that `select` takes of a batch."""
        return self

    def received(
        self, links: Tensor, topology: Topology | None, beamformers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The signal and the interference of a `Reception`, for beamformers `[B, K, Nt, d]`.

        Without a `topology` the users are pairs, and `B` stands for any batch axes.
        """
        if topology is None:
            arrivals = torch.einsum("...klrt,...ltd->...kldr", links, beamformers)
        else:
            by_cell = torch.einsum("bklrt,blutd->bkludr", links, topology.grouped(beamformers, 1))
            arrivals = topology.ungrouped(by_cell, 2)
        others = arrivals.to(torch.complex128, copy=True, memory_format=torch.contiguous_format)
        direct_links(others).zero_()
        return direct_links(arrivals).mT, gram(others.flatten(-3, -2).mT)

    def filtered(self, links: Tensor, filters: Tensor) -> Tensor:
        """The rows of `R_k^H H_kl` `[B, L, K d, Nt]`, for complex128 `R` `[B, K, Nr, d]`."""
        wide = links.to(torch.complex128)
        return torch.einsum("bklrt,bkrd->blkdt", wide, filters.conj()).flatten(2, 3)

    def normal_equations(
        self, links: Tensor, topology: Topology, filters: Tensor, targets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of `min sum_j |R_j^H H_jl W_k - [j = k] C_k|^2`, for `targets` `C` `[B, K, d, d]`.

        Returns:
            `sum_j H_jl^H R_j R_j^H H_jl` `[B, L, Nt, Nt]`, and `H_kl^H R_k C_k` `[B, K, Nt, d]`.
        """
        wide = links.to(torch.complex128)
        reverse = torch.einsum("bklrt,bkrd->bkltd", wide, filters.conj()).conj()  # `H_kl^H R_k`
        return gram(reverse.permute(0, 2, 3, 1, 4).flatten(-2)), topology.direct(reverse) @ targets


EXACT = ExactLinks()


def direct_links(channels: Tensor) -> Tensor:
    """`H_kk` `[..., K, Nr, Nt]` of `[..., K, K, Nr, Nt]`."""
    return channels.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)


def reverse_links(channels: Tensor) -> Tensor:
    """The reciprocal network, whose link from `l` to `k` is `H_lk^H`."""
    return channels.transpose(-4, -3).mH
