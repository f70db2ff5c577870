"""Matrices with rows along the lanes: entry `i, j` is lane `j % width` of `[i, j // width]`.

Everything here is made of one tile of `A^H B`, two rows by two vectors, which fills the registers
with multiply-adds. So the number of rows must be even.
"""

import math

from torchia.kernels.lanes.arrays import every_lane, lane_width, one_lane
from torchia.kernels.lanes.numbers import Array, Number, abs2, fma, kernel_function, lane_sum


@kernel_function
def column(A: Array, j: int) -> Array:
    """Column `j`, as plain numbers."""
    return one_lane(A, j % lane_width(A))[:, j // lane_width(A)]


@kernel_function
def vectors(A: Array, columns: int) -> int:
    return (columns + lane_width(A) - 1) // lane_width(A)


@kernel_function
def _tile(
    A: Array, i: int, B: Array, v: int, w: int, start: int, stop: int
) -> tuple[Number, Number, Number, Number]:
    """Rows `i` and `i + 1` of `A^H B` at the vectors `v` and `w`, over a range of their rows."""
    first, second = column(A, i), column(A, i + 1)
    a = b = c = d = every_lane(0j, B)
    for k in range(start, stop):
        x, y = every_lane(first[k], B).conjugate(), every_lane(second[k], B).conjugate()
        a, b = fma(x, B[k, v], a), fma(x, B[k, w], b)
        c, d = fma(y, B[k, v], c), fma(y, B[k, w], d)
    return a, b, c, d


@kernel_function
def multiply_adjoint(A: Array, rows: int, B: Array, starts: Array, product: Array) -> None:
    """The first `rows` of `A^H B`. Above row `starts[v]`, `B` is 0 from vector `v` on."""
    for v in range(0, B.shape[1], 2):
        w = min(v + 1, B.shape[1] - 1)
        for i in range(0, rows, 2):
            a, b, c, d = _tile(A, i, B, v, w, starts[v], B.shape[0])
            product[i, v], product[i, w], product[i + 1, v], product[i + 1, w] = a, b, c, d


@kernel_function
def gram(A: Array, stops: Array, upper: Array) -> None:
    """The upper triangle of `A^H A`. From row `stops[i]` on, columns up to `i` of `A` are 0."""
    count = vectors(A, upper.shape[0])
    for i in range(0, upper.shape[0], 2):
        for v in range(i // lane_width(A), count, 2):
            w = min(v + 1, count - 1)
            a, b, c, d = _tile(A, i, A, v, w, 0, stops[i + 1])
            upper[i, v], upper[i, w], upper[i + 1, v], upper[i + 1, w] = a, b, c, d


@kernel_function
def cholesky(upper: Array, loading: float, U: Array, L: Array, inverses: Array) -> None:
    """`U^H U = A + loading I` from `A`'s `upper` triangle; `L = U^H`; `inverses = 1 / diag U`."""
    size = upper.shape[0]
    count = vectors(U, size)
    for i in range(0, size, 2):
        first = i // lane_width(U)
        for v in range(first, count, 2):
            w = min(v + 1, count - 1)
            a, b, c, d = _tile(U, i, U, v, w, 0, i)
            U[i, v], U[i, w] = upper[i, v] - a, upper[i, w] - b
            U[i + 1, v], U[i + 1, w] = upper[i + 1, v] - c, upper[i + 1, w] - d
        # No pivot is below the loading, whatever rounding says.
        top = 1 / math.sqrt(max(column(U, i)[i].real, 0.0) + loading)
        link = column(U, i + 1)[i] * top
        rest = column(U, i + 1)[i + 1].real - link.real * link.real - link.imag * link.imag
        bottom = 1 / math.sqrt(max(rest, 0.0) + loading)
        inverses[i], inverses[i + 1], coupling = top, bottom, -every_lane(link, U).conjugate()
        for v in range(first, count):
            U[i, v] *= top
            U[i + 1, v] = fma(coupling, U[i, v], U[i + 1, v]) * bottom
    for j in range(size):
        source = column(U, j)
        for lane in range(lane_width(U)):
            target = one_lane(L, lane)[j]
            for v in range(vectors(U, j - lane)):
                target[v] = source[v * lane_width(U) + lane].conjugate()


@kernel_function
def solve_lower(U: Array, inverses: Array, B: Array, starts: Array, X: Array) -> None:
    """`X = U^-H B`, with `starts` as for `multiply_adjoint`, and even."""
    for v in range(0, B.shape[1], 2):
        w = min(v + 1, B.shape[1] - 1)
        for i in range(starts[v]):
            X[i, v] = X[i, w] = 0
        for i in range(starts[v], B.shape[0], 2):
            a, b, c, d = _tile(U, i, X, v, w, starts[v], i)
            coupling = -every_lane(column(U, i + 1)[i], X).conjugate()
            a, b = (B[i, v] - a) * inverses[i], (B[i, w] - b) * inverses[i]
            c = fma(coupling, a, B[i + 1, v] - c) * inverses[i + 1]
            d = fma(coupling, b, B[i + 1, w] - d) * inverses[i + 1]
            X[i, v], X[i, w], X[i + 1, v], X[i + 1, w] = a, b, c, d


@kernel_function
def solve_upper(L: Array, inverses: Array, X: Array) -> None:
    """`X = L^-H X`."""
    for v in range(0, X.shape[1], 2):
        w = min(v + 1, X.shape[1] - 1)
        for i in range(X.shape[0] - 2, -1, -2):
            a, b, c, d = _tile(L, i, X, v, w, i + 2, X.shape[0])
            coupling = -every_lane(column(L, i)[i + 1], X).conjugate()
            c, d = (X[i + 1, v] - c) * inverses[i + 1], (X[i + 1, w] - d) * inverses[i + 1]
            a = fma(coupling, c, X[i, v] - a) * inverses[i]
            b = fma(coupling, d, X[i, w] - b) * inverses[i]
            X[i, v], X[i, w], X[i + 1, v], X[i + 1, w] = a, b, c, d


@kernel_function
def energy(X: Array) -> float:
    """`|X|_F^2`."""
    total = abs2(every_lane(0j, X))
    for i in range(X.shape[0]):
        for v in range(X.shape[1]):
            total += abs2(X[i, v])
    return lane_sum(total)
