"""The surrogate of `rate_model.py` for blocks of subcarriers, where it is a mean over them.

A block has far more filtered rows than antennas, so this works with their covariances instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2, loaded_factor, solve, whiten
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.budgets import AntennaBudgets
from torchia.problem.links import loaded
from torchia.problem.topology import Topology


class BlockRateModel(NamedTuple):
    """`r_k = c_k + sum_f [2 Re tr(B_kf^H W_kf) - sum_j tr(W_jf^H A_kjf W_jf)]` nats.

    `W_jf` are user `j`'s rows for block `f` of the stacked beamformers.

    Attributes:
        cross: `[B, K, L, F, Nt, Nt]`, `A_kj` for the other users `j` of each transmitter.
        own: `[B, K, F, Nt, Nt]`, `A_kk`.
        wanted: `[B, K, F, Nt, d]`, the `B_kf`.
        offsets, ridges: as for `RateModel`.
    """

    cross: Tensor
    own: Tensor
    wanted: Tensor
    offsets: Tensor
    topology: Topology
    budgets: AntennaBudgets
    ridges: Tensor | float = 0.0

    @property
    def energies(self) -> Tensor:
        """`[B, L, K]`: the largest trace among the blocks."""
        return self.cross.diagonal(dim1=-2, dim2=-1).real.sum(-1).amax(-1).mT

    def products(self, by_block: Tensor) -> Tensor:
        """`A_kjf W_jf` `[B, j, F, k, Nt, d]`, for `W` `[B, K, F, Nt, d]`."""
        sent = self.topology.grouped(by_block, 1)
        cross = torch.einsum("bklfmn,blufnd->blufkmd", self.cross, sent)
        own = (self.own @ by_block).unsqueeze(3)
        return own.where(_is_own(by_block), self.topology.ungrouped(cross, 1))

    def leakage(self, beamformers: Tensor) -> Tensor:
        """`sum_f tr(W_jf^H A_kjf W_jf)` `[B, K, K]`."""
        by_block = beamformers.unflatten(-2, (-1, self.own.shape[2])).transpose(2, 3)
        return _inner(by_block.unsqueeze(3), self.products(by_block)).mT.clamp_min(0)

    def regularized(self, multipliers: Tensor) -> "BlockRateModel":
        costs = self.energies @ multipliers[:, : self.offsets.shape[1], None]
        return self._replace(ridges=costs / DYNAMIC_RANGE[torch.complex128])

    def maximum(self, multipliers: Tensor) -> "BlockMaximum":
        return BlockMaximum(self, multipliers)


class BlockMaximum:
    """As `LagrangianMaximum`: `W_jf = (sum_k a_k A_kjf + diag(mu))^-1 a_j B_jf`."""

    def __init__(self, model: BlockRateModel, multipliers: Tensor) -> None:
        self.model, self.multipliers = model, multipliers
        topology, budgets, (users, blocks) = model.topology, model.budgets, model.own.shape[1:3]
        a, mu = multipliers[:, :users], multipliers[:, users:]
        others = a.unsqueeze(1) * (1 - torch.eye(users, device=a.device))
        others, own = topology.grouped(others.to(model.cross.dtype), 1), a[..., None, None, None]
        cross = topology.ungrouped(torch.einsum("bluk,bklfmn->blufmn", others, model.cross), 1)
        loading = budgets.loading(mu)[..., ::blocks] + model.ridges
        system = loaded(cross + own * model.own, topology.per_user(loading, 1).unsqueeze(2))
        self.factor = loaded_factor(system, 0.0)
        self.by_block = W = solve(self.factor, own * model.wanted)
        self.beamformers, self.products = W.transpose(2, 3).flatten(2, 3), model.products(W)

        useful = 2 * (model.wanted.conj() * W).real.sum((2, 3, 4))
        rates = model.offsets + useful - _inner(W.unsqueeze(3), self.products).sum(1)
        slacks = 1 - budgets.loads(self.beamformers, topology)
        self.terms = multipliers * torch.cat([rates, slacks], -1)
        spent = topology.grouped(abs2(self.beamformers).sum((-2, -1)), 1).sum(-1, True)
        self.value = self.terms.sum(-1, True) - (model.ridges * spent).sum(1)

    def curvature(self) -> Tensor:
        """`2 Re tr(G_i^H M^-1 G_j)`, for each term's gradient `G` by `W` and the system `M`."""
        model, W, budgets = self.model, self.by_block, self.model.budgets
        members = budgets.selected(lambda x: x[..., :: W.shape[2]]).members
        members = model.topology.per_user(members, 1).mT[:, :, None, :, :, None]
        by_rates = model.wanted.unsqueeze(3) * _is_own(W) - self.products
        gradients = torch.cat([by_rates, -budgets.parts * members * W.unsqueeze(3)], 3)
        gradients = (gradients * self.multipliers[:, None, None, :, None, None]).movedim(3, -1)
        whitened = whiten(self.factor, gradients.flatten(-2)).reshape_as(gradients).flatten(1, 4)
        return 2 * (whitened.mH @ whitened).real


def _is_own(by_block: Tensor) -> Tensor:
    """Where `j = k` in `BlockRateModel.products`."""
    identity = torch.eye(by_block.shape[1], dtype=torch.bool, device=by_block.device)
    return identity[:, None, :, None, None]


def _inner(beamformers: Tensor, products: Tensor) -> Tensor:
    return (beamformers.conj() * products).real.sum((2, 4, 5))
