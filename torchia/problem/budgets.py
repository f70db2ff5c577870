"""Budgets that cut across a transmitter: one per antenna, or per member of a joint transmission."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2
from torchia.problem.topology import Topology


class Budgets(NamedTuple):
    """Which budget each antenna of a normalised network draws on.

    Transmitters that send jointly count as one, so two transmitters may share a budget. Power 1 is
    what the largest of them has in all.

    Attributes:
        owners: `[B, L, Nt]`, from 0 to below `number`.
        parts: every budget is `1 / parts`.
    """

    owners: Tensor
    number: int
    parts: int

    @classmethod
    def per_transmitter(cls, links: Tensor) -> "Budgets":
        """The usual ones, for `links` `[B, K, L, Nr, Nt]`."""
        batch, _, cells, _, nt = links.shape
        index = torch.arange(cells, device=links.device).unsqueeze(-1)
        return cls(index.expand(batch, -1, nt), cells, 1)

    @property
    def members(self) -> Tensor:
        """`[B, L, Nt, number]`: `owners`, as zeros and ones in float64."""
        numbers = torch.arange(self.number, device=self.owners.device)
        return (self.owners.unsqueeze(-1) == numbers).double()

    def loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """The share `[B, number]` of each budget that `beamformers` `[B, K, Nt, d]` spend."""
        by_antenna = topology.grouped(abs2(beamformers).sum(-1).double(), 1).sum(2)
        return self.parts * torch.einsum("blt,bltg->bg", by_antenna, self.members)

    def of_antennas(self, values: Tensor) -> Tensor:
        """`[B, L, Nt]`, from `values` `[B, number]`."""
        return values.gather(1, self.owners.flatten(1)).view_as(self.owners)

    def by_antenna(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """`[B, K, Nt]`: the load of the budget that each of a user's antennas draws on."""
        return topology.per_user(self.of_antennas(self.loads(beamformers, topology)), 1)

    def fullest(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """`[B, K]`: the largest load among the budgets that each user draws on."""
        return (self.by_antenna(beamformers, topology) * (beamformers != 0).any(-1)).amax(-1)

    def kept(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """Scale users down until every budget holds. Scaling antennas would spoil their nulls."""
        scales = self.fullest(beamformers, topology).clamp_min(1).rsqrt()
        return beamformers * scales[..., None, None].to(beamformers.dtype)
