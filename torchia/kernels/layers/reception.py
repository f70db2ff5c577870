"""`Reception.on`. With the flag, of the reciprocal network, whose links are `H_lk^H`.

What is sent is `vectors` at `powers`; on the reciprocal network, at each user's shares of them.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.rates import score, score_back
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
    heard: Array = field(complex, "K m K*d")
    sent: Array = field(complex, "K n d")
    shares: Array = field(float, "K")
    total: Array = field(complex, "m m")  # this and the rest are for `score`
    total_factors: Array = field(complex, "K m m")
    unwanted_factors: Array = field(complex, "K m m")
    estimators: Array = field(complex, "m d")
    matched: Array = field(complex, "m d")
    one: Array = field(float)


@kernel_function
def _send(arrival: Array, x: Inputs, work: Scratch, call: Call, k: int, l: int) -> None:
    if call.flag:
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
        work.shares[k] = where(total > 0, 1 / total, 1) if call.flag else 1
        scale(work.sent[k], x.vectors[k], x.powers[k], work.shares[k])
    for k in range(users):
        width = 0
        for l in range(users):
            _send(y.signal[k] if l == k else work.heard[k, :, width:], x, work, call, k, l)
            width += 0 if l == k else d
        covariance = y.interference[k]
        linalg.gram(work.heard[k, :, :width], covariance)
        for i in range(m):
            covariance[i, i] = covariance[i, i].real
            for j in range(i):
                covariance[j, i] = covariance[i, j].conjugate()
    score(y, work, call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, _, d = y.signal.shape
    score_back(y, work, dy)
    for k in range(users):
        algebra.clear(dx.vectors[k])
        for l in range(x.links.shape[1] if call.needs.links else 0):
            algebra.clear(dx.links[k, l])
    for k in range(users):
        algebra.symmetrize(dy.interference[k], 1.0)
        for l in range(users):
            by_arrival, sent = dy.signal[k] if l == k else work.matched, work.sent[l]
            if l != k:
                column = d * (l - (l > k))
                product(by_arrival, dy.interference[k], work.heard[k, :, column : column + d])
            if call.flag:
                add_product(dx.vectors[l], 1.0, x.links[l, k], by_arrival)
                if call.needs.links:
                    add_product(dx.links[l, k], 1.0, sent, adjoint(by_arrival))
            else:
                cell = work.serving[l]
                add_product(dx.vectors[l], 1.0, adjoint(x.links[k, cell]), by_arrival)
                if call.needs.links:
                    add_product(dx.links[k, cell], 1.0, by_arrival, adjoint(sent))
    for k in range(users):
        scale_back(dx.vectors[k], dx.powers[k], x.vectors[k], x.powers[k], work.shares[k])
        mean = 0.0
        for j in range(d if call.flag else 0):
            mean = fma(dx.powers[k, j], x.powers[k, j] * work.shares[k], mean)
        for j in range(d):
            dx.powers[k, j] = (dx.powers[k, j] - mean) * work.shares[k]
