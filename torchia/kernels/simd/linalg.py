"""Small-matrix operations on lanes. Only `gram` and `cholesky` need double precision."""

import math

from torchia.kernels.simd.numbers import (
    Array,
    Number,
    abs2,
    any_lane,
    epsilon,
    exponent,
    fma,
    kernel_function,
    mantissa,
    sqrt,
    where,
)
from torchia.linalg.precision import ZERO_ENERGY

_MAX_SWEEPS = 30  # of Jacobi's method, which stops as soon as it has converged
_TWO_OVER_LN2 = 2 / math.log(2)


@kernel_function
def is_single(x: Array) -> bool:
    """Whether it has single precision, and not double."""
    return epsilon(x) > 1e-10


@kernel_function
def tiny(x: Array) -> float:
    """The squared size below which a number counts as zero, well clear of underflow."""
    return 1e-36 if is_single(x) else ZERO_ENERGY


@kernel_function
def log2_1p(x: Number) -> Number:
    """`log2(1 + x)` for `x >= 0`, from the series of `atanh` around the nearest power of 2."""
    terms = 5 if is_single(x) else 11  # each gains 1.5 digits
    scaled = (1 + x) * math.sqrt(2)
    power, near_one = exponent(scaled), mantissa(scaled) * math.sqrt(0.5)
    offset = where(power > 0, near_one - 1, x)  # `x` itself keeps the digits that `1 + x` lost
    z = offset / (2 + offset)
    series = x * 0  # which keeps a NaN from turning into a number
    for n in range(terms - 1, -1, -1):
        series = fma(series, z * z, 1 / (2 * n + 1))
    return fma(z * series, _TWO_OVER_LN2, power)


@kernel_function
def energy(x: Array) -> Number:
    """`|x|^2`."""
    total = abs2(x[0])
    for i in range(1, x.shape[0]):
        total += abs2(x[i])
    return total


@kernel_function
def inner(x: Array, y: Array) -> Number:
    """`x^H y`."""
    total = x[0].conjugate() * y[0]
    for i in range(1, x.shape[0]):
        total = fma(x[i].conjugate(), y[i], total)
    return total


@kernel_function
def add_scaled(y: Array, factor: Number, x: Array) -> None:
    """`y += factor * x`."""
    for i in range(x.shape[0]):
        y[i] = fma(factor, x[i], y[i])


@kernel_function
def normalize(x: Array, floor: float) -> Number:
    """Scale `x` to unit norm, or to zero if `|x|^2` is not above `floor`. Return the factor."""
    total = energy(x)
    scale = where(total > floor, 1 / sqrt(total), 0)
    for i in range(x.shape[0]):
        x[i] *= scale
    return scale


@kernel_function
def normalize_columns(A: Array) -> None:
    for j in range(A.shape[1]):
        normalize(A[:, j], tiny(A))


@kernel_function
def assign(target: Array, scale: Number, A: Array) -> None:
    """`target = scale * A`."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            target[i, j] = scale * A[i, j]


@kernel_function
def assign_conjugate(target: Array, scale: Number, A: Array) -> None:
    """`target = scale * conj(A)`."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            target[i, j] = scale * A[i, j].conjugate()


