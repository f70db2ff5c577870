"""A concave surrogate of the users' rates, and the beamformers that maximise its Lagrangian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2, gram, loaded_factor, safe_sqrt, whiten
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.budgets import AntennaBudgets
from torchia.problem.topology import Topology


class RateModel(NamedTuple):
    """`r_k = c_k + 2 Re tr(T_k^H Z_kk) - tr(Z_kk^H diag(h_k) Z_kk) - sum_{j != k} |Z_kj|^2` nats.

    `Z_kj = R_k^H H_kj W_j` is user `j`'s signal after user `k`'s receive filters `R_k`. With
    `h = 1` this is the lower bound that WMMSE maximises. All tensors are in double precision.

    Attributes:
        filtered_channels: `[B, L, K d, Nt]`, the rows of `R^H H` from each transmitter.
        targets: `T` `[B, K, d, d]`.
        curvature_scales: `h` `[B, K, d]`, positive.
        offsets: `c` `[B, K]`.
        ridges: `[B, L, 1]`, a multiplier on each transmitter's power besides its budgets' own.
    """

    filtered_channels: Tensor
    targets: Tensor
    curvature_scales: Tensor
    offsets: Tensor
    topology: Topology
    budgets: AntennaBudgets
    ridges: Tensor | float = 0.0

    def regularized(self, multipliers: Tensor) -> "RateModel":
        """With the least ridges that rounding cannot hide, since `R^H H` may lack full rank."""
        users, d = self.curvature_scales.shape[1:]
        energies = abs2(self.filtered_channels).unflatten(2, (users, d)).sum((-2, -1))
        least = energies @ multipliers[:, :users, None] / DYNAMIC_RANGE[torch.complex128]
        return self._replace(ridges=least)


class LagrangianMaximum:
    """The `W` that maximises `sum_k a_k r_k + sum_g mu_g (1 - load_g)`, for multipliers `(a, mu)`.

    That is a least-squares problem with a row per stream and a row per antenna, each weighted by
    its multiplier. So everything follows from the projector `P` onto the range of those rows.

    Attributes:
        beamformers: `[B, K, Nt, d]`.
        value: `[B, 1]`, that maximum, less what the ridges cost. It is the dual function, and
            convex in the multipliers.
        terms: `[B, K + G]`, each `a_k r_k` and each `mu_g (1 - load_g)`. They are the derivatives
            of `value` by the logarithms of the multipliers.
    """

    def __init__(self, model: RateModel, multipliers: Tensor) -> None:
        self.model, (users, d) = model, model.curvature_scales.shape[1:]
        topology, budgets, streams = model.topology, model.budgets, users * d
        a, mu = multipliers[:, :users], multipliers[:, users:]
        roots = safe_sqrt(a)[..., None, None]
        rows = model.filtered_channels * roots.expand(-1, -1, d, -1).flatten(1, 2).unsqueeze(1)
        antenna_multipliers = budgets.parts * budgets.of_antennas(mu)
        scales, self.shares = (
            (antenna_multipliers + model.ridges).rsqrt(),
            antenna_multipliers / (antenna_multipliers + model.ridges),
        )
        self.basis, self.is_complement = _basis(rows * scales.unsqueeze(-2))

        own = topology.direct(self.basis[..., :streams].unflatten(-1, (users, d)).movedim(3, 1))
        overlap = torch.einsum("blmr,blumd->blurd", self.basis.conj(), topology.grouped(own, 1))
        overlap = topology.ungrouped(overlap, 1)  # [B, K, rows, d]
        place = torch.eye(streams, overlap.shape[-2], device=a.device).unflatten(0, (users, d)).mT
        # A user's own columns of `P`, and of `I - P`.
        self.own_columns: Tensor = place - overlap if self.is_complement else overlap
        complement = overlap if self.is_complement else place - overlap

        # A curvature scale below 1 acts as a larger target.
        curvature_scales, identity = (
            model.curvature_scales.unsqueeze(-1),
            torch.eye(d, device=a.device),
        )
        self.target_gain = torch.linalg.inv_ex(
            curvature_scales * identity + (1 - curvature_scales) * _own(complement)
        ).inverse
        targets = self.target_gain @ (roots * model.targets)
        fitted, self.residuals = self.own_columns @ targets, complement @ targets
        self.beamformers = fitted[..., streams:, :] * topology.per_user(scales, 1).unsqueeze(-1)

        signal, others = _own(fitted), 1 - torch.eye(users, device=a.device)
        received = abs2(fitted[..., :streams, :]).unflatten(2, (users, d)).sum((-2, -1))
        useful = 2 * (roots * model.targets.conj() * signal).real - curvature_scales * abs2(signal)
        rates = a * model.offsets + useful.sum((-2, -1)) - (received * others).sum(1)
        self.terms = torch.cat([rates, mu * (1 - budgets.loads(self.beamformers, topology))], -1)
        spent = topology.grouped(abs2(self.beamformers).sum((-2, -1)), 1).sum(-1, True)
        self.value = self.terms.sum(-1, True) - (model.ridges * spent).sum(1)

    def curvature(self) -> Tensor:
        """`y_i y_j d^2 value / dy_i dy_j` `[B, K + G, K + G]`, for the multipliers `y`."""
        model, (users, d) = self.model, self.model.curvature_scales.shape[1:]
        members = model.budgets.members * self.shares.unsqueeze(-1)
        owners = (
            torch.eye(users, dtype=members.dtype, device=members.device)
            .unsqueeze(1)
            .expand(-1, d, -1)
            .flatten(0, 1)
        )
        owners = owners.expand(*members.shape[:2], -1, -1)

        def by_multiplier(values: Tensor, owners: Tensor, members: Tensor) -> Tensor:
            """Sum `[B, L or K, n, rows]` over the rows that each multiplier weights."""
            return torch.cat(
                [values[..., : users * d] @ owners, values[..., users * d :] @ members], -1
            )

        projector = gram(self.basis.mH)
        if self.is_complement:
            projector = torch.eye(projector.shape[-1], device=members.device) - projector
        residuals = model.topology.grouped(self.residuals, 1).movedim(2, 3).flatten(-2)
        shared = by_multiplier((projector * gram(residuals).conj()).real, owners, members)
        shared = by_multiplier(shared.mT, owners, members).sum(1)

        # The curvature scales add a term with the rank of a user's streams.
        products = self.own_columns.mH.unsqueeze(-2) * self.residuals.mT.unsqueeze(-3)
        sums = (model.topology.per_user(x, 1).to(products.dtype) for x in (owners, members))
        slopes = by_multiplier(products.flatten(2, 3), *sums).unflatten(2, (d, d))
        correction = self.target_gain * (1 - model.curvature_scales).unsqueeze(-2)
        own = torch.einsum("bksti,bksu,bkutj->bij", slopes.conj(), correction, slopes).real
        return 2 * (shared + own)


def _basis(rows: Tensor) -> tuple[Tensor, bool]:
    """Orthonormal rows that span the range of `[rows; I]`, or its complement if that is smaller."""
    streams, nt = rows.shape[-2:]
    identity = torch.eye(min(streams, nt), device=rows.device).expand(*rows.shape[:2], -1, -1)
    basis = torch.cat([rows.mH, identity] if nt <= streams else [identity, -rows], -1)
    short = rows.mH if nt <= streams else rows
    basis = whiten(loaded_factor(gram(short)), basis)
    # Slack budgets make some rows huge, and a Gram matrix then loses the others' digits.
    return whiten(loaded_factor(gram(basis), 0.0), basis), nt > streams


def _own(values: Tensor) -> Tensor:
    """Of `[B, K, rows, d]`, each user's rows for its own streams."""
    users, d = values.shape[1], values.shape[-1]
    blocks = values[:, :, : users * d].unflatten(2, (users, d))
    return blocks.diagonal(dim1=1, dim2=2).movedim(-1, 1)
