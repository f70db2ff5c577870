"""`BudgetedTransmitter`: `W_k = (A_k + mu I)^-1 T_k`, with one multiplier `mu` per transmitter.

Let `l` be user `k`'s transmitter, `rho_k` its damping, `w` and `M` the user and MSE weights, and
`e` the error variances:

    N_k = w_k M_k,   Y_j = H_jl^H U_j N_j^1/2,   B = sum_j Y_j Y_j^H + e_jl |U_j N_j^1/2|^2 I
    A_k = B - (1 - rho_k) Y_k Y_k^H
    T_k = Y_k C_k,   C_k = N_k^H/2 - (1 - rho_k) Y_k^H current_k

A transmitter factors `B + mu I = L L^H` once for all its users. With `Z_k = L^-1 Y_k`, Woodbury's
identity then gives `(A_k + mu I)^-1 = L^-H (I + (1 - rho_k) Z_k E_k^-1 Z_k^H) L^-1`, where
`E_k = I - (1 - rho_k) Z_k^H Z_k` is only `d x d`. A lone user's `A_k` takes the place of `B`.

`wmmse_update` is the operator, and has the records. Wide matrices have its `members` side by side.
"""

import math
from typing import Any

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, columns, places_of, product, real_inner
from torchia.kernels.layers.fields import Call
from torchia.kernels.layers.receive_filters import weighted_root, weighting_back
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function, sqrt, where
from torchia.kernels.solvers.multiplier import first_order_margin, last_change, search_with
from torchia.linalg.precision import ZERO_ENERGY

_LEAST_PIVOT = 1e-16  # of `E`; it only keeps a damping of 0 from dividing by 0


@kernel_function
def _needs_woodbury(work: Any, call: Call, l: int) -> bool:
    start, stop = places_of(work.ends, l)
    return call.has.damping and stop - start > 1


@kernel_function
def _set_up(x: Any, work: Any, call: Call, l: int) -> tuple[Number, Number]:
    """Form transmitter `l`'s `B`, `C` and `T`. Return a first guess of `mu`, and a lower bound.

    The guess `Re tr W^H (T - A W)` is exact if the current `W` is optimal at unit power.
    """
    (users, _, d), (start, stop) = x.receivers.shape, places_of(work.ends, l)
    for place in range(users):
        k = work.members[place]
        product(
            columns(work.filtered, place, place + 1, d), adjoint(x.links[k, l]), work.filters[k]
        )
    trace = linalg.total_energy(work.filtered) + work.loadings[l] * work.covariance.shape[0]
    largest = size = guess = 0.0
    for place in range(start, stop):
        k, Y = work.members[place], columns(work.filtered, place, place + 1, d)
        C, T, rho = work.coefficients[k], columns(work.targets, place, place + 1, d), x.damping[k]
        linalg.assign(C, 1.0, adjoint(work.roots[k]))
        if call.has.damping:
            product(work.square, adjoint(Y), x.current[k])
            linalg.add(C, rho - 1, work.square)
            linalg.assign(columns(work.solved, place, place + 1, d), 1.0, x.current[k])
            guess += real_inner(work.square, adjoint(work.roots[k]))
        product(T, Y, C)
        size += linalg.total_energy(T)
        own_trace = fma(rho - 1, linalg.total_energy(Y), trace)
        largest = where(own_trace > largest, own_trace, largest)
        if stop - start == 1:
            guess += (rho - 1) * linalg.total_energy(work.square) if call.has.damping else 0.0
            linalg.assign(Y, sqrt(rho), Y)
    algebra.gram(work.covariance, work.filtered)
    algebra.add_to_diagonal(work.covariance, work.loadings[l])
    if stop - start == 1:
        largest = linalg.trace(work.covariance)
    if call.has.damping and not call.is_backward:
        guess -= _quadratic_form(work.covariance, columns(work.solved, start, stop, d))
    least = work.least[l] = fma(largest, 1 / call.dynamic_range, ZERO_ENERGY)
    lowest = where(sqrt(size) - largest > least, sqrt(size) - largest, least)
    return where(guess > lowest, guess, lowest), lowest


@kernel_function
def _quadratic_form(lower: Array, W: Array) -> Number:
    """`tr W^H A W`, from the `lower` triangle of `A`."""
    total = 0.0
    for i in range(W.shape[0]):
        total += lower[i, i].real * linalg.energy(W[i])
        for j in range(i):
            total += 2 * (lower[i, j] * linalg.inner(W[i], W[j])).real
    return total


