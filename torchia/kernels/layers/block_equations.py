"""WMMSE's normal equations `A_k W_k = T_k` on one block of `n` subcarriers.

The symbols are those of `receive_filters` and `transmit_filters`, and sums over the subcarriers `s`
are implied. For user `k` of transmitter `l`:

    O_j = H_jl^H U_j N_j U_j^H H_jl
    A_k = sum_{j != k} O_j + rho_k O_k + sum_j e_jl tr(U_j N_j U_j^H) I
    T_k = H_kl^H U_k N_k - (1 - rho_k) O_k current_k
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, columns, places_of, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.receive_filters import (
    mse_weight,
    receive_back,
    receive_filter,
    weighted_root,
    weighting_back,
)
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, kernel_function


class Inputs(NamedTuple):
    links: Array = field(complex, "n K L r t")
    user_weights: Array = field(float, "K", absent=1.0)
    damping: Array = field(float, "K")
    current: Array = field(complex, "K t d")
    signal: Array = field(complex, "n K r d")
    interference: Array = field(complex, "n K r r", is_definite=True)
    noise: Array = field(float, "K", absent=1.0)
    variances: Array = field(float, "n K L")


class Outputs(NamedTuple):
    matrices: Array = field(complex, "K t t", is_double=True)  # `A`
    targets: Array = field(complex, "K t d", is_double=True)  # `T`


class Scratch(NamedTuple):
    members: Array = field(int, "K")
    ends: Array = field(int, "L")
    impairment_factors: Array = field(complex, "n K r r")  # of `Q`
    estimators: Array = field(complex, "n K r d")  # `V`
    receivers: Array = field(complex, "n K r d")  # `U`
    mse_weights: Array = field(complex, "n K d d")  # `M`
    filters: Array = field(complex, "n K r d")  # `U N^1/2`
    loadings: Array = field(float, "L")  # what the errors add to the diagonal of `A`
    propagated: Array = field(complex, "n K r d")  # the gradient of `U`, before a factor `N`
    overlaps: Array = field(complex, "n K d d")
    filtered: Array = field(complex, "t K*n*d")  # `H^H U N^1/2` of one transmitter's links
    d_filtered: Array = field(complex, "t n*d")
    own: Array = field(complex, "K t t")  # `O_k` at the user's own transmitter
    total: Array = field(complex, "t t")
    flipped: Array = field(complex, "d r")
    mse_factor: Array = field(complex, "d d")
    square: Array = field(complex, "d d")


@kernel_function
def _receive(x: Inputs, work: Scratch) -> None:
    subcarriers, users, _, _ = x.signal.shape
    for s in range(subcarriers):
        for k in range(users):
            V, U, factor = (
                work.estimators[s, k],
                work.receivers[s, k],
                work.impairment_factors[s, k],
            )
            algebra.cholesky(factor, x.interference[s, k], x.noise[k])
            mse_weight(work.mse_weights[s, k], work.mse_factor, V, x.signal[s, k], factor)
            receive_filter(U, V, work.mse_factor, work.flipped)
            weighted_root(work.square, work.mse_factor, x.user_weights[k])
            product(work.filters[s, k], U, work.square)


@kernel_function
def _add_up_errors(x: Inputs, work: Scratch, call: Call) -> None:
    subcarriers, users, _, _ = x.signal.shape
    for l in range(x.links.shape[2]):
        work.loadings[l] = 0.0
    for s in range(subcarriers if call.has.variances else 0):
        for k in range(users):
            energy = linalg.total_energy(work.filters[s, k])
            for l in range(x.links.shape[2]):
                work.loadings[l] += x.variances[s, k, l] * energy


@kernel_function
def _filter(Y: Array, links: Array, filters: Array) -> None:
    """`H_s^H filters_s` for each subcarrier of one link, side by side."""
    subcarriers, _, d = filters.shape
    for s in range(subcarriers):
        product(columns(Y, s, s + 1, d), adjoint(links[s]), filters[s])


@kernel_function
def _other_cells(x: Inputs, work: Scratch, l: int) -> None:
    """Into `work.total`: the part of `A_k` that is the same for all users of transmitter `l`."""
    (subcarriers, users, _, d), (start, stop) = x.signal.shape, places_of(work.ends, l)
    width, count = subcarriers * d, users - (stop - start)
    for i in range(count):
        k = work.members[i if i < start else i + stop - start]
        _filter(columns(work.filtered, i, i + 1, width), x.links[:, k, l], work.filters[:, k])
    linalg.clear(work.total)
    if count:
        algebra.gram(work.total, columns(work.filtered, 0, count, width))
        algebra.mirror(work.total)
    algebra.add_to_diagonal(work.total, work.loadings[l])


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    subcarriers, _, _, d = x.signal.shape
    _receive(x, work)
    _add_up_errors(x, work, call)
    for l in range(x.links.shape[2]):
        (start, stop), Y = places_of(work.ends, l), columns(work.filtered, 0, subcarriers, d)
        for place in range(start, stop):
            k = work.members[place]
            _filter(Y, x.links[:, k, l], work.filters[:, k])
            algebra.gram(work.own[k], Y)
            algebra.mirror(work.own[k])
        if call.is_backward:
            continue
        # The users before and after `k` are added up apart: subtracting `O_k` would cancel digits.
        _other_cells(x, work, l)
        for place in range(start, stop):
            k = work.members[place]
            linalg.assign(y.matrices[k], x.damping[k], work.own[k])
            linalg.add(y.matrices[k], 1.0, work.total)
            linalg.add(work.total, 1.0, work.own[k])
        linalg.clear(work.total)
        for place in range(stop - 1, start - 1, -1):
            k = work.members[place]
            linalg.add(y.matrices[k], 1.0, work.total)
            linalg.add(work.total, 1.0, work.own[k])
            T, wanted = y.targets[k], work.d_filtered[:, :d]
            linalg.clear(wanted)
            for s in range(subcarriers):
                add_product(wanted, 1.0, adjoint(x.links[s, k, l]), work.estimators[s, k])
            product(T, work.own[k], x.current[k])
            linalg.assign(T, x.damping[k] - 1, T)
            linalg.add(T, x.user_weights[k], wanted)


@kernel_function
def _damping_back(x: Inputs, work: Scratch, dx: Inputs, dy: Outputs, k: int) -> None:
    """Turn `dy.matrices[k]` into twice the gradient of `O_k`, given that of the other `O_j`."""
    d_O, d_T, rho = dy.matrices[k], dy.targets[k], x.damping[k]
    add_product(d_O, 1.0, d_T, adjoint(x.current[k]))
    dx.damping[k] = algebra.real_inner(d_O, work.own[k])
    algebra.symmetrize(d_O, 1.0)
    linalg.assign(d_O, rho - 1, d_O)
    linalg.add(d_O, 1.0, work.total)
    product(dx.current[k], work.own[k], d_T)
    linalg.assign(dx.current[k], rho - 1, dx.current[k])


@kernel_function
def _link_back(
    x: Inputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs, place: int, l: int
) -> None:
    """Of the link from `l` to one user. `X = H^H U` has the gradient `work.d_filtered N`."""
    (subcarriers, _, _, d), (start, stop) = x.signal.shape, places_of(work.ends, l)
    k, X = work.members[place], columns(work.filtered, 0, subcarriers, d)
    is_own = start <= place < stop
    _filter(X, x.links[:, k, l], work.receivers[:, k])
    if is_own:
        product(work.d_filtered, dy.matrices[k], X)
    else:
        product(work.d_filtered, work.total, X)
    for s in range(subcarriers):
        d_X, d_V = columns(work.d_filtered, s, s + 1, d), work.propagated[s, k]
        if is_own:
            linalg.add(d_X, 1.0, dy.targets[k])
            product(work.overlaps[s, k], adjoint(dy.targets[k]), columns(X, s, s + 1, d))
        add_product(d_V, 1.0, x.links[s, k, l], d_X)
        if call.needs.links:
            product(dx.links[s, k, l], work.estimators[s, k], adjoint(d_X))
            linalg.assign(dx.links[s, k, l], x.user_weights[k], dx.links[s, k, l])


@kernel_function
def _errors_back(x: Inputs, work: Scratch, dx: Inputs) -> None:
    """Here `work.loadings` holds twice their gradient."""
    subcarriers, users, _, _ = x.signal.shape
    for s in range(subcarriers):
        for k in range(users):
            energy, total = linalg.total_energy(work.filters[s, k]), 0.0
            for l in range(x.links.shape[2]):
                total += work.loadings[l] * x.variances[s, k, l]
                dx.variances[s, k, l] = 0.5 * work.loadings[l] * energy
            linalg.add(work.propagated[s, k], total, work.receivers[s, k])


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    subcarriers, users, _, _ = x.signal.shape
    for s in range(subcarriers):
        for k in range(users):
            linalg.clear(work.propagated[s, k])
    for l in range(x.links.shape[2]):
        start, stop = places_of(work.ends, l)
        linalg.clear(work.total)
        for place in range(start, stop):
            linalg.add(work.total, 1.0, dy.matrices[work.members[place]])
        algebra.symmetrize(work.total, 1.0)
        work.loadings[l] = linalg.trace(work.total)
        for place in range(start, stop):
            _damping_back(x, work, dx, dy, work.members[place])
        for place in range(users):
            _link_back(x, work, call, dx, dy, place, l)
    if call.has.variances:
        _errors_back(x, work, dx)
    for k in range(users):
        dx.user_weights[k] = dx.noise[k] = 0
        for s in range(subcarriers):
            U, V, M = work.receivers[s, k], work.estimators[s, k], work.mse_weights[s, k]
            d_V, d_M, d_Q = work.propagated[s, k], work.square, dx.interference[s, k]
            weight, overlap = x.user_weights[k], work.overlaps[s, k]
            dx.user_weights[k] += weighting_back(d_M, d_V, overlap, U, M, weight)
            receive_back(dx.signal[s, k], d_Q, d_V, d_M, U, V, work.impairment_factors[s, k])
            dx.noise[k] += linalg.trace(d_Q)
