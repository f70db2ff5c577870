"""What a solver's step works on: a chunk of normalised networks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.problem.budgets import PER_TRANSMITTER, AntennaBudgets, Budgets
from torchia.problem.demands import Demands
from torchia.problem.links import EXACT, ExactLinks
from torchia.problem.topology import Topology


class _Fields(NamedTuple):
    links: Tensor
    weights: Tensor | None
    topology: Topology
    basis: Tensor | None
    gain_range: tuple[float, float]
    budgets: Budgets
    link_model: ExactLinks
    demands: Demands | None
    receiver_of: tuple[int, ...]


class Problem(_Fields):
    """Networks with unit budgets and unit noise.

    Attributes:
        links: `[B, K, L, Nr, Nt]`, from each transmitter that has users to each user.
        weights: `[B, K]` with mean 1, or `None` for the plain sum rate.
        basis: `[B, L, antennas, Nt]` if `links` are in the coordinates of these columns.
        gain_range: no direct link's gain is below the first, and no link's above the second.
        budgets: by default one per transmitter.
        link_model: what the `links` mean; by default the exact channel.
        demands: least rates and the cost of power, for the solvers that have them.
        receiver_of: on an uplink, the index of each user's receiver. Its users' `links` are copies.
    """

    __slots__ = ()

    def __new__(
        cls,
        links: Tensor,
        weights: Tensor | None,
        topology: Topology,
        basis: Tensor | None = None,
        gain_range: tuple[float, float] = (0.0, math.inf),
        budgets: Budgets | None = None,
        link_model: ExactLinks = EXACT,
        demands: Demands | None = None,
        receiver_of: tuple[int, ...] = (),
    ) -> "Problem":
        budgets = PER_TRANSMITTER if budgets is None else budgets
        return super().__new__(
            cls,
            links,
            weights,
            topology,
            basis,
            gain_range,
            budgets,
            link_model,
            demands,
            receiver_of,
        )

    @property
    def channels(self) -> Tensor:
        """`[B, K, K, Nr, Nt]`; entry `k, l` goes from user `l`'s transmitter to user `k`.

        Where users share a transmitter, this makes a copy of its links for each of them.
        """
        return self.topology.per_user(self.links, 2)

    @property
    def direct_links(self) -> Tensor:
        """`[B, K, Nr, Nt]`: to each user from its own transmitter."""
        return self.topology.direct(self.links)

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.links, self.weights, self.link_model.variances

    @property
    def serving(self) -> tuple[int, ...]:
        """Each user's transmitter, as `links` numbers them."""
        return self.topology.serving

    @property
    def antenna_budgets(self) -> AntennaBudgets:
        """The budgets antenna by antenna, for methods that keep a multiplier for each."""
        return self.budgets.as_antenna_budgets(self.links)

    def loads(self, beamformers: Tensor) -> Tensor:
        """The share `[B, G]` of each budget that beamformers `[B, K, Nt, d]` spend."""
        return self.budgets.loads(beamformers, self.topology)

    def project(self, beamformers: Tensor) -> Tensor:
        """Scale users of `[B, K, Nt, d]` down until every budget holds, of whatever kind."""
        return self.budgets.project(beamformers, self.topology)

    def attenuated(self, amplitudes: Tensor) -> "Problem":
        """With each network's links, and their errors, divided by `amplitudes` `[B]`."""
        divisors = amplitudes.view(-1, 1, 1, 1, 1)
        link_model = self.link_model.selected(lambda x: x / divisors.square())
        return self._replace(links=self.links / divisors, link_model=link_model)

    def take(self, rows: Tensor) -> "Problem":
        """Those networks of the batch."""
        weights, basis = (None if x is None else x[rows] for x in (self.weights, self.basis))
        return self._replace(
            links=self.links[rows],
            weights=weights,
            basis=basis,
            budgets=self.budgets.selected(lambda x: x[rows]),
            link_model=self.link_model.selected(lambda x: x[rows]),
            demands=self.demands and self.demands.selected(lambda x: x[rows]),
        )


def weighted_sum(rates: Tensor, weights: Tensor | None) -> Tensor:
    return (rates if weights is None else rates * weights.to(rates.dtype)).sum(-1)


def weight_scale(weights: Tensor) -> Tensor:
    """The mean `[B, 1]` of `weights` `[B, K]`, or 1 where all are 0."""
    mean = weights.mean(-1, keepdim=True)
    return torch.where(mean > 0, mean, 1)
