"""The factorisations of `torch.linalg` for GPUs, from plain tensor operations alone.

On CUDA `eigh` waits for the host, which also rules out graph capture, and the solver libraries have
limits on the batch. These loop over the small matrix and run across the batch, a fixed number of
operations whatever the data.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_TINY = 1e-290  # counts as zero, since dividing by much less would overflow


def cholesky(hermitian: Tensor) -> Tensor:
    rest, columns = hermitian, []
    for j in range(hermitian.shape[-1]):
        column = rest[..., :1] * rest[..., :1, :1].real.rsqrt()
        columns.append(pad(column, (0, 0, j, 0)))
        rest = rest[..., 1:, 1:].addcmul(column[..., 1:, :], column[..., 1:, :].mH, value=-1)
    return torch.cat(columns, -1)


def solve_triangular(factor: Tensor, matrices: Tensor, *, upper: bool) -> Tensor:
    """For a `factor` with a real diagonal."""
    if upper:
        return solve_triangular(factor.flip(-2, -1), matrices.flip(-2), upper=False).flip(-2)
    rest, rows = matrices, []
    for j in range(factor.shape[-1]):
        rows.append(rest[..., :1, :] / factor[..., j : j + 1, j : j + 1].real)
        rest = rest[..., 1:, :].addcmul(factor[..., j + 1 :, j : j + 1], rows[-1], value=-1)
    return torch.cat(rows, -2)


def inverse(definite: Tensor) -> Tensor:
    """By Gauss-Jordan elimination without pivoting: for definite or diagonally dominant ones."""
    size = definite.shape[-1]
    own = torch.eye(size, dtype=torch.bool, device=definite.device)
    both = torch.cat([definite, own.expand_as(definite)], -1)
    for j in range(size):  # each step drops the column that it clears
        column, row = both[..., :1], both[..., j : j + 1, 1:] / both[..., j : j + 1, :1].real
        both = torch.where(own[:, j : j + 1], row, both[..., 1:].addcmul(column, row, value=-1))
    return both


def qr(tall: Tensor) -> tuple[Tensor, Tensor]:
    """`Q` `[..., m, n]` and `R` `[..., n, n]`, by Householder reflections `I - v v^H`."""
    rest, reflections, rows = tall.to(torch.complex128), [], []
    for j in range(tall.shape[-1]):
        column, head = rest[..., :1], rest[..., :1, :1]
        length = torch.linalg.vector_norm(column, dim=-2, keepdim=True)
        # Adding the length in the phase of the first entry avoids cancellation.
        v = torch.cat(
            [head + length * torch.where(head != 0, head.sgn(), 1), column[..., 1:, :]], -2
        )
        energy = length * (length + head.abs())  # `|v|^2 / 2`
        reflections.append(v * torch.where(energy > _TINY, energy.rsqrt(), 0))
        rest = rest - reflections[-1] @ (reflections[-1].mH @ rest)
        rows.append(pad(rest[..., :1, :], (j, 0)))
        rest = rest[..., 1:, 1:]
    basis = rest
    for v in reversed(reflections):
        first = torch.eye(v.shape[-2], 1, dtype=v.dtype, device=v.device).expand_as(v)
        basis = torch.cat([first, pad(basis, (0, 0, 1, 0))], -1)
        basis = basis - v @ (v.mH @ basis)
    return basis.to(tall.dtype), torch.cat(rows, -2).to(tall.dtype)


def eigh(hermitian: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and their vectors, by Jacobi's method. It has no gradient of its own.

    Index `i` is paired with `i + n / 2`, and all pairs rotate at once. Then all indices but the
    first move by one place, as in a round-robin tournament; a whole sweep restores their order.
    """
    size = hermitian.shape[-1]
    even = size + size % 2
    matrix = pad(hermitian, (0, even - size, 0, even - size))
    vectors = torch.eye(even, dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    for _ in range(_sweeps(even) * (even - 1)):
        rotation = _round_robin(_rotation(matrix))
        matrix, vectors = rotation.mH @ matrix @ rotation, vectors @ rotation
    values, order = matrix.diagonal(dim1=-2, dim2=-1).real[..., :size].sort(dim=-1, stable=True)
    return values, vectors[..., :size, :size].gather(-1, order.unsqueeze(-2).expand_as(hermitian))


def _sweeps(size: int) -> int:
    """Enough to converge to rounding error; the tests try the spectra that converge slowest."""
    return 1 if size <= 2 else 4 * math.ceil(math.log2(size)) - 1


def _rotation(matrix: Tensor) -> Tensor:
    """The Givens rotations that zero the entries `(i, i + n / 2)`, as one unitary matrix."""
    half = matrix.shape[-1] // 2
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real
    overlap = matrix.diagonal(half, dim1=-2, dim2=-1)
    half_gap, size = (diagonal[..., half:] - diagonal[..., :half]) / 2, overlap.abs()
    side = half_gap.abs() + torch.hypot(half_gap, size)
    # Postpone large rotations for small entries: in a cluster, they would mix up the large entries.
    largest = matrix.triu(1).abs().amax((-2, -1)).unsqueeze(-1)
    rotates = (size > _TINY) & ((size >= largest / 10) | (half_gap.abs() >= 8 * size))
    tangent = overlap * torch.where(rotates, torch.where(half_gap < 0, -1, 1) / side, 0)
    cosine = (1 + tangent.abs().square()).rsqrt()
    sine = cosine * tangent
    cosines = torch.cat([cosine, cosine], -1).diag_embed()
    return cosines + sine.diag_embed(half) - sine.conj().diag_embed(-half)


def _round_robin(columns: Tensor) -> Tensor:
    half = columns.shape[-1] // 2
    if half == 1:
        return columns
    top, bottom = columns[..., :half], columns[..., half:]
    return torch.cat(
        [top[..., :1], bottom[..., :1], top[..., 1:-1], bottom[..., 1:], top[..., -1:]], -1
    )
