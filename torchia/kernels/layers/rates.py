"""The second half of `reception`: a `Reception`'s `rates`, `powers` and `features`.

The rate is `log2 det B - log2 det Q`, with `Q = I + interference` and `B = Q + S S^H`. It comes
from the diagonals of their Cholesky factors.
"""

import math
from typing import Any

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product
from torchia.kernels.layers.fields import Call
from torchia.kernels.simd import functions, linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, Number, kernel_function, where

_LN2 = math.log(2)


@kernel_function
def compute_rates(y: Any, work: Any, call: Call) -> None:
    users, r, _ = y.signal.shape
    work.one[0] = 1
    for k in range(users):
        total, impairment = work.total_factors[k], work.impairment_factors[k]
        algebra.gram(work.total, y.signal[k])
        y.signal_power[k] = linalg.trace(work.total)
        y.interference_power[k] = linalg.trace(y.interference[k])
        for i in range(r):
            for j in range(i + 1):
                work.total[i, j] += y.interference[k, i, j]
        algebra.cholesky(total, work.total, work.one[0])
        algebra.cholesky(impairment, y.interference[k], work.one[0])
        if call.is_backward:
            continue
        rate, ratio = 0.0, 1.0
        for i in range(r):
            ratio *= total[i, i].real / impairment[i, i].real
            if i % 8 == 7 or i == r - 1:  # more pivots at once could overflow
                rate, ratio = rate + 2 * linalg.log2_1p(where(ratio < 1, 0, ratio - 1)), 1.0
        y.rates[k] = rate
        set_features(y, k)
    set_means(y.features, 0)


@kernel_function
def set_features(y: Any, k: int) -> None:
    """User `k`'s own three."""
    y.features[k, 0] = functions.log1p(y.signal_power[k]) * 0.25 - 1
    y.features[k, 1] = functions.log1p(y.interference_power[k]) * 0.25 - 1
    y.features[k, 2] = y.rates[k] * 0.1 - 1


@kernel_function
def set_means(features: Array, source: int) -> None:
    """Write the means over users of columns `source + (0, 1, 2)` to the last three."""
    for j in range(3):
        total = 0.0
        for k in range(features.shape[0]):
            total += features[k, source + j]
        for k in range(features.shape[0]):
            features[k, 3 + j] = total * (1 / features.shape[0])


@kernel_function
def features_back(y: Any, dy: Any, k: int) -> tuple[Number, Number, Number]:
    """The whole gradients of user `k`'s two powers, and of its rate in nats."""
    own = dy.features[k]
    return (
        dy.signal_power[k] + (own[0] + own[3]) * 0.25 / (1 + y.signal_power[k]),
        dy.interference_power[k] + (own[1] + own[4]) * 0.25 / (1 + y.interference_power[k]),
        (dy.rates[k] + (own[2] + own[5]) * 0.1) * (1 / _LN2),
    )


@kernel_function
def compute_rates_back(y: Any, work: Any, dy: Any) -> None:
    """Add to the gradients of the signal and the interference."""
    users, r, _ = y.signal.shape
    set_means(dy.features, 3)
    for k in range(users):
        S, (d_signal, d_interference, d_rate) = y.signal[k], features_back(y, dy, k)
        # `B^-1 - Q^-1 = -B^-1 S S^H Q^-1`, in which nothing cancels.
        algebra.solve(work.estimators, work.total_factors[k], S)
        algebra.solve(work.solved, work.impairment_factors[k], S)
        linalg.assign(work.estimators, d_rate, work.estimators)
        add_product(dy.interference[k], -1.0, work.estimators, adjoint(work.solved))
        for i in range(r):
            dy.interference[k, i, i] += d_interference
        linalg.add(dy.signal[k], 2.0, work.estimators)
        linalg.add(dy.signal[k], 2 * d_signal, S)
