"""A concave surrogate of the users' rates, and the beamformers that maximise its Lagrangian."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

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
        error_costs: `[B, K, L, Nt]`. Each rate also loses that, times each antenna's power.
        ridges: `[B, L, 1]`, a multiplier on each transmitter's power besides its budgets' own.
    """

    filtered_channels: Tensor
    targets: Tensor
    curvature_scales: Tensor
    offsets: Tensor
    topology: Topology
    budgets: AntennaBudgets
    error_costs: Tensor | None = None
    ridges: Tensor | float = 0.0

    @property
    def energies(self) -> Tensor:
        """`|R_k^H H_kl|^2` `[B, L, K]`."""
        by_user = abs2(self.filtered_channels).unflatten(2, self.curvature_scales.shape[1:])
        return by_user.sum((-2, -1))

    def leakage(self, beamformers: Tensor) -> Tensor:
        """`|Z_kj|^2` `[B, K, K]`."""
        sent = self.topology.grouped(beamformers, 1)
        passed = torch.einsum("blst,blute->bluse", self.filtered_channels, sent)
        powers = abs2(self.topology.ungrouped(passed, 1))
        return powers.unflatten(2, self.curvature_scales.shape[1:]).sum((-2, -1)).mT

    def maximum(self, multipliers: Tensor) -> "LagrangianMaximum":
        return LagrangianMaximum(self, multipliers)

    def regularized(self, multipliers: Tensor) -> "RateModel":
        """With the least ridges that rounding cannot hide, since `R^H H` may lack full rank."""
        costs = self.energies @ multipliers[:, : self.offsets.shape[1], None]
        return self._replace(ridges=costs / DYNAMIC_RANGE[torch.complex128])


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
        loading = budgets.loading(mu) + model.ridges
        if model.error_costs is not None:
            errors = a[..., None, None] * model.error_costs
            loading = loading + errors.sum(1)
            self.error_shares = errors.movedim(1, -1) / loading.unsqueeze(-1)  # [B, L, Nt, K]
        scales, self.loading, self.mu = loading.rsqrt(), loading, mu
        self.basis, self.is_complement = _basis(rows * scales.unsqueeze(-2))

        own = topology.direct(self.basis[..., :streams].unflatten(-1, (users, d)).movedim(3, 1))
        overlap = torch.einsum("blmr,blumd->blurd", self.basis.conj(), topology.grouped(own, 1))
        overlap = topology.ungrouped(overlap, 1)  # [B, K, rows, d]
        place = torch.eye(streams, overlap.shape[-2], device=a.device).unflatten(0, (users, d)).mT
        # A user's own columns of `P`, and of `I - P`.
        self.own_columns: Tensor = place - overlap if self.is_complement else overlap
        complement = overlap if self.is_complement else place - overlap

        # A curvature scale below 1 acts as a larger target.
        curvature_scales = model.curvature_scales.unsqueeze(-1)
        identity = torch.eye(d, device=a.device)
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
        if model.error_costs is not None:
            powers = topology.grouped(abs2(self.beamformers).sum(-1), 1).sum(2)
            rates = rates - (errors * powers.unsqueeze(1)).sum((-2, -1))
        self.terms = torch.cat([rates, mu * (1 - budgets.loads(self.beamformers, topology))], -1)
        spent = topology.grouped(abs2(self.beamformers).sum((-2, -1)), 1).sum(-1, True)
        self.value = self.terms.sum(-1, True) - (model.ridges * spent).sum(1)

    def curvature(self) -> Tensor:
        """`y_i y_j d^2 value / dy_i dy_j` `[B, K + G, K + G]`, for the multipliers `y`."""
        model, (users, d) = self.model, self.model.curvature_scales.shape[1:]
        owners, topology = self._owners(), model.topology
        residuals = topology.grouped(self.residuals, 1).movedim(2, 3).flatten(-2)
        # This is `owners^T Re(P * conj(residuals residuals^H)) owners`, in the cheaper order.
        if self.basis.shape[-2] * residuals.shape[-1] < residuals.shape[-2]:
            sums = _summed(self.basis.unsqueeze(-2) * residuals.mT.unsqueeze(-3), owners)
            shared = sums.flatten(1, 3).mT @ sums.flatten(1, 3)
            if self.is_complement:
                weighted = owners * abs2(residuals).sum(-1, True)
                shared = weighted.flatten(1, 2).mT @ owners.flatten(1, 2) - shared
        else:
            projector = gram(self.basis.mH)
            if self.is_complement:
                projector = torch.eye(projector.shape[-1], device=owners.device) - projector
            shared = (owners.mT @ (projector * gram(residuals).conj()).real @ owners).sum(1)

        # The curvature scales add a term with the rank of a user's streams.
        products = self.own_columns.mH.unsqueeze(-2) * self.residuals.mT.unsqueeze(-3)
        parts = _summed(topology.grouped(products, 1), owners)
        slopes = torch.complex(*parts.unbind(2)).unflatten(2, (-1, d, d))
        slopes = topology.ungrouped(slopes, 1)
        correction = self.target_gain * (1 - model.curvature_scales).unsqueeze(-2)
        corrected = (correction @ slopes.flatten(3)).view(len(slopes), users * d * d, -1)
        return 2 * (shared + (slopes.flatten(1, 3).mH @ corrected).real)

    def _owners(self) -> Tensor:
        """`[B, L, rows, K + G]`: how much of each row's weight is each multiplier's."""
        model, (users, d) = self.model, self.model.curvature_scales.shape[1:]
        prices = model.budgets.members * (model.budgets.parts * self.mu)[:, None, None]
        antennas = prices / self.loading.unsqueeze(-1)
        if model.error_costs is None:
            antennas = pad(antennas, (users, 0))
        else:  # the users' multipliers weight the antennas' rows too
            antennas = torch.cat([self.error_shares, antennas], -1)
        streams = torch.eye(users, antennas.shape[-1], dtype=antennas.dtype, device=antennas.device)
        streams = streams.repeat_interleave(d, 0).expand(*antennas.shape[:2], -1, -1)
        return torch.cat([streams, antennas], 2)


def _summed(values: Tensor, owners: Tensor) -> Tensor:
    """Complex `[B, L, ..., rows]`, summed by multiplier, as real parts `[B, L, 2, n, K + G]`."""
    parts = torch.stack([values.real, values.imag], 2)
    return (parts.flatten(2, -2) @ owners).unflatten(2, (2, -1))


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