@kernel_function
def _apply_woodbury(X: Array, x: Any, work: Any, call: Call, l: int) -> None:
    """`X_k += (1 - rho_k) Z_k E_k^-1 Z_k^H X_k`, in the columns of transmitter `l`'s users."""
    d, (start, stop) = work.square.shape[0], places_of(work.ends, l)
    for place in range(start, stop if _needs_woodbury(work, call, l) else start):
        k, Z = work.members[place], columns(work.whitened, place, place + 1, d)
        product(work.square, adjoint(Z), columns(X, place, place + 1, d))
        algebra.solve(work.square, work.corrections[k], work.square)
        linalg.assign(work.square, 1 - x.damping[k], work.square)
        add_product(columns(X, place, place + 1, d), 1.0, Z, work.square)


@kernel_function
def _solve(system: Any, mu: Number) -> tuple[Number, Number]:
    """Solve for `W` at this `mu`. Return its power, and the slope `-(d power / d mu) / 2`."""
    x, work, call, l = system
    d, (start, stop), L = work.square.shape[0], places_of(work.ends, l), work.factors[l]
    W, Z = columns(work.solved, start, stop, d), columns(work.whitened, start, stop, d)
    algebra.cholesky(L, work.covariance, mu)
    if _needs_woodbury(work, call, l):
        linalg.assign(Z, 1.0, columns(work.filtered, start, stop, d))
        algebra.whiten(Z, L)
        for place in range(start, stop):
            k, own = work.members[place], columns(work.whitened, place, place + 1, d)
            rho, E = x.damping[k], work.square
            least = where(rho < 1, where(rho > _LEAST_PIVOT, rho, _LEAST_PIVOT), 1)  # eigenvalue
            product(E, adjoint(own), own)
            linalg.assign(E, rho - 1, E)
            for j in range(d):
                E[j, j] += 1 - least
            algebra.cholesky(work.corrections[k], E, least)
            algebra.solve(work.square, work.corrections[k], work.coefficients[k])
            product(columns(work.solved, place, place + 1, d), own, work.square)
    else:
        linalg.assign(W, 1.0, columns(work.targets, start, stop, d))
        algebra.whiten(W, L)
    algebra.back_substitute(W, L)
    plain, corrected = (
        columns(work.whitened_solution, start, stop, d),
        columns(work.derivatives, start, stop, d),
    )
    linalg.assign(plain, 1.0, W)
    algebra.whiten(plain, L)
    linalg.assign(corrected, 1.0, plain)
    _apply_woodbury(work.derivatives, x, work, call, l)
    slope = work.slopes[l] = real_inner(plain, corrected)
    return linalg.total_energy(W), slope


_search = search_with(_solve)


@kernel_function
def transmit(x: Any, y: Any, work: Any, call: Call) -> None:
    """From `x.receivers`, and the Cholesky factors of `M` in `work.mse_factors`."""
    users, _, d = x.receivers.shape
    for l in range(x.links.shape[1]):
        work.loadings[l] = 0.0
    for k in range(users):
        weighted_root(work.roots[k], work.mse_factors[k], x.user_weights[k])
        product(work.filters[k], x.receivers[k], work.roots[k])
        energy = linalg.total_energy(work.filters[k])
        for l in range(x.links.shape[1] if call.has.variances else 0):
            work.loadings[l] += x.variances[k, l] * energy
    for l in range(x.links.shape[1]):
        start, stop = places_of(work.ends, l)
        guess, lowest = _set_up(x, work, call, l)
        mu = y.multipliers[l] if call.is_backward else guess
        margin = math.inf if call.is_backward else first_order_margin(call.dynamic_range)
        mu, _, power = _search((x, work, call, l), mu, lowest, margin)
        if call.is_backward:
            continue
        change = last_change(mu, work.least[l], power, work.slopes[l])
        W, D = columns(work.solved, start, stop, d), columns(work.derivatives, start, stop, d)
        algebra.back_substitute(D, work.factors[l])
        linalg.add(W, -change, D)
        y.multipliers[l], power = mu + change, linalg.total_energy(W)
        for place in range(start, stop):
            sent = columns(work.solved, place, place + 1, d)
            linalg.assign(
                y.beamformers[work.members[place]], where(power > 1, 1 / sqrt(power), 1), sent
            )


