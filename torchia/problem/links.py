"""How the channel acts: what users receive, and what transmitters must solve for given receivers.

Algorithms ask a link model for these, so that another kind of channel needs only another model.
Throughout, `links` are `H` `[B, K, L, Nr, Nt]` and `beamformers` are `W` `[B, K, Nt, d]`, both
stacked if there are blocks. What belongs to a receiver is then `[B, S, K, ...]`, for each of `S`
subcarriers, where on a flat channel it is `[B, K, ...]`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2, gram
from torchia.problem.blocks import Blocks
from torchia.problem.topology import Topology


class _Fields(NamedTuple):
    variances: Tensor | None = None
    blocks: Blocks | None = None
    unpacked_links: Tensor | None = None


class ExactLinks(_Fields):
    """Flat channels that are known exactly: `y_k = sum_j H_kj W_j s_j + n_k`.

    It is also the base of the other models, which fill in these fields.

    Attributes:
        variances: `e` `[B, K, L, S, Nt]` in float64, of each entry's error. The last two axes have
            length 1 where it is the same along them.
        blocks: of subcarriers.
        unpacked_links: `BlockLinks.subcarrier_links`, if they are kept for the fused layers.
    """

    __slots__ = ()

    @property
    def is_simplest(self) -> bool:
        """Whether it has neither errors nor blocks."""
        return self.variances is None and self.blocks is None

    def selected(self, select: Callable[[Tensor], Tensor]) -> Any:
        """With `select` applied to its tensors, such as to take some networks of a batch."""
        variances = None if self.variances is None else select(self.variances)
        return self._replace(variances=variances, unpacked_links=None)

    def for_fused_layers(self, links: Tensor) -> Any:
        """With whatever those layers would otherwise derive from `links` at each call."""
        return self

    def with_scaled_errors(self, scales: Tensor) -> Any:
        """With the variances of each user's links multiplied by its setting in `scales`."""
        if self.variances is None:
            return self
        scales = scales.unsqueeze(1) if self.blocks is None else self.spread(scales)
        return self._replace(variances=self.variances * scales.mT[:, :, None, :, None])

    def mean(self, values: Tensor) -> Tensor:
        """Of the receivers' `values` over the subcarriers, `[B, K, ...]`."""
        return values

    def on_subcarriers(self, values: Tensor) -> Tensor:
        """`[B, ...]`, made to broadcast with what belongs to the receivers."""
        return values

    def block_means(self, values: Tensor) -> Tensor:
        """Of the receivers' `values`, as the users' settings: `[B, K, ...]` or `[B, F, K, ...]`."""
        return values

    def spread(self, settings: Tensor) -> Tensor:
        """The users' `settings` `[B, K]` or `[B, F, K]`, made to broadcast with the receivers."""
        return settings

    def gains(self, links: Tensor) -> Tensor:
        """`|H_kl|_F^2` `[B, K, L]`, or its mean over each block `[B, F, K, L]`, in float64."""
        return abs2(links).sum((-2, -1)).double()

    def mean_variances(self) -> Tensor | None:
        """Over each link's entries; it broadcasts with `gains`."""
        return None if self.variances is None else self.variances.mean((3, 4))

    def arrivals(self, links: Tensor, topology: Topology | None, beamformers: Tensor) -> Tensor:
        """`(H_kj W_j)^T` `[B, K, K, d, Nr]`.

        Without a `topology` the users are pairs, and `B` stands for any batch axes.
        """
        if topology is None:
            return torch.einsum("...klrt,...ltd->...kldr", links, beamformers)
        by_cell = torch.einsum("bklrt,blutd->bkludr", links, topology.grouped(beamformers, 1))
        return topology.ungrouped(by_cell, 2)

    def error_powers(self, topology: Any, beamformers: Tensor) -> Tensor | None:
        """`e_kj |W_j|^2` `[B, K, K]`: what each antenna of user `k` gets through the error."""
        return None

    def received(
        self, links: Tensor, topology: Topology | None, beamformers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The signal and the interference of a `Reception`."""
        arrivals = self.arrivals(links, topology, beamformers)
        others = arrivals.to(torch.complex128, copy=True, memory_format=torch.contiguous_format)
        direct_links(others).zero_()
        interference = gram(others.flatten(-3, -2).mT)
        if (errors := self.error_powers(topology, beamformers)) is not None:
            identity = torch.eye(interference.shape[-1], device=links.device)
            interference = interference + errors.sum(-1)[..., None, None] * identity
        return direct_links(arrivals).mT, interference

    def leakage(
        self, links: Tensor, topology: Topology, filters: Tensor, beamformers: Tensor
    ) -> Tensor:
        """`[B, K, K]`: the mean power of user `j` that disturbs user `k` behind its `filters`."""
        passed = abs2(self.arrivals(links, topology, beamformers) @ filters.conj().unsqueeze(-3))
        passed = passed.sum((-2, -1)) * (1 - torch.eye(links.shape[1], device=links.device))
        if (errors := self.error_powers(topology, beamformers)) is not None:
            passed = passed + errors * abs2(filters).sum((-2, -1)).unsqueeze(-1)
        return self.mean(passed)

    def filtered(self, links: Tensor, filters: Tensor) -> Tensor:
        """The rows of `R_k^H H_kl` `[B, L, K d, Nt]`, for complex128 `R` `[B, K, Nr, d]`."""
        wide = links.to(torch.complex128)
        return torch.einsum("bklrt,bkrd->blkdt", wide, filters.conj()).flatten(2, 3)

    def error_costs(self, filters: Tensor) -> Tensor | None:
        """`e_kl |R_k|^2` `[B, K, L, Nt]`: an antenna's leakage per power, through the error."""
        return None

    def normal_equations(
        self, links: Tensor, topology: Topology, filters: Tensor, targets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of `min sum_j |R_j^H H_jl W_k - [j = k] C_k|^2`, for `targets` `C` `[B, K, d, d]`.

        Returns:
            For each of `F` blocks, `sum_j H_jl^H R_j R_j^H H_jl` `[B, L, F, Nt, Nt]` and
            `H_kl^H R_k C_k` `[B, K, F, Nt, d]`. A flat channel is one block.
        """
        wide = links.to(torch.complex128)
        reverse = torch.einsum("bklrt,bkrd->bkltd", wide, filters.conj()).conj()  # `H_kl^H R_k`
        covariance = gram(reverse.permute(0, 2, 3, 1, 4).flatten(-2))
        if (costs := self.error_costs(filters)) is not None:
            covariance = loaded(covariance, costs.sum(1))
        return covariance.unsqueeze(2), (topology.direct(reverse) @ targets).unsqueeze(2)


class EstimatedLinks(ExactLinks):
    """Flat channels `H + E`, where `H` is known and the entries of `E` are independent.

    What arrives through `E` counts as noise, which gives a lower bound on the mean rate.
    """

    __slots__ = ()
    variances: Tensor

    def error_powers(self, topology: Any, beamformers: Tensor) -> Tensor:
        return _error_powers(self.variances, topology, beamformers.unsqueeze(1)).squeeze(1)

    def error_costs(self, filters: Tensor) -> Tensor:
        return self.variances.squeeze(3) * abs2(filters).sum((-2, -1))[..., None, None]


class BlockLinks(ExactLinks):
    """Subcarriers whose blocks share beamformers, with or without errors. Rates are their means."""

    __slots__ = ()
    blocks: Blocks

    def mean(self, values: Tensor) -> Tensor:
        return values.mean(1)

    def on_subcarriers(self, values: Tensor) -> Tensor:
        return values.unsqueeze(1)

    def block_means(self, values: Tensor) -> Tensor:
        lengths = self.blocks.lengths(values).view(-1, *[1] * (values.ndim - 2))
        return self.blocks.grouped(values, 1).sum(2) / lengths

    def spread(self, settings: Tensor) -> Tensor:
        return settings.unsqueeze(1) if settings.ndim == 2 else self.blocks.repeated(settings, 1)

    def gains(self, links: Tensor) -> Tensor:
        sums = abs2(self.blocks.split_links(links)).sum((3, 4, 5)).double()
        return (sums / self.blocks.shares(sums)).movedim(-1, 1)

    def mean_variances(self) -> Tensor | None:
        if self.variances is None:
            return None
        variances = self.variances.mean(-1).movedim(3, 1)
        return variances if variances.shape[1] == 1 else self.block_means(variances)

    def for_fused_layers(self, links: Tensor) -> "BlockLinks":
        return self._replace(unpacked_links=self.subcarrier_links(links))

    def subcarrier_links(self, links: Tensor) -> Tensor:
        """`H_s / sqrt(p_f)` `[B F, n, K, L, Nr, Nt]`, which acts on `Blocks.parts` as they are."""
        if self.unpacked_links is not None:
            return self.unpacked_links
        scales = (self.blocks.subcarriers / self.blocks.shares(links)).sqrt()
        scaled = self.blocks.split_links(links) * scales
        return scaled.permute(0, 6, 4, 1, 2, 3, 5).contiguous().flatten(0, 1)

    def subcarrier_variances(self) -> Tensor | None:
        """`[B F, n, K, L, Nt or 1]`, scaled to go with `subcarrier_links`."""
        if self.variances is None:
            return None
        blocks, variances = self.blocks, self.variances.movedim(3, 1)
        variances = variances.expand(-1, blocks.subcarriers, -1, -1, -1)
        shares = blocks.shares(variances).view(-1, 1, 1, 1, 1)
        return (blocks.grouped(variances, 1) / shares).flatten(0, 1)

    def arrivals(self, links: Tensor, topology: Any, beamformers: Tensor) -> Tensor:
        blocks = self.blocks
        sent = topology.grouped(blocks.split(beamformers) * blocks.subcarriers**0.5, 2)
        by_cell = torch.einsum("bklritf,bflutd->bfikludr", blocks.split_links(links), sent)
        return topology.ungrouped(blocks.ungrouped(by_cell, 1), 3)

    def error_powers(self, topology: Any, beamformers: Tensor) -> Tensor | None:
        if self.variances is None:
            return None
        sent = self.blocks.repeated(self.blocks.split(beamformers), 1)
        return _error_powers(self.variances, topology, sent)

    def filtered(self, links: Tensor, filters: Tensor) -> Tensor:
        """`[B, K, L, F, n d, Nt]`: all rows of a block, scaled for the stacked beamformers."""
        by_block = self.blocks.grouped(filters.conj(), 1)
        by_block = by_block * self.blocks.shares(filters).rsqrt().view(-1, 1, 1, 1, 1)
        wide = self.blocks.split_links(links.to(torch.complex128))
        return torch.einsum("bklritf,bfikrd->bklfidt", wide, by_block).flatten(4, 5)

    def by_rows(self, values: Tensor) -> Tensor:
        """From `[B, S, K, d, ...]` to `[B, K, F, n d, ...]`, as the rows of `filtered`."""
        return self.blocks.grouped(values, 1).movedim(3, 1).flatten(3, 4)

    def error_costs(self, filters: Tensor) -> Tensor | None:
        """`[B, K, L, F, Nt]`, as means over each block."""
        if self.variances is None:
            return None
        costs = self.variances * abs2(filters).sum((-2, -1)).mT[:, :, None, :, None]
        return self.blocks.grouped(costs, 3).sum(4) / self.blocks.lengths(costs).unsqueeze(-1)

    def wanted(self, topology: Topology, filtered: Tensor, targets: Tensor) -> Tensor:
        """The right-hand sides of `normal_equations`."""
        return topology.direct(filtered).mH @ self.by_rows(targets) * self.blocks.subcarriers**-0.5

    def normal_equations(
        self, links: Tensor, topology: Topology, filters: Tensor, targets: Tensor
    ) -> tuple[Tensor, Tensor]:
        filtered = self.filtered(links, filters)
        covariance = gram(filtered.movedim(1, 3).flatten(3, 4).mH)
        if (costs := self.error_costs(filters)) is not None:
            covariance = loaded(covariance, costs.sum(1))
        return covariance, self.wanted(topology, filtered, targets)


EXACT = ExactLinks()


def link_model_for(variances: Tensor | None, blocks: Blocks | None) -> ExactLinks:
    """The simplest one that describes the channel."""
    if blocks is not None and blocks.subcarriers > 1:
        return BlockLinks(variances, blocks)
    return EXACT if variances is None else EstimatedLinks(variances)


def by_link(variances: Tensor | None) -> Tensor | None:
    """`[B, K, L]` for a fused layer, of a flat channel's, unless they differ by antenna."""
    return None if variances is None or variances.shape[-1] > 1 else variances.flatten(2)


def of_link_variances(variances: Tensor | None) -> ExactLinks:
    """The link model that `by_link` has taken these from."""
    return link_model_for(None if variances is None else variances[..., None, None], None)


def _error_powers(variances: Tensor, topology: Topology, beamformers: Tensor) -> Tensor:
    """`[B, S, K, K]`, for beamformers `[B, S, K, Nt, d]`."""
    powers = abs2(beamformers).sum(-1).double()
    powers = powers.sum(-1, True) if variances.shape[-1] == 1 else powers
    by_cell = torch.einsum("bklst,bslut->bsklu", variances, topology.grouped(powers, 2))
    return topology.ungrouped(by_cell, 3)


def loaded(covariance: Tensor, loading: Tensor) -> Tensor:
    """Add `loading` `[..., n or 1]` to the diagonal of `[..., n, n]`."""
    return covariance + loading.expand(covariance.shape[:-1]).diag_embed()


def direct_links(channels: Tensor) -> Tensor:
    """`H_kk` `[..., K, Nr, Nt]` of `[..., K, K, Nr, Nt]`."""
    return channels.diagonal(dim1=-4, dim2=-3).movedim(-1, -3)


def reverse_links(channels: Tensor) -> Tensor:
    """The reciprocal network, whose link from `l` to `k` is `H_lk^H`."""
    return channels.transpose(-4, -3).mH
