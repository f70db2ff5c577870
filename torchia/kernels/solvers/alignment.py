"""A Gauss-Newton step towards alignment, as in `torchia.solvers.gauss_newton_ia`."""

from collections.abc import Callable
from typing import NamedTuple

from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint, lane_width
from torchia.kernels.simd.numbers import Array, Number, abs2, kernel_function, sqrt, where
from torchia.kernels.solvers import common
from torchia.kernels.solvers.workspace import Sizes, Workspace
from torchia.kernels.step import ALIGNMENT_DAMPING, LEAST_ALIGNMENT_DAMPING


class Scratch(NamedTuple):
    """The `n = K (K - 1) d^2` equations go by receiver, transmitter, and their two streams."""

    filters: Array  # [K, Nr, d], orthonormal
    by_filters: Array  # [K, K, Nr, d]: the slopes of each link's leaks
    by_precoders: Array  # [K, K, d, Nt]
    coupling: Array  # [n + 1, n]: their Gram matrix, above the conjugated leaks
    factor: Array  # [n + 1, n]
    solved: Array  # [n, 1]


def scratch(zeros: Callable[..., Array], sizes: Sizes) -> Scratch:
    users, nr, nt, d, _ = sizes
    n = users * (users - 1) * d * d
    shapes = (users, nr, d), (users, users, nr, d), (users, users, d, nt), (n + 1, n), (n + 1, n)
    return Scratch._make(zeros(complex, *shape) for shape in (*shapes, (n, 1)))


@kernel_function
def _first_equation(users: int, d: int, k: int, l: int) -> int:
    return (k * (users - 1) + (l - 1 if l > k else l)) * d * d


@kernel_function
def _make_basis(work: Workspace, columns: Array) -> None:
    linalg.normalize_columns(columns)
    linalg.orthonormalize(columns, work.dependence)


@kernel_function
def _linearise(work: Workspace, scratch: Scratch, k: int, l: int) -> Number:
    """Set that link's leaks and slopes, and return the energy of the former."""
    users, _, d = work.precoders.shape
    link, U, V = work.channels[k, l], scratch.filters[k], work.precoders[l]
    A, C, size = scratch.by_filters[k, l], scratch.by_precoders[k, l], linalg.total_energy(link)
    scale, total = where(size > linalg.tiny(link), 1 / sqrt(size), 0), 0 * size
    linalg.multiply(link, V, A)
    linalg.multiply(adjoint(U), link, C)
    linalg.assign(A, scale, A)
    linalg.assign(C, scale, C)
    leaks = scratch.coupling[scratch.coupling.shape[1], _first_equation(users, d, k, l) :]
    for a in range(d):
        for b in range(d):
            leaks[a * d + b] = linalg.inner(A[:, b], U[:, a])
    for a in range(d):
        for b in range(d):
            leak = leaks[a * d + b].conjugate()
            total += abs2(leak)
            linalg.add_scaled(A[:, b], -leak, U[:, a])
            linalg.add_scaled(C[a], -leak, adjoint(V)[b])
    return total


@kernel_function
def _couple(scratch: Scratch, k: int, l: int) -> None:
    """That link's rows of the Gram matrix. All other entries stay zero."""
    users, _, d = scratch.filters.shape
    A, C, own = scratch.by_filters, scratch.by_precoders, _first_equation(users, d, k, l)
    for i in range(d * d):
        for j in range(d * d):
            scratch.coupling[own + i, own + j] = 0
    for m in range(l + 1):
        if m != k:
            other = _first_equation(users, d, k, m)
            for b in range(d):
                for e in range(d):
                    entry = linalg.inner(A[k, m, :, e], A[k, l, :, b])
                    for a in range(d):
                        scratch.coupling[own + a * d + b, other + a * d + e] = entry
    for j in range(k + 1):
        if j != l:
            other = _first_equation(users, d, j, l)
            for a in range(d):
                for c in range(d):
                    entry = linalg.inner(C[j, l, c], C[k, l, a])
                    for b in range(d):
                        row, column = own + a * d + b, other + c * d + b
                        scratch.coupling[row, column] = (
                            entry + scratch.coupling[row, column] if j == k else entry
                        )


@kernel_function
def _move(work: Workspace, scratch: Scratch, k: int, l: int) -> None:
    users, _, d = work.precoders.shape
    for a in range(d):
        for b in range(d):
            y = -scratch.solved[_first_equation(users, d, k, l) + a * d + b, 0]
            linalg.add_scaled(
                scratch.filters[k, :, a], y.conjugate(), scratch.by_filters[k, l, :, b]
            )
            linalg.add_scaled(work.precoders[l, :, b], y, adjoint(scratch.by_precoders[k, l])[:, a])


@kernel_function
def step(work: Workspace, scratch: Scratch, options: tuple[()]) -> None:
    (users, nr, d), n = scratch.filters.shape, scratch.coupling.shape[1]
    is_new, work.multipliers[0, 0] = work.multipliers[0, 0] > 0, 0
    for k in range(users):
        for j in range(d):
            is_live = work.powers[k, j] > 0
            for i in range(nr):
                known = where(is_new, work.receivers[k, i, j], scratch.filters[k, i, j])
                scratch.filters[k, i, j] = where(is_live, known, 0)
            for i in range(work.precoders.shape[1]):
                work.precoders[k, i, j] = where(is_live, work.precoders[k, i, j], 0)
        _make_basis(work, scratch.filters[k])
        _make_basis(work, work.precoders[k])
    total = 0.0
    for k in range(users):
        for l in range(users):
            if l != k:
                total += _linearise(work, scratch, k, l)
                _couple(scratch, k, l)
    damping = total * (ALIGNMENT_DAMPING / (users * d) ** 2) + LEAST_ALIGNMENT_DAMPING
    for start in range(0, n, 2):
        if (
            lane_width(work.received) > 1 and work.interrupted[0]
        ):  # a thousand equations take seconds
            return
        linalg.cholesky_columns(scratch.coupling, damping, scratch.factor, start, start + 1)
    linalg.solve_adjoint(scratch.factor, scratch.factor[n:], scratch.solved)
    if n:  # a single user has no equations
        # The squared length of the step is `y^H coupling y`, for `y = solved`.
        whole, damped = linalg.total_energy(scratch.factor[n:]), linalg.total_energy(scratch.solved)
        work.residual[0] = whole - damping * damped
    for k in range(users):
        for l in range(users):
            if l != k:
                _move(work, scratch, k, l)
    for k in range(users):
        _make_basis(work, work.precoders[k])
        common.share_equally(work, k)