@kernel_function
def add(Y: Array, scale: Number, X: Array) -> None:
    """`Y += scale X`."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            Y[i, j] = fma(scale, X[i, j], Y[i, j])


@kernel_function
def clear(X: Array) -> None:
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            X[i, j] = 0


@kernel_function
def trace(A: Array) -> Number:
    total = A[0, 0].real
    for i in range(1, A.shape[0]):
        total += A[i, i].real
    return total


@kernel_function
def total_energy(A: Array) -> Number:
    """`|A|_F^2`."""
    total = energy(A[0])
    for i in range(1, A.shape[0]):
        total += energy(A[i])
    return total


@kernel_function
def multiply(A: Array, B: Array, product: Array) -> None:
    """`product = A B`."""
    for i in range(0, A.shape[0], 2):  # two rows at a time share their loads of `B`
        h = min(i + 1, A.shape[0] - 1)
        for j in range(B.shape[1]):
            upper, lower = A[i, 0] * B[0, j], A[h, 0] * B[0, j]
            for k in range(1, A.shape[1]):
                upper, lower = fma(A[i, k], B[k, j], upper), fma(A[h, k], B[k, j], lower)
            product[i, j], product[h, j] = upper, lower


@kernel_function
def two_by_two(
    A: Array, rows: tuple[int, int], B: Array, columns: tuple[int, int]
) -> tuple[Number, Number, Number, Number]:
    """Those four entries of `A B^H`, row by row, which share their loads."""
    x, y, p, q = A[rows[0]], A[rows[1]], B[columns[0]], B[columns[1]]
    a = b = c = d = 0.0
    for k in range(A.shape[1]):
        a, b = fma(x[k], p[k].conjugate(), a), fma(x[k], q[k].conjugate(), b)
        c, d = fma(y[k], p[k].conjugate(), c), fma(y[k], q[k].conjugate(), d)
    return a, b, c, d


@kernel_function
def multiply_by_adjoint(A: Array, B: Array, product: Array) -> None:
    """`product = A B^H`."""
    for i in range(A.shape[0]):
        for j in range(B.shape[0]):
            product[i, j] = inner(B[j], A[i])


@kernel_function
def gram(A: Array, lower: Array) -> None:
    """The `lower` triangle of `A A^H`."""
    for i in range(0, A.shape[0], 2):
        h = min(i + 1, A.shape[0] - 1)
        for j in range(0, i + 1, 2):
            g = min(j + 1, h)
            lower[i, j], lower[i, g], lower[h, j], lower[h, g] = two_by_two(A, (i, h), A, (j, g))


@kernel_function
def cholesky(lower: Array, loading: Number, L: Array) -> None:
    """`L L^H = A + loading I` from `A`'s `lower` triangle. Rows `Y` below it become `Y L^-H`."""
    cholesky_columns(lower, loading, L, 0, lower.shape[1])


@kernel_function
def cholesky_columns(lower: Array, loading: Number, L: Array, start: int, stop: int) -> None:
    """The columns of `cholesky` from an even `start` to `stop`, given those before them."""
    rows, size = lower.shape
    for j in range(start, stop, 2):
        g, done = min(j + 1, size - 1), L[:, :j]
        for i in range(j, rows, 2):
            h = min(i + 1, rows - 1)
            a, b, c, d = two_by_two(done, (i, h), done, (j, g))
            L[i, j], L[i, g] = lower[i, j] - a, lower[i, g] - b
            L[h, j], L[h, g] = lower[h, j] - c, lower[h, g] - d
        for p in range(j, g + 1):
            if p > j:
                add_scaled(L[p:rows, p], -L[p, j].conjugate(), L[p:rows, j])
            # No pivot is below the loading, whatever rounding says.
            pivot = sqrt(where(L[p, p].real > 0, L[p, p].real, 0) + loading)
            L[p, p], scale = pivot, 1 / pivot
            for i in range(p + 1, rows):
                L[i, p] *= scale


@kernel_function
def cholesky_update(before: Array, X: Array, after: Array, growth: Array) -> None:
    """Rank update of a Cholesky factor: `after after^H = before before^H + X X^H`. Destroys `X`.

    One Householder reflection per row turns `[before, X]` into `[after, 0]`. Any rows below the
    square factor are reflected too, which solves least-squares problems stably. `growth[j]` is the
    increase of the squared pivot `j`.
    """
    for j in range(after.shape[1]):
        old = before[j, j].real
        growth[j] = energy(X[j])
        new = sqrt(fma(old, old, growth[j]))
        after[j, j] = new
        shared = 1 / (new * (old + new))
        over_new, over_sum = shared * (old + new), shared * new
        for i in range(j + 1, X.shape[0]):
            after[i, j] = fma(old, before[i, j], inner(X[j], X[i]))
        for i in range(j + 1, X.shape[0]):
            after[i, j] *= over_new
            if j + 1 < after.shape[1]:  # nothing reads `X` after the last reflection
                add_scaled(X[i], (before[i, j] + after[i, j]) * -over_sum, X[j])


@kernel_function
def solve_lower(L: Array, X: Array) -> None:
    """`X = L^-1 X`, for a lower triangular `L` with a real diagonal."""
    for i in range(X.shape[0]):
        scale = 1 / L[i, i].real
        for j in range(X.shape[1]):
            total = X[i, j]
            for k in range(i):
                total = fma(-L[i, k], X[k, j], total)
            X[i, j] = total * scale


