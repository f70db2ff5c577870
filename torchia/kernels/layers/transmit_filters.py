"""`BudgetedTransmitter`: `W_k = (A_k + mu I)^-1 T_k`, with one multiplier `mu` per transmitter.

Let `l` be user `k`'s transmitter, `rho_k` its damping, and `w` and `M` the user and MSE weights:

    N_k = w_k M_k,   X_jl = H_jl^H U_j,   O_k = X_kl N_k X_kl^H
    A_k = sum_j X_jl N_j X_jl^H - (1 - rho_k) O_k
    T_k = X_kl N_k - (1 - rho_k) O_k current_k
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import (
    Array,
    Number,
    any_lane,
    fma,
    kernel_function,
    kernel_routine,
    sqrt,
    where,
)
from torchia.kernels.solvers.multiplier import newton_step
from torchia.linalg.precision import ZERO_ENERGY

_MAX_NEWTON_STEPS = 60
_TOLERANCE = 1e-7  # on the power; a last, linearised step on `W` leaves only the square of this


class Inputs(NamedTuple):
    links: Array = field(complex, "K L r t")
    receivers: Array = field(complex, "K r d")
    mse_weights: Array = field(complex, "K d d", is_definite=True)
    user_weights: Array = field(float, "K", absent=1.0)
    damping: Array = field(float, "K", absent=1.0)
    current: Array = field(complex, "K t d")


class Outputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")
    multipliers: Array = field(float, "L", is_double=True, is_saved=True)


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    roots: Array = field(complex, "K d d")  # the Cholesky factors `N^1/2`
    filters: Array = field(complex, "K r d")  # `U N^1/2`
    filtered: Array = field(complex, "t K*d")  # `X_jl N_j^1/2` of other cells' users, side by side
    other_cells: Array = field(complex, "t t")  # their part of `A`
    own: Array = field(complex, "K t t")  # `O`
    systems: Array = field(complex, "K t t")  # `A`, and in the end its gradient
    factors: Array = field(complex, "K t t")  # `L L^H = A + mu I`
    targets: Array = field(complex, "K t d")  # `T`
    derivatives: Array = field(complex, "K t d")  # `L^-1 W`, and later `-dW / dmu`
    columns: Array = field(complex, "2 t d")
    propagated: Array = field(complex, "K r d")  # `sum_l H_kl G_kl X_kl`, for gradients `G`
    coefficients: Array = field(complex, "d d")
    least: Array = field(float, "L")  # the smallest `mu` that rounding does not lose


@kernel_function
def _set_up(x: Inputs, work: Scratch, call: Call, l: int) -> Number:
    """Form `A` and `T` for the users of transmitter `l`. Return a lower bound on its `mu`."""
    (users, _, d), width = work.targets.shape, 0
    for k in range(users):
        X_root = work.filtered[:, width : width + d]
        product(X_root, adjoint(x.links[k, l]), work.filters[k])
        if work.serving[k] != l:
            width += d
            continue
        product(work.own[k], X_root, adjoint(X_root))
        linalg.assign(work.coefficients, 1.0, adjoint(work.roots[k]))
        if call.has.damping:
            product(work.coefficients, adjoint(X_root), x.current[k])
            linalg.assign(work.coefficients, x.damping[k] - 1, work.coefficients)
            algebra.add(work.coefficients, 1.0, adjoint(work.roots[k]))
        product(work.targets[k], X_root, work.coefficients)
    algebra.clear(work.other_cells)
    linalg.gram(work.filtered[:, :width], work.other_cells)
    largest = size = 0.0
    for k in range(users):
        if work.serving[k] == l:
            linalg.assign(work.systems[k], 1.0, work.other_cells)
            for j in range(users if call.has.damping or _owner(work, call, k) == k else 0):
                if work.serving[j] == l:
                    algebra.add(work.systems[k], x.damping[k] if j == k else 1.0, work.own[j])
            trace = algebra.trace(work.systems[k])
            largest = where(trace > largest, trace, largest)
            size += linalg.total_energy(work.targets[k])
    least = work.least[l] = fma(largest, 1 / call.dynamic_range, ZERO_ENERGY)
    return where(sqrt(size) - largest > least, sqrt(size) - largest, least)


@kernel_function
def _warm_start(x: Inputs, work: Scratch, call: Call, l: int, lowest: Number) -> Number:
    """`mu = Re tr W^H (T - A W)`, which is exact if the current `W` is optimal at unit power."""
    fit = 0.0
    for k in range(x.current.shape[0] if call.has.current else 0):
        if work.serving[k] == l:
            A, W = work.systems[k], x.current[k]  # only the lower triangle of `A` is set
            fit += algebra.real_inner(W, work.targets[k])
            for i in range(W.shape[0]):
                fit -= A[i, i].real * linalg.energy(W[i])
                for j in range(i):
                    fit -= 2 * (A[i, j] * linalg.inner(W[i], W[j])).real
    return where(fit > lowest, fit, lowest)


@kernel_function
def _owner(work: Scratch, call: Call, k: int) -> int:
    """The user whose Cholesky factor `k` uses: without damping, a cell's users share one `A`."""
    first = k if call.has.damping else 0
    while work.serving[first] != work.serving[k]:
        first += 1
    return first


