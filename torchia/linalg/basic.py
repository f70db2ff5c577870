"""Operations on batches of small matrices, with gradients that stay finite and right.

A Gram matrix squares the dynamic range, so whatever forms one works in double precision. Results
other than Gram matrices come back in the precision of the input.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.linalg import elementwise
from torchia.linalg.precision import DEPENDENCE, ZERO_ENERGY
from torchia.system.pytorch import is_captured

LAPACK_DEVICES = {"cpu"}
_MAX_ELEMENTWISE_ROWS = 4  # the number of operations in `elementwise.eigh` grows as `n log n`
_MAX_BATCH = 2**14  # cuSOLVER's batched eigensolver is reported to fail above about 32,000


def has_lapack(matrices: Tensor) -> bool:
    """Whether to factor with `torch.linalg`, not `elementwise`. On a GPU, only large ones are."""
    if matrices.device.type in LAPACK_DEVICES:
        return True
    return matrices.shape[-1] > _MAX_ELEMENTWISE_ROWS and not is_captured(matrices)


def eigh(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, on few enough matrices at a time for a GPU."""
    values, vectors = zip(*map(torch.linalg.eigh, solver_batches(hermitian)), strict=True)
    if len(values) == 1:
        return values[0], vectors[0]
    return torch.cat(values).view(hermitian.shape[:-1]), torch.cat(vectors).reshape(hermitian.shape)


def solver_batches(matrices: Tensor) -> Sequence[Tensor]:
    """`matrices` as they are, or flattened and split where a GPU's library would refuse them."""
    if matrices.device.type in LAPACK_DEVICES or matrices.shape[:-2].numel() <= _MAX_BATCH:
        return [matrices]
    return matrices.flatten(0, -3).split(_MAX_BATCH)


def qr(tall: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced QR decomposition. On a GPU, torch's would loop over the batch."""
    Q, R = (torch.linalg if tall.device.type in LAPACK_DEVICES else elementwise).qr(tall)
    return Q, R


def abs2(values: Tensor) -> Tensor:
    """`|x|^2`, which unlike `abs` is smooth at zero."""
    # Real arithmetic rounds the same wherever an entry sits in the batch.
    return values.real.square() + values.imag.square()


def safe_sqrt(values: Tensor) -> Tensor:
    """`sqrt(x)`. An exact zero stands for "switched off" and passes no gradient."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def shares(values: Tensor) -> Tensor:
    """`x / sum(x)` along the last axis; all zeros stay zeros."""
    total = values.sum(-1, keepdim=True)
    return values / torch.where(total > 0, total, 1)


def unit_columns(matrices: Tensor, floor: float = ZERO_ENERGY) -> Tensor:
    """Scale each column to unit norm, or to zero if its squared norm is not above `floor`."""
    wide = matrices.to(torch.complex128)
    energy = abs2(wide).sum(-2, keepdim=True)
    kept = energy > floor
    return (wide * (torch.where(kept, energy, 1).rsqrt() * kept)).to(matrices.dtype)


def phase_fixes(matrices: Tensor) -> Tensor:
    """The factors `[..., 1, d]` that make each column's largest entry real and positive."""
    largest = matrices.gather(-2, abs2(matrices.detach()).max(-2, keepdim=True).indices)
    return unit_columns(largest).conj()


def orthonormal_columns(matrices: Tensor, given: torch.dtype | None = None) -> Tensor:
    """Gram-Schmidt on unit columns. One that depends on those before it becomes zero.

    The tolerance for dependence suits the precision `given`, by default that of `matrices`.
    """
    wide, floor = matrices.to(torch.complex128), DEPENDENCE[given or matrices.dtype]
    basis = wide[..., :1]
    for column in wide.split(1, dim=-1)[1:]:
        for _ in range(2):  # the second pass removes what rounding left behind
            column = column - (basis * (basis.conj() * column).sum(-2, True)).sum(-1, True)
        basis = torch.cat([basis, unit_columns(column, floor)], dim=-1)
    return basis.to(matrices.dtype)


def gram(matrices: Tensor) -> Tensor:
    """`X X^H`, in complex128."""
    wide = matrices.to(torch.complex128)
    return wide @ wide.conj().resolve_conj().mT  # faster than leaving the conjugate to matmul


def loaded_factor(covariance: Tensor, loading: Tensor | float = 1.0) -> Tensor:
    """The lower triangular `L` with `L L^H = C + loading I`, for `loading` `[...]`."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    scale = loading[..., None, None] if isinstance(loading, Tensor) else loading
    loaded = covariance + scale * identity
    return (
        torch.linalg.cholesky_ex(loaded)[0] if has_lapack(loaded) else elementwise.cholesky(loaded)
    )


def _solve_triangular(factor: Tensor, matrices: Tensor, upper: bool) -> Tensor:
    library = torch.linalg if has_lapack(factor) else elementwise
    return library.solve_triangular(factor, matrices, upper=upper)


def whiten(factor: Tensor, matrices: Tensor) -> Tensor:
    """`L^-1 X`. It has the singular values and right vectors of `(L L^H)^-1/2 X`."""
    return _solve_triangular(factor, matrices.to(factor.dtype), upper=False).to(matrices.dtype)


def solve(factor: Tensor, matrices: Tensor) -> Tensor:
    """`(L L^H)^-1 X`."""
    whitened = whiten(factor, matrices.to(factor.dtype))
    return _solve_triangular(factor.mH, whitened, upper=True).to(matrices.dtype)


def log2_det(factor: Tensor) -> Tensor:
    """`log2 det(L L^H)`."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.contiguous().log2().sum(-1)
