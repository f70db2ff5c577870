"""The Hessian of a weighted sum of rates, in the symbols of `rate_derivatives`.

Let `T T^H = A + mu I` be the curvature of WMMSE's bound. In the real coordinates of `T^H D`, the
Hessian is `-2 (I - J^T J)`, where the rows of `J` give the entries of every receiver's `Z` and `Y`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2
from torchia.linalg.indefinite import lu_solve
from torchia.linalg.precision import ZERO_ENERGY


class Receivers(NamedTuple):
    """The `n K` receivers of each block: every user on each of its subcarriers.

    Attributes:
        links: `H` `[BF, nK, L, Nr, Nt]`.
        variances: `e` `[BF, nK, L, Nt or 1]`, if there are errors.
        filters: `R` `[BF, nK, Nr, d]`.
        couplings: `G^H` `[BF, nK, L, d, E]`: what passes the filters of each stream.
    """

    links: Tensor
    variances: Tensor | None
    filters: Tensor
    couplings: Tensor


class Hessian(NamedTuple):
    """That of each of `BF` blocks.

    Attributes:
        whitening: `C^-1/2` `[BF, nK, Nr, Nr]`.
        arrivals: `X` `[BF, nK, L, Nr, E]`.
        scales: `[BF, nK]`, the square root of a receiver's weight in the sum.
        sent: `W` `[BF, L, Nt, E]`.
        factor: `T` `[BF, L, Nt, Nt]`.
    """

    receivers: Receivers
    whitening: Tensor
    arrivals: Tensor
    scales: Tensor
    sent: Tensor
    factor: Tensor

    def solve(self, own: Tensor, columns: Tensor) -> Tensor:
        """As `RateDerivatives.solve`. `own` `[K, d, L, E]` marks each user's columns."""
        is_live = (self.sent != 0).any(-2, True).unsqueeze(1)
        regained, rotations = self._regained_rows(is_live), self._rotation_rows(own, is_live)
        J = _as_real(torch.cat([regained, rotations], 1))
        signs = torch.ones(J.shape[1], dtype=J.dtype, device=J.device)
        signs[: regained.shape[1]] = -1
        right = _as_real(self._whitened(columns * is_live)).mT
        if J.shape[1] < J.shape[2]:  # Woodbury's identity gives the smaller system
            found = right - J.mT @ lu_solve(J @ J.mT + signs.diag(), J @ right)
        else:
            identity = torch.eye(J.shape[2], dtype=J.dtype, device=J.device)
            found = lu_solve(torch.baddbmm(identity, J.mT * signs, J), right)
        solved = torch.view_as_complex(found.mT.reshape(*columns.shape, 2).contiguous())
        return self._whitened(solved, is_adjoint=True) / 2

    def _whitened(self, columns: Tensor, is_adjoint: bool = False) -> Tensor:
        """`T^-1` or `T^-H`, applied to `[BF, c, L, Nt, n]`."""
        wide, T = columns.movedim(1, 3), self.factor.mH if is_adjoint else self.factor
        found = torch.linalg.solve_triangular(T, wide.flatten(3), upper=is_adjoint)
        return found.view(wide.shape).movedim(3, 1)

    def _regained_rows(self, is_live: Tensor) -> Tensor:
        """The rows of `J`, `[BF, nK (2 Nr d + d d), L, Nt, E]`.

        Stack `Z` on `Y`. Entry `p, q` is then linear in `D` through row `p` of `[C^-1/2; R^H] H`
        and row `q` of `G^H`, and in `D^H` the other way round. The row for `Re(conj(c) entry)` is
        thus a sum of two outer products.
        """
        links, variances, filters, couplings = self.receivers
        nr, d = filters.shape[2:]
        left = torch.cat([self.whitening, filters.mH], 2)
        reverse = self._whitened(torch.einsum("zmpr,zmlrt->zmltp", left, links).conj())
        reverse = reverse.movedim(-1, 2) * self.scales[..., None, None, None]
        whitened = torch.einsum("zmpr,zmlre->zmlpe", self.whitening, self.arrivals)
        streams = torch.cat([whitened, couplings], 3).transpose(2, 3) * is_live.transpose(2, 3)
        # `Z` has a real and an imaginary part. For a Hermitian `Y`, their sum keeps the norm.
        entries = [(p, q, c) for p in range(nr) for q in range(nr, nr + d) for c in (1, 1j)]
        entries += [(p, q, (1 + 1j) / 2**0.5) for p in range(nr, nr + d) for q in range(nr, nr + d)]
        p, q, parts = map(list, zip(*entries, strict=True))
        c = reverse.new_tensor(parts)[:, None, None]
        rows = (c * reverse[:, :, p]).unsqueeze(-1) * streams[:, :, q].unsqueeze(-2)
        rows.addcmul_((c.conj() * reverse[:, :, q]).unsqueeze(-1), streams[:, :, p].unsqueeze(-2))
        if variances is not None:
            error = self._whitened(2 * variances.unsqueeze(-1) * self.sent.unsqueeze(1))
            by_error = (c.flatten().conj() * (left @ filters)[:, :, p, [j - nr for j in q]]).real
            by_error = by_error * self.scales.unsqueeze(-1)
            rows.addcmul_(by_error[..., None, None, None], error.unsqueeze(2))
        return rows.flatten(1, 2)

    def _rotation_rows(self, own: Tensor, is_live: Tensor) -> Tensor:
        """Unit rows `[BF, K d d, L, Nt, E]` along each way to rotate a user's streams."""
        columns = torch.einsum("zlte,kple->zkpt", self.factor.mH @ self.sent, own)
        turned = (1 + 1j) * columns[:, :, :, None, None, :, None] * own[:, None, :, :, None, :]
        rows = (turned + 1j * turned.transpose(2, 3)).flatten(1, 3) * is_live
        lengths = abs2(rows).sum((-3, -2, -1), True)
        return rows * lengths.where(lengths > ZERO_ENERGY, 1).rsqrt()


def _as_real(vectors: Tensor) -> Tensor:
    """From complex `[BF, c, ...]` to real `[BF, c, n]`."""
    return torch.view_as_real(vectors.resolve_conj()).flatten(2)
