"""Matrix operations for the fused layers. The first argument receives the result."""

from torchia.kernels.simd import linalg, tiled
from torchia.kernels.simd.arrays import adjoint, lane_width
from torchia.kernels.simd.numbers import (
    Array,
    Number,
    fma,
    kernel_function,
    kernel_routine,
)
from torchia.linalg.precision import ZERO_ENERGY

_PANEL = 16  # columns at a time, which stay in the cache while a large matrix passes by


@kernel_function
def _has_panels(X: Array) -> bool:
    """A CUDA thread has no registers to spare for that loop."""
    return lane_width(X) > 1


@kernel_routine
def _multiply(C: Array, A: Array, B: Array, scale: float, adds: bool) -> None:
    """`C = A B`, or if it `adds`, `C += scale A B`."""
    if not _has_panels(C):
        _multiply_panel(C, A, B, scale, adds)
        return
    for j in range(0, B.shape[1], _PANEL):
        _multiply_panel(C[:, j : j + _PANEL], A, B[:, j : j + _PANEL], scale, adds)


@kernel_function
def _multiply_panel(C: Array, A: Array, B: Array, scale: float, adds: bool) -> None:
    """In tiles of 2 x 2 that share their loads."""
    for i in range(0, A.shape[0], 2):
        h = min(i + 1, A.shape[0] - 1)
        for j in range(0, B.shape[1], 2):
            g = min(j + 1, B.shape[1] - 1)
            a, b, c, d = A[i, 0] * B[0, j], A[i, 0] * B[0, g], A[h, 0] * B[0, j], A[h, 0] * B[0, g]
            if g == j:
                for k in range(1, A.shape[1]):
                    a, c = fma(A[i, k], B[k, j], a), fma(A[h, k], B[k, j], c)
                b, d = a, c
            else:
                for k in range(1, A.shape[1]):
                    a, b = fma(A[i, k], B[k, j], a), fma(A[i, k], B[k, g], b)
                    c, d = fma(A[h, k], B[k, j], c), fma(A[h, k], B[k, g], d)
            if adds:
                a, b = fma(scale, a, C[i, j]), fma(scale, b, C[i, g])
                c, d = fma(scale, c, C[h, j]), fma(scale, d, C[h, g])
            C[i, j], C[i, g], C[h, j], C[h, g] = a, b, c, d


@kernel_function
def product(C: Array, A: Array, B: Array) -> None:
    """`C = A B`."""
    _multiply(C, A, B, 1.0, False)


@kernel_function
def add_product(C: Array, scale: float, A: Array, B: Array) -> None:
    """`C += scale A B`."""
    _multiply(C, A, B, scale, True)


@kernel_function
def symmetrize(A: Array, scale: float) -> None:
    """`A = scale (A + A^H)`."""
    for i in range(A.shape[0]):
        for j in range(i + 1):
            entry = (A[i, j] + A[j, i].conjugate()) * scale
            A[i, j], A[j, i] = entry, entry.conjugate()


@kernel_function
def mirror(A: Array) -> None:
    """Complete a Hermitian matrix from its lower triangle."""
    for i in range(A.shape[0]):
        A[i, i] = A[i, i].real
        for j in range(i):
            A[j, i] = A[i, j].conjugate()


@kernel_function
def add_to_diagonal(A: Array, loading: Number) -> None:
    """`A += loading I`, for a Hermitian `A`."""
    for i in range(A.shape[0]):
        A[i, i] = A[i, i].real + loading


@kernel_function
def real_inner(X: Array, Y: Array) -> Number:
    """`Re trace(X^H Y)`."""
    total = linalg.inner(X[0], Y[0]).real
    for i in range(1, X.shape[0]):
        total += linalg.inner(X[i], Y[i]).real
    return total


@kernel_routine
def gram(lower: Array, A: Array) -> None:
    """The `lower` triangle of `A A^H`."""
    linalg.gram(A, lower)


@kernel_routine
def cholesky(L: Array, A: Array, loading: Number) -> None:
    """`L L^H = A + loading I`, not in place. The entries above `L`'s diagonal are undefined."""
    linalg.cholesky(A, loading, L)


@kernel_routine
def whiten(X: Array, L: Array) -> None:
    """`X = L^-1 X`."""
    if X.shape[1] > 1 and _has_panels(X):
        for j in range(0, X.shape[1], _PANEL):
            tiled.solve_lower(L, X[:, j : j + _PANEL])
    elif X.shape[1] > 1:
        tiled.solve_lower(L, X)
    else:
        linalg.solve_lower(L, X)


@kernel_routine
def back_substitute(X: Array, L: Array) -> None:
    """`X = L^-H X`."""
    if X.shape[1] > 1 and _has_panels(X):
        for j in range(0, X.shape[1], _PANEL):
            tiled.solve_adjoint(L, X[:, j : j + _PANEL])
    elif X.shape[1] > 1:
        tiled.solve_adjoint(L, X)
    else:
        linalg.solve_adjoint(L, adjoint(X), X)


@kernel_function
def solve(X: Array, L: Array, B: Array) -> None:
    """`X = (L L^H)^-1 B`."""
    linalg.assign(X, 1.0, B)
    whiten(X, L)
    back_substitute(X, L)


@kernel_function
def whitened_gram_back(dE: Array, dQ: Array, solved: Array, dG: Array) -> None:
    """The backward pass of `G = E^H Q^-1 E`, given `solved = Q^-1 E`."""
    symmetrize(dG, 1.0)
    product(dE, solved, dG)
    product(dQ, dE, adjoint(solved))
    symmetrize(dQ, -0.25)


@kernel_function
def normalize_back(dx: Array, u: Array, scale: Number) -> None:
    """The backward pass of `u = scale x` with `scale = 1 / |x|`, in place."""
    radial = -linalg.inner(u, dx).real
    for i in range(u.shape[0]):
        dx[i] = fma(radial, u[i], dx[i]) * scale


@kernel_routine
def unit_columns(X: Array, scales: Array) -> None:
    for j in range(X.shape[1]):
        scales[j] = linalg.normalize(X[:, j], ZERO_ENERGY)


@kernel_routine
def unit_columns_back(dX: Array, U: Array, scales: Array) -> None:
    for j in range(U.shape[1]):
        normalize_back(dX[:, j], U[:, j], scales[j])


@kernel_function
def scale_columns(Y: Array, X: Array, scales: Array) -> None:
    """`Y = X diag(scales)`."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            Y[i, j] = X[i, j] * scales[j]


@kernel_function
def places_of(ends: Array, l: int) -> tuple[int, int]:
    """Where transmitter `l`'s users start and stop among the `members`."""
    return ends[l - 1] if l else 0, ends[l]


@kernel_function
def columns(X: Array, start: int, stop: int, d: int) -> Array:
    """Of a matrix with `d` columns for each of the `members`, those from `start` to `stop`."""
    return X[:, start * d : stop * d]