@kernel_routine
def _solve(W: Array, work: Scratch, call: Call, l: int, mu: Number) -> tuple[Number, Number]:
    """Solve for `W` at this `mu`. Return its power, and the slope `-(d power / d mu) / 2`."""
    power = slope = 0.0
    for k in range(W.shape[0]):
        if work.serving[k] == l:
            factor = work.factors[_owner(work, call, k)]
            if _owner(work, call, k) == k:
                algebra.cholesky(factor, work.systems[k], mu)
            algebra.solve(W[k], factor, work.targets[k])
            linalg.assign(work.derivatives[k], 1.0, W[k])
            algebra.whiten(work.derivatives[k], factor)
            power += linalg.total_energy(W[k])
            slope += linalg.total_energy(work.derivatives[k])
    return power, slope


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    (users, cells, _, _), W = x.links.shape, y.beamformers
    for k in range(users):
        root = work.roots[k]
        algebra.cholesky(root, x.mse_weights[k], x.user_weights[k] * 0)
        for i in range(root.shape[0]):
            for j in range(root.shape[0]):
                root[i, j] = root[i, j] * sqrt(x.user_weights[k]) if j <= i else 0.0
        product(work.filters[k], x.receivers[k], root)
    for l in range(cells):
        lowest = _set_up(x, work, call, l)
        mu = y.multipliers[l] if call.is_backward else _warm_start(x, work, call, l, lowest)
        unsettled, power, slope = mu > 0, mu, mu
        for _ in range(_MAX_NEWTON_STEPS):  # on `1 / sqrt(power)`, which is concave in `mu`
            power, slope = _solve(W, work, call, l, mu)
            unsettled &= (power > 1 + _TOLERANCE) | ((power < 1 - _TOLERANCE) & (mu > lowest))
            if call.is_backward or not any_lane(unsettled):
                break
            step = mu + newton_step(power, slope)
            mu = where(unsettled, where(step > lowest, step, lowest), mu)
        binds = (mu > work.least[l]) | (power > 1)
        change = where(binds & (slope > 0), 0.5 * (power - 1) / slope, 0)
        y.multipliers[l], power = mu + change, 0.0
        for k in range(users):
            if work.serving[k] == l:
                algebra.back_substitute(work.derivatives[k], work.factors[_owner(work, call, k)])
                algebra.add(W[k], -change, work.derivatives[k])
                power += linalg.total_energy(W[k])
        for k in range(users):
            if work.serving[k] == l:
                linalg.assign(W[k], where(power > 1, 1 / sqrt(power), 1), W[k])


@kernel_function
def _solve_back(y: Outputs, work: Scratch, call: Call, l: int, dW: Array) -> None:
    """The gradients of `T` and `A`, with `mu` moving so that the power stays constant."""
    users, W, overlap, slope = dW.shape[0], y.beamformers, 0.0, 0.0
    for k in range(users):
        if work.serving[k] == l:
            algebra.solve(work.targets[k], work.factors[_owner(work, call, k)], dW[k])
            overlap += algebra.real_inner(work.derivatives[k], dW[k])
            slope += algebra.real_inner(work.derivatives[k], W[k])
    shift = where((y.multipliers[l] > work.least[l]) & (slope > 0), -overlap / slope, 0)
    algebra.clear(work.other_cells)  # becomes the sum of the gradients of `A`
    for k in range(users):
        if work.serving[k] == l:
            algebra.add(work.targets[k], shift, work.derivatives[k])
            product(work.systems[k], work.targets[k], adjoint(W[k]))
            algebra.symmetrize(work.systems[k], -0.5)
            algebra.add(work.other_cells, 1.0, work.systems[k])


@kernel_function
def _own_term_back(x: Inputs, work: Scratch, dx: Inputs, k: int) -> None:
    """Make `work.systems[k]` the whole gradient of `O_k`."""
    d_own, d_wanted = work.systems[k], work.targets[k]
    add_product(d_own, 1.0, d_wanted, adjoint(x.current[k]))
    algebra.symmetrize(d_own, 0.5)
    dx.damping[k] = algebra.real_inner(d_own, work.own[k])
    product(dx.current[k], work.own[k], d_wanted)
    linalg.assign(dx.current[k], x.damping[k] - 1, dx.current[k])
    linalg.assign(d_own, x.damping[k] - 1, d_own)
    algebra.add(d_own, 1.0, work.other_cells)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, cells, _, _ = x.links.shape
    X, propagated = work.columns[0], work.columns[1]
    for k in range(users):
        algebra.clear(work.propagated[k])
        if call.needs.links:
            product(work.filters[k], x.receivers[k], x.mse_weights[k])
            linalg.assign(work.filters[k], x.user_weights[k], work.filters[k])
    for pair in range(cells * users):  # as one loop, it takes a GPU fewer registers
        l, k = divmod(pair, users)
        if k == 0:
            _solve_back(y, work, call, l, dy.beamformers)
        is_own, link = work.serving[k] == l, x.links[k, l]
        if is_own:
            _own_term_back(x, work, dx, k)
            product(dx.receivers[k], link, work.targets[k])
        product(X, adjoint(link), x.receivers[k])
        product(propagated, work.systems[k] if is_own else work.other_cells, X)
        add_product(work.propagated[k], 1.0, link, propagated)
        if call.needs.links:
            linalg.assign(propagated, 2.0, propagated)
            if is_own:
                algebra.add(propagated, 1.0, work.targets[k])
            product(dx.links[k, l], work.filters[k], adjoint(propagated))
    for k in range(users):
        d_weights, weight, total = dx.mse_weights[k], x.user_weights[k], work.filters[k]
        linalg.assign(total, 1.0, dx.receivers[k])  # so far `H_kk` times the gradient of `T`
        algebra.add(total, 1.0, work.propagated[k])
        product(d_weights, adjoint(x.receivers[k]), total)
        algebra.add(total, 1.0, work.propagated[k])
        linalg.assign(total, weight, total)
        product(dx.receivers[k], total, x.mse_weights[k])
        algebra.symmetrize(d_weights, 0.5)
        dx.user_weights[k] = where(weight > 0, algebra.real_inner(d_weights, x.mse_weights[k]), 0)
        linalg.assign(d_weights, weight, d_weights)
