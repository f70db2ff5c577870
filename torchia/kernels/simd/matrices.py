"""Large matrices, vectorised along rows: entry `i, j` is lane `j % width` of `[i, j // width]`.

Every routine is built on one tile of a matrix product, two rows by two SIMD vectors, which fills
the registers with multiply-adds. So the number of rows must be even.
"""

import math
from collections.abc import Callable
from typing import Any

from torchia.kernels.simd.arrays import every_lane, lane_width, one_lane
from torchia.kernels.simd.numbers import Array, Number, abs2, fma, kernel_function, lane_sum, named

_Tile = tuple[Number, Number, Number, Number]


@kernel_function
def place(A: Array, j: int) -> tuple[int, int]:
    """The vector and the lane of column `j`, without `divmod`'s care for signs."""
    lane = j & (lane_width(A) - 1)
    return (j - lane) // lane_width(A), lane


@kernel_function
def column(A: Array, j: int) -> Array:
    """Column `j`, as plain numbers."""
    vector, lane = place(A, j)
    return one_lane(A, lane)[:, vector]


@kernel_function
def vectors(A: Array, columns: int) -> int:
    """How many SIMD vectors hold that many columns."""
    return place(A, columns + lane_width(A) - 1)[0]


def _tile_of(pair: Callable[[Any, int], tuple[complex, complex]]) -> Callable[..., _Tile]:
    """Two rows of a product with `B`, whose left factor has `pair(A, k)` in its column `k`."""

    def tile(A: Any, B: Array, v: int, w: int, start: int, stop: int) -> _Tile:
        """At the vectors `v` and `w`, which may be the same, and over a range of `B`'s rows."""
        a = b = c = d = every_lane(0j, B)
        if v == w:
            for k in range(start, stop):
                x, y = pair(A, k)
                a, c = fma(every_lane(x, B), B[k, v], a), fma(every_lane(y, B), B[k, v], c)
            return a, a, c, c
        for k in range(start, stop):
            x, y = pair(A, k)
            a, b = fma(every_lane(x, B), B[k, v], a), fma(every_lane(x, B), B[k, w], b)
            c, d = fma(every_lane(y, B), B[k, v], c), fma(every_lane(y, B), B[k, w], d)
        return a, b, c, d

    return kernel_function(named(tile, pair.__name__))


@kernel_function
def _of_plain_rows(rows: tuple[Array, Array], k: int) -> tuple[complex, complex]:
    return rows[0][k], rows[1][k]


@kernel_function
def _of_adjoint(columns: tuple[Array, Array], k: int) -> tuple[complex, complex]:
    return columns[0][k].conjugate(), columns[1][k].conjugate()


@kernel_function
def _of_rows(rows: Array, k: int) -> tuple[complex, complex]:
    return column(rows, k)[0], column(rows, k)[1]


_plain_tile, _row_tile, _column_tile = map(_tile_of, (_of_plain_rows, _of_rows, _of_adjoint))


@kernel_function
def _adjoint_tile(A: Array, i: int, B: Array, v: int, w: int, start: int, stop: int) -> _Tile:
    """A tile of the rows `i` and `i + 1` of `A^H B`."""
    return _column_tile((column(A, i), column(A, i + 1)), B, v, w, start, stop)


@kernel_function
def multiply_pair(
    rows: tuple[Array, Array], B: Array, v: int, start: int, product: Array, i: int, j: int
) -> None:
    """Two `rows` of plain numbers times two vectors of `B` from `v`, in `product`'s rows `i, j`.

    Above row `start`, those vectors are 0.
    """
    w = min(v + 1, B.shape[1] - 1)
    a, b, c, d = _plain_tile(rows, B, v, w, start, B.shape[0])
    product[i, v], product[i, w], product[j, v], product[j, w] = a, b, c, d


@kernel_function
def gram(A: Array, stops: Array, upper: Array, start: int, stop: int) -> None:
    """Rows `start` to `stop` of the upper triangle of `A^H A`.

    From row `stops[i]` on, columns up to `i` of `A` are 0.
    """
    count = vectors(A, upper.shape[0])
    for i in range(start, stop, 2):
        for v in range(place(A, i)[0], count, 2):
            w = min(v + 1, count - 1)
            a, b, c, d = _adjoint_tile(A, i, A, v, w, 0, stops[i + 1])
            upper[i, v], upper[i, w], upper[i + 1, v], upper[i + 1, w] = a, b, c, d