@kernel_function
def solve_adjoint(L: Array, Y: Array, X: Array) -> None:
    """`X = L^-H Y^H`, for a lower triangular `L` with a real diagonal."""
    size = X.shape[0]
    for i in range(size - 1, -1, -1):
        scale = 1 / L[i, i].real
        for j in range(X.shape[1]):
            total = Y[j, i].conjugate()
            for k in range(i + 1, size):
                total = fma(-L[k, i].conjugate(), X[k, j], total)
            X[i, j] = total * scale


@kernel_function
def orthonormalize(G: Array, dependence: float) -> None:
    """Gram-Schmidt on unit columns. One that depends on those before it becomes zero."""
    for j in range(1, G.shape[1]):
        orthonormalize_column(G, j, dependence)


@kernel_function
def orthonormalize_column(G: Array, j: int, dependence: float) -> Number:
    """Column `j`'s turn in `orthonormalize`. Return the factor that gave it unit length."""
    for _ in range(2):  # the second pass removes what rounding left behind
        for i in range(j):
            add_scaled(G[:, j], -inner(G[:, i], G[:, j]), G[:, i])
    return normalize(G[:, j], dependence)


@kernel_function
def _rotate(A: Array, p: int, q: int, cosine: Number, sine: Number) -> None:
    """Apply a Givens rotation to the columns `p` and `q`."""
    for i in range(A.shape[0]):
        first, second = A[i, p], A[i, q]
        A[i, p] = fma(-sine.conjugate(), second, cosine * first)
        A[i, q] = fma(sine, first, cosine * second)


@kernel_function
def singular_modes(M: Array, G: Array, gains: Array, dynamic_range: float, tie: float) -> None:
    """With `M = W Lambda F^H`, set `G = G F` and `gains = Lambda^2`, strongest first.

    One-sided Jacobi rotates pairs of columns until they are orthogonal, which destroys `M`. A gain
    that is only rounding error beside the largest becomes zero. Columns that are orthogonal and
    equally long to within `tie` stay as they are, and get the very same gain.
    """
    count, eps = M.shape[1], epsilon(M)
    total = 0.0
    for j in range(count):
        gains[j] = energy(M[:, j])
        total += gains[j]
    unsettled = total > 0
    scale = where(unsettled, 1 / total, 0)  # keeps fourth powers within range
    for _ in range(_MAX_SWEEPS):
        moved = total < 0
        for p in range(count - 1):
            for q in range(p + 1, count):
                a, b = gains[p] * scale, gains[q] * scale
                overlap = inner(M[:, p], M[:, q]) * scale
                size = abs2(overlap)
                rotates = unsettled & (size > (4 * eps * eps) * fma(a, b, eps * eps))
                rotates &= fma(a - b, a - b, size) > (tie * tie) * (a * b)
                if not any_lane(rotates):
                    continue
                half_gap = 0.5 * (b - a)
                radius = sqrt(fma(half_gap, half_gap, size))
                side = half_gap + where(half_gap < 0, -radius, radius)
                norm = 1 / sqrt(fma(side, side, size))
                cosine = where(rotates, where(side < 0, -side, side) * norm, 1)
                sine = where(rotates, overlap * where(side < 0, -norm, norm), 0)
                _rotate(M, p, q, cosine, sine)
                _rotate(G, p, q, cosine, sine)
                gains[p], gains[q] = energy(M[:, p]), energy(M[:, q])
                # Convergence is quadratic: after angles this small, only rounding error is left.
                moved |= abs2(sine) > eps
        unsettled = moved
        if not any_lane(unsettled):
            break
    for p in range(count - 1):
        for q in range(p + 1, count):
            a, b = gains[p], gains[q]
            gains[q] = where((b > a * (1 - tie)) & (b < a * (1 + tie)), a, b)
    _sort_columns(G, gains)
    for j in range(1, count):
        gains[j] = where(gains[j] > gains[0] * (1 / dynamic_range), gains[j], 0)


@kernel_function
def _sort_columns(G: Array, gains: Array) -> None:
    for last in range(G.shape[1] - 1, 0, -1):
        for j in range(last):
            a, b = gains[j], gains[j + 1]
            swap = b > a
            if any_lane(swap):
                gains[j], gains[j + 1] = where(swap, b, a), where(swap, a, b)
                for i in range(G.shape[0]):
                    x, y = G[i, j], G[i, j + 1]
                    G[i, j], G[i, j + 1] = where(swap, y, x), where(swap, x, y)
