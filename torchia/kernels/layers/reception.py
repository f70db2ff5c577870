"""`Reception.on`: `S_k = H_kk W_k`, and `sum_{l != k} H_kl W_l W_l^H H_kl^H`, for `W = V P^1/2`.

With `call.option` it is `Reception.of_reverse`: the links are `H_lk^H`, and each user's powers are
scaled to add up to 1. The sending side has `n` antennas and the receiving side `m`.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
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


class Outputs(NamedTuple):
    signal: Array = field(complex, "K m d")
    interference: Array = field(complex, "K m m", is_double=True)
    rates: Array = field(float, "K")
    signal_power: Array = field(float, "K", is_double=True)
    interference_power: Array = field(float, "K", is_double=True)
    features: Array = field(float, "K 6", is_double=True)


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    interferers: Array = field(complex, "K m K*d")  # `H_kl W_l` for all `l != k`, side by side
    sent: Array = field(complex, "K n d")  # `W`
    power_scales: Array = field(float, "K")
    total: Array = field(complex, "m m")  # this and the rest are for `compute_rates`
    total_factors: Array = field(complex, "K m m")  # of `B` in `rates`
    impairment_factors: Array = field(complex, "K m m")  # of `Q`
    estimators: Array = field(complex, "m d")
    solved: Array = field(complex, "m d")
    one: Array = field(float)


@kernel_function
def _propagate(arrival: Array, x: Inputs, work: Scratch, call: Call, k: int, l: int) -> None:
    if call.option:
        product(arrival, adjoint(x.links[l, k]), work.sent[l])
    else:
        product(arrival, x.links[k, work.serving[l]], work.sent[l])


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, m, d = y.signal.shape
    for k in range(users):
        total = 0.0
        for j in range(d):
            total += x.powers[k, j]
        work.power_scales[k] = where(total > 0, 1 / total, 1) if call.option else 1
        scale(work.sent[k], x.vectors[k], x.powers[k], work.power_scales[k])
    for k in range(users):
        width = 0
        for l in range(users):
            arrival = y.signal[k] if l == k else work.interferers[k, :, width:]
            _propagate(arrival, x, work, call, k, l)
            width += 0 if l == k else d
        covariance = y.interference[k]
        linalg.gram(work.interferers[k, :, :width], covariance)
        for i in range(m):
            covariance[i, i] = covariance[i, i].real
            for j in range(i):
                covariance[j, i] = covariance[i, j].conjugate()
    compute_rates(y, work, call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, _, d = y.signal.shape
    compute_rates_back(y, work, dy)
    for k in range(users):
        algebra.clear(dx.vectors[k])
        for l in range(x.links.shape[1] if call.needs.links else 0):
            algebra.clear(dx.links[k, l])
    for k in range(users):
        algebra.symmetrize(dy.interference[k], 1.0)
        for l in range(users):
            d_arrival, sent = dy.signal[k] if l == k else work.solved, work.sent[l]
            if l != k:
                column = d * (l - (l > k))
                product(d_arrival, dy.interference[k], work.interferers[k, :, column : column + d])
            if call.option:
                add_product(dx.vectors[l], 1.0, x.links[l, k], d_arrival)
                if call.needs.links:
                    add_product(dx.links[l, k], 1.0, sent, adjoint(d_arrival))
            else:
                cell = work.serving[l]
                add_product(dx.vectors[l], 1.0, adjoint(x.links[k, cell]), d_arrival)
                if call.needs.links:
                    add_product(dx.links[k, cell], 1.0, d_arrival, adjoint(sent))
    for k in range(users):
        scale_back(dx.vectors[k], dx.powers[k], x.vectors[k], x.powers[k], work.power_scales[k])
        mean = 0.0
        for j in range(d if call.option else 0):
            mean = fma(dx.powers[k, j], x.powers[k, j] * work.power_scales[k], mean)
        for j in range(d):
            dx.powers[k, j] = (dx.powers[k, j] - mean) * work.power_scales[k]
