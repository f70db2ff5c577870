"""A concave model of the users' rates, and the beamformers that are best for given multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2, gram, loaded_factor, safe_sqrt, whiten
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.budgets import Budgets
from torchia.problem.topology import Topology


class RateModel(NamedTuple):
    """`r_k = c_k + 2 Re tr(T_k^H Z_kk) - tr(Z_kk^H diag(h_k) Z_kk) - sum_{j != k} |Z_kj|^2` nats.

    `Z_kj = R_k^H H_kj W_j` is what user `k`'s filters `R_k` pass of user `j`. With `h = 1` this is
    the bound that WMMSE maximises. All tensors are in double precision.

    Attributes:
        echoes: `[B, L, K d, Nt]`, the rows of `R^H H` from each transmitter.
        targets: `T` `[B, K, d, d]`.
        holds: `h` `[B, K, d]`, positive.
        offsets: `c` `[B, K]`.
        ridges: `[B, L, 1]`, a price on each transmitter's power besides that of its budgets.
    """

    echoes: Tensor
    targets: Tensor
    holds: Tensor
    offsets: Tensor
    topology: Topology
    budgets: Budgets
    ridges: Tensor | float = 0.0

    def steadied(self, multipliers: Tensor) -> "RateModel":
        """The echoes can be dependent, so no price may be below what rounding would lose."""
        users, d = self.holds.shape[1:]
        energies = abs2(self.echoes).unflatten(2, (users, d)).sum((-2, -1))
        least = energies @ multipliers[:, :users, None] / DYNAMIC_RANGE[self.echoes.dtype]
        return self._replace(ridges=least)

    @staticmethod
    def echoes_of(links: Tensor, filters: Tensor) -> Tensor:
        wide = links.to(torch.complex128)
        return torch.einsum("bklrt,bkrd->blkdt", wide, filters.conj()).flatten(2, 3)


class Response:
    """The `W` that maximises `sum_k a_k r_k + sum_g mu_g (1 - load_g)`, for `y = (a, mu)`.

    That is a least-squares problem with a row per stream and a row per antenna, each weighted by
    its multiplier. So everything follows from the projector `P` onto the range of those rows.

    Attributes:
        beamformers: `[B, K, Nt, d]`.
        value: `[B, 1]`, that maximum, less what the ridges cost. It is convex in `y`.
        terms: `[B, K + G]`, those of the two sums, which are the slopes of `value` by `log y`.
    """

    def __init__(self, model: RateModel, multipliers: Tensor) -> None:
        self.model, (users, d) = model, model.holds.shape[1:]
        topology, budgets, streams = model.topology, model.budgets, users * d
        a, mu = multipliers[:, :users], multipliers[:, users:]
        roots = safe_sqrt(a)[..., None, None]
        rows = model.echoes * roots.expand(-1, -1, d, -1).flatten(1, 2).unsqueeze(1)
        prices = budgets.parts * budgets.of_antennas(mu)
        scales, self.shares = (prices + model.ridges).rsqrt(), prices / (prices + model.ridges)
        self.basis, self.is_complement = _basis(rows * scales.unsqueeze(-2))

        own = topology.direct(self.basis[..., :streams].unflatten(-1, (users, d)).movedim(3, 1))
        overlap = torch.einsum("blmr,blumd->blurd", self.basis.conj(), topology.grouped(own, 1))
        overlap = topology.ungrouped(overlap, 1)  # [B, K, rows, d]
        place = torch.eye(streams, overlap.shape[-2], device=a.device).unflatten(0, (users, d)).mT
        # A user's own columns of `P`, and of `I - P`.
        self.passed: Tensor = place - overlap if self.is_complement else overlap
        left = overlap if self.is_complement else place - overlap

        # A hold below 1 acts as a larger target.
        holds, identity = model.holds.unsqueeze(-1), torch.eye(d, device=a.device)
        self.gain = torch.linalg.inv_ex(holds * identity + (1 - holds) * _own(left)).inverse
        targets = self.gain @ (roots * model.targets)
        fitted, self.residuals = self.passed @ targets, left @ targets
        self.beamformers = fitted[..., streams:, :] * topology.per_user(scales, 1).unsqueeze(-1)

        signal, others = _own(fitted), 1 - torch.eye(users, device=a.device)
        heard = abs2(fitted[..., :streams, :]).unflatten(2, (users, d)).sum((-2, -1))
        useful = 2 * (roots * model.targets.conj() * signal).real - holds * abs2(signal)
        rates = a * model.offsets + useful.sum((-2, -1)) - (heard * others).sum(1)
        self.terms = torch.cat([rates, mu * (1 - budgets.loads(self.beamformers, topology))], -1)
        spent = topology.grouped(abs2(self.beamformers).sum((-2, -1)), 1).sum(-1, True)
        self.value = self.terms.sum(-1, True) - (model.ridges * spent).sum(1)

    def curvature(self) -> Tensor:
        """`y_i y_j` times the second derivative of `value`, `[B, K + G, K + G]`."""
        model, (users, d) = self.model, self.model.holds.shape[1:]
        members = model.budgets.members * self.shares.unsqueeze(-1)
        owners = (
            torch.eye(users, dtype=members.dtype, device=members.device)
            .unsqueeze(1)
            .expand(-1, d, -1)
            .flatten(0, 1)
        )
        owners = owners.expand(*members.shape[:2], -1, -1)

        def by_multiplier(values: Tensor, owners: Tensor, members: Tensor) -> Tensor:
            """Sum `[B, L or K, n, rows]` over the rows of each."""
            return torch.cat(
                [values[..., : users * d] @ owners, values[..., users * d :] @ members], -1
            )

        projector = gram(self.basis.mH)
        if self.is_complement:
            projector = torch.eye(projector.shape[-1], device=members.device) - projector
        residuals = model.topology.grouped(self.residuals, 1).movedim(2, 3).flatten(-2)
        shared = by_multiplier((projector * gram(residuals).conj()).real, owners, members)
        shared = by_multiplier(shared.mT, owners, members).sum(1)

        # What the holds change has the rank of a user's streams.
        products = self.passed.mH.unsqueeze(-2) * self.residuals.mT.unsqueeze(-3)
        sums = (model.topology.per_user(x, 1).to(products.dtype) for x in (owners, members))
        slopes = by_multiplier(products.flatten(2, 3), *sums).unflatten(2, (d, d))
        relief = self.gain * (1 - model.holds).unsqueeze(-2)
        own = torch.einsum("bksti,bksu,bkutj->bij", slopes.conj(), relief, slopes).real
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