@kernel_function
def cholesky(
    upper: Array, loading: float, U: Array, inverses: Array, start: int, stop: int
) -> float:
    """`U^H U = A + loading I` from `A`'s `upper` triangle, and `inverses = 1 / diag U`.

    It computes the rows `start` to `stop` from those above them, and returns the largest ratio
    `A_jj / U_jj^2`, which measures the precision lost to cancellation.
    """
    count, cancellation = vectors(U, upper.shape[0]), 1.0
    for i in range(start, stop, 2):
        first = place(U, i)[0]
        for v in range(first, count, 2):
            w = min(v + 1, count - 1)
            a, b, c, d = _adjoint_tile(U, i, U, v, w, 0, i)
            U[i, v], U[i, w] = upper[i, v] - a, upper[i, w] - b
            U[i + 1, v], U[i + 1, w] = upper[i + 1, v] - c, upper[i + 1, w] - d
        # No pivot is below the loading, whatever rounding says.
        top = 1 / math.sqrt(max(column(U, i)[i].real, 0.0) + loading)
        u = column(U, i + 1)[i] * top  # the entry `i, i + 1` of `U`
        rest = column(U, i + 1)[i + 1].real - u.real * u.real - u.imag * u.imag
        bottom = 1 / math.sqrt(max(rest, 0.0) + loading)
        inverses[i], inverses[i + 1], coupling = top, bottom, -every_lane(u, U).conjugate()
        for v in range(first, count):
            U[i, v] *= top
            U[i + 1, v] = fma(coupling, U[i, v], U[i + 1, v]) * bottom
        for j in range(i, i + 2):
            cancellation = max(cancellation, column(upper, j)[j].real * inverses[j] * inverses[j])
    return cancellation


@kernel_function
def solve_lower(U: Array, inverses: Array, B: Array, starts: Array, X: Array) -> None:
    """`X = U^-H B`. Above the even row `starts[v]`, `B` is 0 from vector `v` on."""
    for v in range(0, B.shape[1], 2):
        w = min(v + 1, B.shape[1] - 1)
        for i in range(starts[v]):
            X[i, v] = X[i, w] = 0
        for i in range(starts[v], B.shape[0], 2):
            a, b, c, d = _adjoint_tile(U, i, X, v, w, starts[v], i)
            coupling = -every_lane(column(U, i + 1)[i], X).conjugate()
            a, b = (B[i, v] - a) * inverses[i], (B[i, w] - b) * inverses[i]
            c = fma(coupling, a, B[i + 1, v] - c) * inverses[i + 1]
            d = fma(coupling, b, B[i + 1, w] - d) * inverses[i + 1]
            X[i, v], X[i, w], X[i + 1, v], X[i + 1, w] = a, b, c, d


@kernel_function
def solve_upper(U: Array, inverses: Array, X: Array) -> None:
    """`X = U^-1 X`."""
    for v in range(0, X.shape[1], 2):
        w = min(v + 1, X.shape[1] - 1)
        for i in range(X.shape[0] - 2, -1, -2):
            a, b, c, d = _row_tile(U[i:], X, v, w, i + 2, X.shape[0])
            coupling = -every_lane(column(U, i + 1)[i], X)
            c, d = (X[i + 1, v] - c) * inverses[i + 1], (X[i + 1, w] - d) * inverses[i + 1]
            a = fma(coupling, c, X[i, v] - a) * inverses[i]
            b = fma(coupling, d, X[i, w] - b) * inverses[i]
            X[i, v], X[i, w], X[i + 1, v], X[i + 1, w] = a, b, c, d


@kernel_function
def energy(X: Array) -> float:
    """`|X|_F^2`."""
    even = odd = abs2(every_lane(0j, X))
    for v in range(X.shape[1]):
        for i in range(0, X.shape[0], 2):
            even, odd = even + abs2(X[i, v]), odd + abs2(X[i + 1, v])
    return lane_sum(even + odd)
