"""Operations on batches of small matrices, with gradients that stay finite and right.

A Gram matrix squares the dynamic range, so whatever forms one works in double precision. Results
other than Gram matrices come back in the precision of the input.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia import elementwise
from torchia.precision import DEPENDENCE, DYNAMIC_RANGE

LAPACK_DEVICES = {"cpu"}


def _has_lapack(values: Tensor) -> bool:
    return values.device.type in LAPACK_DEVICES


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


def unit_columns(matrices: Tensor, floor: float = 1e-200) -> Tensor:
    """Scale each column to unit norm, or to zero if its squared norm is not above `floor`."""
    wide = matrices.to(torch.complex128)
    energy = abs2(wide).sum(-2, keepdim=True)
    kept = energy > floor
    return (wide * (torch.where(kept, energy, 1).rsqrt() * kept)).to(matrices.dtype)


def phase_fixes(matrices: Tensor) -> Tensor:
    """The factors `[..., 1, d]` that make each column's largest entry real and positive."""
    largest = matrices.gather(-2, abs2(matrices.detach()).max(-2, keepdim=True).indices)
    return unit_columns(largest).conj()


def orthonormal_columns(matrices: Tensor) -> Tensor:
    """Gram-Schmidt on unit columns. One that depends on those before it becomes zero."""
    wide = matrices.to(torch.complex128)
    basis = wide[..., :1]
    for column in wide.split(1, dim=-1)[1:]:
        for _ in range(2):  # the second pass removes what rounding left behind
            column = column - (basis * (basis.conj() * column).sum(-2, True)).sum(-1, True)
        basis = torch.cat([basis, unit_columns(column, DEPENDENCE[matrices.dtype])], dim=-1)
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
        torch.linalg.cholesky_ex(loaded)[0] if _has_lapack(loaded) else elementwise.cholesky(loaded)
    )


def _solve_triangular(factor: Tensor, matrices: Tensor, upper: bool) -> Tensor:
    library = torch.linalg if _has_lapack(factor) else elementwise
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


class Modes(NamedTuple):
    """The input directions of a channel, strongest first.

    Attributes:
        vectors: `[..., n, d]`, unit columns.
        gains: `[..., d]`, squared singular values.
        ties: `[..., d, d]` zeros, or `None` if no gradient is needed. Where two gains are equal,
            they carry the gradient of the coupling between those modes; see `settle_ties`.
    """

    vectors: Tensor
    gains: Tensor
    ties: Tensor | None = None


def hermitian_modes(
    hermitian: Tensor, given: torch.dtype = torch.complex128
) -> tuple[Tensor, Tensor]:
    """Falling eigenvalues and their vectors, of a matrix made from data of precision `given`."""
    return _Eigh.apply(hermitian, given)


def singular_modes(matrices: Tensor) -> Modes:
    """Right singular vectors `[..., n, n]` and gains `[..., n]` of `[..., m, n]`.

    A gain that is only rounding error beside the largest comes back as zero.
    """
    hermitian = gram(matrices.mH)
    gains, vectors = hermitian_modes(hermitian, matrices.dtype)
    ties = None
    if hermitian.requires_grad:
        basis, distinct = vectors.detach(), 1 - torch.eye(gains.shape[-1], device=gains.device)
        change = basis.mH @ (hermitian - hermitian.detach()) @ basis
        ties = change * (_tied(gains.detach(), matrices.dtype) * distinct)
    gains = gains * (gains > gains[..., :1] / DYNAMIC_RANGE[matrices.dtype])
    return Modes(vectors.to(matrices.dtype), gains.to(matrices.dtype.to_real()), ties)


def settle_ties(modes: Modes, sensitivity: Tensor | None) -> Tensor:
    """`modes.vectors`, with the gradient that keeps `V diag(p(gains)) V^H` right at equal gains.

    As two gains meet, their vectors turn ever faster while their powers differ ever less. Neither
    factor can be differentiated at the tie, but the product has a limit, set by `sensitivity`
    `[..., d]`, which is `d log(p) / d gain`.
    """
    if modes.ties is None or sensitivity is None:
        return modes.vectors
    mixing = modes.ties * (sensitivity.unsqueeze(-2) / 2)
    return modes.vectors + (modes.vectors.to(mixing.dtype) @ mixing).to(modes.vectors.dtype)


def _tied(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Which pairs `[..., n, n]` of falling eigenvalues are equal, as far as `dtype` can tell."""
    rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
    resolution = torch.finfo(dtype).eps ** (2 / 3) * (rows + columns).abs() / 2
    return (rows - columns).abs() <= resolution + 1e-15 * rows[..., :1, :]


class _Eigh(torch.autograd.Function):
    """`eigh` in falling order, for losses that ignore each vector's phase.

    The derivative `dF = F (F^H dA F / gap)` leaves out pairs with no gap. Their vectors can be any
    basis of their span, so there is no rotation among them to differentiate.
    """

    @staticmethod
    def forward(hermitian: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        negated, vectors = (torch.linalg if _has_lapack(hermitian) else elementwise).eigh(
            -hermitian
        )
        return -negated, vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, torch.dtype], output: Any) -> None:
        ctx.dtype = inputs[1]
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, grad_values: Tensor, grad_vectors: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        tied = _tied(values, ctx.dtype)
        gaps = torch.where(tied, 1, values.unsqueeze(-2) - values.unsqueeze(-1))
        rotation = vectors.mH @ grad_vectors
        inner = (rotation - rotation.mH) * (~tied / (2 * gaps)) + grad_values.diag_embed()
        return vectors @ inner @ vectors.mH, None
