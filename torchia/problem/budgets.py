"""The power constraints of a normalised network, in three kinds with the same methods.

A budget's load is the share of it that is spent. Throughout, `beamformers` are `[B, K, Nt, d]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2
from torchia.problem.topology import Topology


class _Fields(NamedTuple):
    owners: Tensor
    number: int
    parts: int
    sites: Tensor | None = None
    site_shares: Tensor | None = None


class AntennaBudgets(_Fields):
    """Any grouping of the antennas into budgets: one each, or one per member of a cluster.

    A cluster of transmitters that send jointly is one of the `L` transmitters here. Clusters can
    overlap, and then draw on the same budget. Unequal budgets are scaled into the links.

    Attributes:
        owners: `[B, L, Nt]`, the budget that each antenna draws on, from 0 to below `number`.
        number: how many budgets there are, `G`.
        parts: how many budgets the largest cluster draws on. Each is `1 / parts`, so that they add
            up to 1 there.
    """

    __slots__ = ()

    @property
    def is_per_transmitter(self) -> bool:
        return False

    @property
    def members(self) -> Tensor:
        """`[B, L, Nt, G]`: `owners`, as zeros and ones in float64."""
        numbers = torch.arange(self.number, device=self.owners.device)
        return (self.owners.unsqueeze(-1) == numbers).double()

    def as_antenna_budgets(self, links: Tensor) -> "AntennaBudgets":
        return self

    def selected(self, select: Callable[[Tensor], Tensor]) -> "AntennaBudgets":
        """For the networks that `select` takes of a batch."""
        return self._replace(owners=select(self.owners))

    def with_parts(self, parts: int) -> "AntennaBudgets":
        return self._replace(parts=parts)

    @property
    def disjoint(self) -> "AntennaBudgets":
        """Only the budgets of the `owners`."""
        return self

    def loading(self, multipliers: Tensor) -> Tensor:
        """`[B, L, Nt]`: the price of each antenna's power, for the budgets' `[B, G]`."""
        return self.parts * self.of_antennas(multipliers)

    def loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """`[B, G]`."""
        by_antenna = topology.grouped(abs2(beamformers).sum(-1).double(), 1).sum(2)
        return self.parts * torch.einsum("blt,bltg->bg", by_antenna, self.members)

    def of_antennas(self, values: Tensor) -> Tensor:
        """Give each antenna `[B, L, Nt]` the value `[B, G]` of its budget."""
        return values.gather(1, self.owners.flatten(1)).view_as(self.owners)

    def antenna_loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """`[B, K, Nt]`: the load of the budget that each of a user's antennas draws on."""
        return topology.per_user(self.of_antennas(self.loads(beamformers, topology)), 1)

    def largest_loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """`[B, K]`: the largest load among the budgets that each user draws on."""
        return (self.antenna_loads(beamformers, topology) * (beamformers != 0).any(-1)).amax(-1)

    def project(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """Scale users down until every budget holds. Scaling antennas would spoil their nulls."""
        return _scaled_down(beamformers, self.largest_loads(beamformers, topology))


class NestedBudgets(AntennaBudgets):
    """A budget for each antenna, and one for each transmitter's antennas together.

    Attributes:
        sites: `[B, L, Nt]`, the index of the total budget of each antenna's transmitter.
        site_shares: `[B, L, Nt]`, the antenna's own limit divided by that total budget.
    """

    __slots__ = ()
    sites: Tensor
    site_shares: Tensor

    @property
    def members(self) -> Tensor:
        """`[B, L, Nt, G]`: `parts` times an entry is the load that an antenna's power causes."""
        numbers = torch.arange(self.number, device=self.owners.device)
        is_site = self.sites.unsqueeze(-1) == numbers
        return super().members + is_site * self.site_shares.unsqueeze(-1)

    def selected(self, select: Callable[[Tensor], Tensor]) -> "NestedBudgets":
        return self._replace(
            owners=select(self.owners),
            sites=select(self.sites),
            site_shares=select(self.site_shares),
        )

    @property
    def disjoint(self) -> AntennaBudgets:
        return AntennaBudgets(self.owners, self.number, self.parts)

    def _of_sites(self, values: Tensor) -> Tensor:
        return values.gather(1, self.sites.flatten(1)).view_as(self.sites)

    def loading(self, multipliers: Tensor) -> Tensor:
        by_site = self.parts * self.site_shares * self._of_sites(multipliers)
        return super().loading(multipliers) + by_site

    def antenna_loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        loads = self.loads(beamformers, topology)
        return topology.per_user(self.of_antennas(loads).maximum(self._of_sites(loads)), 1)


class TransmitterBudgets(NamedTuple):
    """The usual constraint: each transmitter has power 1 for all of its users together."""

    @property
    def is_per_transmitter(self) -> bool:
        return True

    def as_antenna_budgets(self, links: Tensor) -> AntennaBudgets:
        """The same budgets antenna by antenna, for `links` `[B, K, L, Nr, Nt]`."""
        batch, _, cells, _, nt = links.shape
        index = torch.arange(cells, device=links.device).unsqueeze(-1)
        return AntennaBudgets(index.expand(batch, -1, nt), cells, 1)

    def selected(self, select: Callable[[Tensor], Tensor]) -> "TransmitterBudgets":
        return self

    def loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        """`[B, L]`."""
        return topology.grouped(_user_powers(beamformers), 1).sum(-1)

    def largest_loads(self, beamformers: Tensor, topology: Topology) -> Tensor:
        return topology.per_transmitter(_user_powers(beamformers))

    def project(self, beamformers: Tensor, topology: Topology) -> Tensor:
        return _scaled_down(beamformers, self.largest_loads(beamformers, topology))


Budgets = TransmitterBudgets | AntennaBudgets
PER_TRANSMITTER = TransmitterBudgets()


def _user_powers(beamformers: Tensor) -> Tensor:
    return abs2(beamformers).sum(-1).double().sum(-1)


def _scaled_down(beamformers: Tensor, loads: Tensor) -> Tensor:
    return beamformers * loads.clamp_min(1).rsqrt()[..., None, None].to(beamformers.dtype)