@kernel_function
def _targets_back(x: Any, y: Any, work: Any, call: Call, l: int, dW: Array) -> None:
    """Turn `work.targets` into its gradient, with `mu` moving so that the power stays constant."""
    d, (start, stop) = work.square.shape[0], places_of(work.ends, l)
    G, slope = columns(work.targets, start, stop, d), work.slopes[l]
    for place in range(start, stop):
        linalg.assign(columns(work.targets, place, place + 1, d), 1.0, dW[work.members[place]])
    algebra.whiten(G, work.factors[l])
    overlap = real_inner(columns(work.derivatives, start, stop, d), G)
    shift = where((y.multipliers[l] > work.least[l]) & (slope > 0), -overlap / slope, 0)
    linalg.add(G, shift, columns(work.whitened_solution, start, stop, d))
    _apply_woodbury(work.targets, x, work, call, l)
    algebra.back_substitute(G, work.factors[l])


@kernel_function
def _own_terms_back(x: Any, work: Any, call: Call, dx: Any, place: int) -> None:
    """What a user adds at its own transmitter, through `T` and the damping."""
    d, k = work.square.shape[0], work.members[place]
    X, d_X = (
        columns(work.filtered, place, place + 1, d),
        columns(work.d_filtered, place, place + 1, d),
    )
    d_T, overlap = columns(work.targets, place, place + 1, d), work.coefficients[k]
    linalg.add(d_X, 1.0, d_T)
    product(overlap, adjoint(d_T), X)
    if not call.has.damping:
        return
    step, reduction = columns(work.solved, place, place + 1, d), 1 - x.damping[k]
    weighted, moved = work.corrections[k], work.square
    linalg.add(step, -1.0, x.current[k])
    product(moved, adjoint(step), X)
    product(weighted, overlap, x.mse_weights[k])
    dx.damping[k] = -x.user_weights[k] * real_inner(moved, weighted)
    linalg.assign(weighted, -reduction * x.user_weights[k], weighted)
    product(dx.current[k], X, adjoint(weighted))
    linalg.assign(moved, reduction, moved)
    add_product(d_X, 1.0, d_T, moved)
    linalg.assign(moved, reduction, overlap)
    add_product(d_X, 1.0, step, moved)


@kernel_function
def transmit_back(x: Any, y: Any, work: Any, call: Call, dx: Any, dy: Any) -> None:
    """Here `work.filtered` is `X_j = H_jl^H U_j`, with the gradient `work.d_filtered N_j`."""
    (users, _, d), d_B = x.receivers.shape, work.covariance
    for k in range(users):
        linalg.clear(work.propagated[k])
        if call.needs.links or call.has.variances:
            product(work.filters[k], x.receivers[k], x.mse_weights[k])
            linalg.assign(work.filters[k], x.user_weights[k], work.filters[k])
    for l in range(x.links.shape[1]):
        start, stop = places_of(work.ends, l)
        _targets_back(x, y, work, call, l, dy.beamformers)
        W = columns(work.solved, start, stop, d)
        product(d_B, columns(work.targets, start, stop, d), adjoint(W))
        algebra.symmetrize(d_B, -1.0)
        work.loadings[l] = linalg.trace(d_B)  # twice its gradient
        for place in range(users):
            k = work.members[place]
            X = columns(work.filtered, place, place + 1, d)
            product(X, adjoint(x.links[k, l]), x.receivers[k])
        product(work.d_filtered, d_B, work.filtered)
        for place in range(users):
            k, d_X = work.members[place], columns(work.d_filtered, place, place + 1, d)
            if start <= place < stop:
                _own_terms_back(x, work, call, dx, place)
            add_product(work.propagated[k], 1.0, x.links[k, l], d_X)
            if call.needs.links:
                product(dx.links[k, l], work.filters[k], adjoint(d_X))
    for k in range(users):
        U, M, d_V = x.receivers[k], x.mse_weights[k], work.propagated[k]
        for l in range(x.links.shape[1] if call.has.variances else 0):
            linalg.add(d_V, work.loadings[l] * x.variances[k, l], U)
            dx.variances[k, l] = 0.5 * work.loadings[l] * real_inner(U, work.filters[k])
        dx.user_weights[k] = weighting_back(
            dx.mse_weights[k], d_V, work.coefficients[k], U, M, x.user_weights[k]
        )
        if call.has.receivers:
            product(dx.receivers[k], d_V, M)
