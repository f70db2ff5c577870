"""`BudgetedTransmitter`: `W_k = (A_k + mu I)^-1 T_k`, with one `mu` per transmitter.

With `N_k = w_k M_k`, `X_kl = H_kl^H U_k` and the own term `O_k = X_kk N_k X_kk^H`, they are
`A_k = sum_j X_jk N_j X_jk^H - (1 - rho_k) O_k` and `T_k = X_kk N_k - (1 - rho_k) O_k current_k`.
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

_MAX_NEWTON_STEPS = 60
_MARGIN = 1e-7  # of the power; the last step, to first order, leaves its square


class Inputs(NamedTuple):
    links: Array = field(complex, "K L r t")
    receivers: Array = field(complex, "K r d")
    mse_weights: Array = field(complex, "K d d", is_definite=True)
    user_weights: Array = field(float, "K", absent=1.0)
    damping: Array = field(float, "K", absent=1.0)
    current: Array = field(complex, "K t d")


class Outputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")
    multipliers: Array = field(float, "L", is_double=True, is_kept=True)


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    roots: Array = field(complex, "K d d")  # of `N`
    filters: Array = field(complex, "K r d")  # `U` times those
    echoes: Array = field(complex, "t K*d")
    foreign: Array = field(complex, "t t")  # the covariance from other transmitters' users
    own: Array = field(complex, "K t t")
    systems: Array = field(complex, "K t t")  # `A`, and in the end its gradient
    factors: Array = field(complex, "K t t")
    wanted: Array = field(complex, "K t d")  # `T`, likewise
    damped: Array = field(complex, "K t d")
    columns: Array = field(complex, "2 t d")
    pulled: Array = field(complex, "K r d")  # `sum_l H_kl G_kl X_kl`, for gradients `G`
    weights: Array = field(complex, "d d")
    least: Array = field(float, "L")


@kernel_function
def _set_up(x: Inputs, work: Scratch, call: Call, l: int) -> Number:
    """The systems of transmitter `l`'s users. Return a multiplier that is not too large."""
    (users, _, d), width = work.wanted.shape, 0
    for k in range(users):
        echo = work.echoes[:, width : width + d]
        product(echo, adjoint(x.links[k, l]), work.filters[k])
        if work.serving[k] != l:
            width += d
            continue
        product(work.own[k], echo, adjoint(echo))
        linalg.assign(work.weights, 1.0, adjoint(work.roots[k]))
        if call.has.damping:
            product(work.weights, adjoint(echo), x.current[k])
            linalg.assign(work.weights, x.damping[k] - 1, work.weights)
            algebra.add(work.weights, 1.0, adjoint(work.roots[k]))
        product(work.wanted[k], echo, work.weights)
    algebra.clear(work.foreign)
    linalg.gram(work.echoes[:, :width], work.foreign)
    largest = size = 0.0
    for k in range(users):
        if work.serving[k] == l:
            linalg.assign(work.systems[k], 1.0, work.foreign)
            for j in range(users if call.has.damping or _leader(work, call, k) == k else 0):
                if work.serving[j] == l:
                    algebra.add(work.systems[k], x.damping[k] if j == k else 1.0, work.own[j])
            trace = algebra.trace(work.systems[k])
            largest = where(trace > largest, trace, largest)
            size += linalg.total_energy(work.wanted[k])
    least = work.least[l] = fma(largest, 1 / call.dynamic_range, algebra.TINY)
    return where(sqrt(size) - largest > least, sqrt(size) - largest, least)


@kernel_function
def _guess(x: Inputs, work: Scratch, call: Call, l: int, lowest: Number) -> Number:
    """The multiplier for which the current beamformers would be right, at unit power."""
    fit = 0.0
    for k in range(x.current.shape[0] if call.has.current else 0):
        if work.serving[k] == l:
            A, W = work.systems[k], x.current[k]  # only the lower triangle of `A` is set
            fit += algebra.real_inner(W, work.wanted[k])
            for i in range(W.shape[0]):
                fit -= A[i, i].real * linalg.energy(W[i])
                for j in range(i):
                    fit -= 2 * (A[i, j] * linalg.inner(W[i], W[j])).real
    return where(fit > lowest, fit, lowest)


@kernel_function
def _leader(work: Scratch, call: Call, k: int) -> int:
    """The user whose factor `k` takes: without damping, a transmitter's users have one system."""
    first = k if call.has.damping else 0
    while work.serving[first] != work.serving[k]:
        first += 1
    return first


