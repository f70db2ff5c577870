"""Operations of `linalg` for larger matrices, in tiles of 2 x 2 entries that share their loads."""

from typing import Any

from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.linalg import inner, two_by_two
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function


@kernel_function
def add_gram(A: Array, lower: Array) -> None:
    """Add to the `lower` triangle what `linalg.gram` would put there."""
    for i in range(0, A.shape[0], 2):
        h = min(i + 1, A.shape[0] - 1)
        for j in range(0, i + 1, 2):
            _store_tile(
                lower,
                (i, h),
                (j, min(j + 1, h)),
                two_by_two(A, (i, h), A, (j, min(j + 1, h))),
                True,
            )


@kernel_function
def multiply_by_adjoint(A: Array, B: Array, product: Array, adds: bool) -> None:
    """`product = A B^H`, or if it `adds`, `product += A B^H`."""
    for j in range(0, B.shape[0], 2):
        g = min(j + 1, B.shape[0] - 1)
        for i in range(0, A.shape[0], 2):
            h = min(i + 1, A.shape[0] - 1)
            if g > j:
                _store_tile(product, (i, h), (j, g), two_by_two(A, (i, h), B, (j, g)), adds)
            else:
                a, c = inner(B[j], A[i]), inner(B[j], A[h])
                _store_tile(product, (i, h), (j, j), (a, a, c, c), adds)


@kernel_function
def _store_tile(
    C: Array, rows: tuple[int, int], columns: tuple[int, int], tile: Any, adds: bool
) -> None:
    """The two rows may be the same one, and so may the columns."""
    (i, h), (j, g), (a, b, c, d) = rows, columns, tile
    if adds:
        C[i, j], C[i, g], C[h, j], C[h, g] = C[i, j] + a, C[i, g] + b, C[h, j] + c, C[h, g] + d
    else:
        C[i, j], C[i, g], C[h, j], C[h, g] = a, b, c, d


@kernel_function
def solve_lower(L: Array, X: Array) -> None:
    """`X = L^-1 X`."""
    for i in range(0, X.shape[0], 2):
        h = min(i + 1, X.shape[0] - 1)
        _substitute(L, L[:, :i], X, X[:i], (i, h), L[h, i])


@kernel_function
def solve_adjoint(L: Array, X: Array) -> None:
    """`X = L^-H X`."""
    for i in range(X.shape[0] - 1, -1, -2):
        h, known = max(i - 1, 0), adjoint(L[i + 1 : X.shape[0]])
        _substitute(L, known, X, X[i + 1 :], (i, h), L[i, h].conjugate())


@kernel_function
def _substitute(
    L: Array, known: Array, X: Array, solved: Array, rows: tuple[int, int], coupling: Number
) -> None:
    """Solve for two `rows` of `X`, which may be the same, given the rows that are `solved`."""
    i, h = rows
    first, second = 1 / L[i, i].real, 1 / L[h, h].real
    for j in range(0, X.shape[1], 2):
        g = min(j + 1, X.shape[1] - 1)
        a, b, c, d = two_by_two(known, rows, adjoint(solved), (j, g))
        a, b = (X[i, j] - a) * first, (X[i, g] - b) * first
        c, d = fma(-coupling, a, X[h, j] - c) * second, fma(-coupling, b, X[h, g] - d) * second
        X[h, j], X[h, g], X[i, j], X[i, g] = c, d, a, b
