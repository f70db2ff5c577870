"""`Reception.on`: `S_k = H_kk W_k`, and `sum_{l != k} H_kl W_l W_l^H H_kl^H`, for `W = V P^1/2`.

With `variances` `e`, the interference grows by `sum_l e_kl P_l I`, where `l` spends `P_l`.

With `call.option` it is `Reception.of_reverse`: the links are `H_lk^H`, and each user's powers are
scaled to add up to 1. The sending side has `n` antennas and the receiving side `m`.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, columns, places_of, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.rates import compute_rates, compute_rates_back
from torchia.kernels.layers.scale import scale, scale_back
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, fma, kernel_function, where


class Inputs(NamedTuple):
    links: Array = field(complex, "K L r t")
    vectors: Array = field(complex, "K n d")
    powers: Array = field(float, "K d", absent=1.0)
    variances: Array = field(float, "K L")


class Outputs(NamedTuple):
    signal: Array = field(complex, "K m d")
    interference: Array = field(complex, "K m m", is_double=True)
    rates: Array = field(float, "K")
    signal_power: Array = field(float, "K", is_double=True)
    interference_power: Array = field(float, "K", is_double=True)
    features: Array = field(float, "K 6", is_double=True)


class Scratch(NamedTuple):
    members: Array = field(int, "K")
    ends: Array = field(int, "L")
    sent: Array = field(complex, "n K*d")  # `W` of the `members`, side by side
    d_sent: Array = field(complex, "n K*d")
    interferers: Array = field(complex, "K m K*d")  # `H_kl W_l` likewise, with zeros for `l = k`
    d_arrivals: Array = field(complex, "m K*d")
    power_scales: Array = field(float, "K")
    spent: Array = field(float, "L")  # `P`
    total: Array = field(complex, "m m")  # this and the rest are for `compute_rates`
    total_factors: Array = field(complex, "K m m")  # of `B` in `rates`
    impairment_factors: Array = field(complex, "K m m")  # of `Q`
    estimators: Array = field(complex, "m d")
    solved: Array = field(complex, "m d")
    one: Array = field(float)


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, _, d = y.signal.shape
    for place in range(users):
        k, total = work.members[place], 0.0
        for j in range(d):
            total += x.powers[k, j]
        work.power_scales[k] = where(total > 0, 1 / total, 1) if call.option else 1
        sent = columns(work.sent, place, place + 1, d)
        scale(sent, x.vectors[k], x.powers[k], work.power_scales[k])
    for l in range(x.links.shape[1] if call.has.variances else 0):
        start, stop = places_of(work.ends, l)
        work.spent[l] = linalg.total_energy(columns(work.sent, start, stop, d))
    for place in range(users):
        k = work.members[place]
        arrivals, covariance = work.interferers[k], y.interference[k]
        for l in range(x.links.shape[1]):
            start, stop = places_of(work.ends, l)
            arrival, sent = columns(arrivals, start, stop, d), columns(work.sent, start, stop, d)
            if call.option:
                product(arrival, adjoint(x.links[l, k]), sent)
            else:
                product(arrival, x.links[k, l], sent)
        linalg.assign(y.signal[k], 1.0, columns(arrivals, place, place + 1, d))
        linalg.clear(columns(arrivals, place, place + 1, d))
        algebra.gram(covariance, arrivals)
        algebra.mirror(covariance)
        if call.has.variances:
            through_errors = 0.0
            for l in range(x.links.shape[1]):
                through_errors += x.variances[k, l] * work.spent[l]
            algebra.add_to_diagonal(covariance, through_errors)
    compute_rates(y, work, call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, _, d = y.signal.shape
    compute_rates_back(y, work, dy)
    linalg.clear(work.d_sent)
    for place in range(users):
        k = work.members[place]
        algebra.symmetrize(dy.interference[k], 1.0)
        product(work.d_arrivals, dy.interference[k], work.interferers[k])
        linalg.assign(columns(work.d_arrivals, place, place + 1, d), 1.0, dy.signal[k])
        for l in range(x.links.shape[1]):
            start, stop = places_of(work.ends, l)
            d_arrival, sent = (
                columns(work.d_arrivals, start, stop, d),
                columns(work.sent, start, stop, d),
            )
            d_sent = columns(work.d_sent, start, stop, d)
            if call.option:
                add_product(d_sent, 1.0, x.links[l, k], d_arrival)
                if call.needs.links:
                    product(dx.links[l, k], sent, adjoint(d_arrival))
            else:
                add_product(d_sent, 1.0, adjoint(x.links[k, l]), d_arrival)
                if call.needs.links:
                    product(dx.links[k, l], d_arrival, adjoint(sent))
            if call.has.variances:
                trace = linalg.trace(dy.interference[k])
                linalg.add(d_sent, trace * x.variances[k, l], sent)
                dx.variances[k, l] = 0.5 * trace * work.spent[l]
    for place in range(users):
        k = work.members[place]
        linalg.assign(dx.vectors[k], 1.0, columns(work.d_sent, place, place + 1, d))
        scale_back(dx.vectors[k], dx.powers[k], x.vectors[k], x.powers[k], work.power_scales[k])
        mean = 0.0
        for j in range(d if call.option else 0):
            mean = fma(dx.powers[k, j], x.powers[k, j] * work.power_scales[k], mean)
        for j in range(d):
            dx.powers[k, j] = (dx.powers[k, j] - mean) * work.power_scales[k]