@kernel_routine
def _solve(W: Array, work: Scratch, call: Call, l: int, mu: Number) -> tuple[Number, Number]:
    """Leave `L^-1 W` in `work.damped`. Return the power, and half of how fast it falls."""
    power = slope = 0.0
    for k in range(W.shape[0]):
        if work.serving[k] == l:
            factor = work.factors[_leader(work, call, k)]
            if _leader(work, call, k) == k:
                algebra.factor(factor, work.systems[k], mu)
            algebra.solve(W[k], factor, work.wanted[k])
            linalg.assign(work.damped[k], 1.0, W[k])
            algebra.whiten(work.damped[k], factor)
            power += linalg.total_energy(W[k])
            slope += linalg.total_energy(work.damped[k])
    return power, slope


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    (users, cells, _, _), W = x.links.shape, y.beamformers
    for k in range(users):
        root = work.roots[k]
        algebra.factor(root, x.mse_weights[k], x.user_weights[k] * 0)
        for i in range(root.shape[0]):
            for j in range(root.shape[0]):
                root[i, j] = root[i, j] * sqrt(x.user_weights[k]) if j <= i else 0.0
        product(work.filters[k], x.receivers[k], root)
    for l in range(cells):
        lowest = _set_up(x, work, call, l)
        mu = y.multipliers[l] if call.is_backward else _guess(x, work, call, l, lowest)
        unsettled, power, slope = mu > 0, mu, mu
        for _ in range(_MAX_NEWTON_STEPS):  # on `1 / sqrt(power)`; every step ends below the root
            power, slope = _solve(W, work, call, l, mu)
            unsettled &= (power > 1 + _MARGIN) | ((power < 1 - _MARGIN) & (mu > lowest))
            if call.is_backward or not any_lane(unsettled):
                break
            step = mu + power * (sqrt(power) - 1) / slope
            mu = where(unsettled, where(step > lowest, step, lowest), mu)
        binds = (mu > work.least[l]) | (power > 1)
        change = where(binds & (slope > 0), 0.5 * (power - 1) / slope, 0)
        y.multipliers[l], power = mu + change, 0.0
        for k in range(users):
            if work.serving[k] == l:
                algebra.unwhiten(work.damped[k], work.factors[_leader(work, call, k)])
                algebra.add(W[k], -change, work.damped[k])
                power += linalg.total_energy(W[k])
        for k in range(users):
            if work.serving[k] == l:
                linalg.assign(W[k], where(power > 1, 1 / sqrt(power), 1), W[k])


@kernel_function
def _solve_back(y: Outputs, work: Scratch, call: Call, l: int, dW: Array) -> None:
    """The gradients of `T` and `A`, as `mu` holds the power; those of `A` sum to `foreign`."""
    users, W, along, slope = dW.shape[0], y.beamformers, 0.0, 0.0
    for k in range(users):
        if work.serving[k] == l:
            algebra.solve(work.wanted[k], work.factors[_leader(work, call, k)], dW[k])
            along += algebra.real_inner(work.damped[k], dW[k])
            slope += algebra.real_inner(work.damped[k], W[k])
    shift = where((y.multipliers[l] > work.least[l]) & (slope > 0), -along / slope, 0)
    algebra.clear(work.foreign)
    for k in range(users):
        if work.serving[k] == l:
            algebra.add(work.wanted[k], shift, work.damped[k])
            product(work.systems[k], work.wanted[k], adjoint(W[k]))
            algebra.symmetrize(work.systems[k], -0.5)
            algebra.add(work.foreign, 1.0, work.systems[k])


@kernel_function
def _own_term_back(x: Inputs, work: Scratch, dx: Inputs, k: int) -> None:
    """Make `work.systems[k]` the whole gradient of `O_k`."""
    by_own, by_wanted = work.systems[k], work.wanted[k]
    add_product(by_own, 1.0, by_wanted, adjoint(x.current[k]))
    algebra.symmetrize(by_own, 0.5)
    dx.damping[k] = algebra.real_inner(by_own, work.own[k])
    product(dx.current[k], work.own[k], by_wanted)
    linalg.assign(dx.current[k], x.damping[k] - 1, dx.current[k])
    linalg.assign(by_own, x.damping[k] - 1, by_own)
    algebra.add(by_own, 1.0, work.foreign)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, cells, _, _ = x.links.shape
    X, pulled = work.columns[0], work.columns[1]
    for k in range(users):
        algebra.clear(work.pulled[k])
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
            product(dx.receivers[k], link, work.wanted[k])
        product(X, adjoint(link), x.receivers[k])
        product(pulled, work.systems[k] if is_own else work.foreign, X)
        add_product(work.pulled[k], 1.0, link, pulled)
        if call.needs.links:
            linalg.assign(pulled, 2.0, pulled)
            if is_own:
                algebra.add(pulled, 1.0, work.wanted[k])
            product(dx.links[k, l], work.filters[k], adjoint(pulled))
    for k in range(users):
        by_weights, weight, total = dx.mse_weights[k], x.user_weights[k], work.filters[k]
        linalg.assign(total, 1.0, dx.receivers[k])  # so far `H_kk` times the gradient of `T`
        algebra.add(total, 1.0, work.pulled[k])
        product(by_weights, adjoint(x.receivers[k]), total)
        algebra.add(total, 1.0, work.pulled[k])
        linalg.assign(total, weight, total)
        product(dx.receivers[k], total, x.mse_weights[k])
        algebra.symmetrize(by_weights, 0.5)
        dx.user_weights[k] = where(weight > 0, algebra.real_inner(by_weights, x.mse_weights[k]), 0)
        linalg.assign(by_weights, weight, by_weights)
