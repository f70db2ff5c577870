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
from torchia.kernels.simd.numbers import Array, kernel_function, where

_LN2 = math.log(2)


@kernel_function
def compute_rates(y: Any, work: Any, call: Call) -> None:
    users, r, _ = y.signal.shape
    work.one[0] = 1
    for k in range(users):
        total, impairment = work.total_factors[k], work.impairment_factors[k]
        linalg.gram(y.signal[k], work.total)
        y.signal_power[k] = algebra.trace(work.total)
        y.interference_power[k] = algebra.trace(y.interference[k])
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
        y.rates[k], y.features[k, 2] = rate, rate * 0.1 - 1
        y.features[k, 0] = functions.log1p(y.signal_power[k]) * 0.25 - 1
        y.features[k, 1] = functions.log1p(y.interference_power[k]) * 0.25 - 1
    _append_means(y.features, 0, 3)


@kernel_function
def _append_means(features: Array, source: int, target: int) -> None:
    """Write the means over users of columns `source + (0, 1, 2)` to `target + (0, 1, 2)`."""
    for j in range(3):
        total = 0.0
        for k in range(features.shape[0]):
            total += features[k, source + j]
        for k in range(features.shape[0]):
            features[k, target + j] = total * (1 / features.shape[0])


@kernel_function
def compute_rates_back(y: Any, work: Any, dy: Any) -> None:
    """Add to the gradients of the signal and the interference."""
    users, r, _ = y.signal.shape
    _append_means(dy.features, 3, 3)
    for k in range(users):
        own, S = dy.features[k], y.signal[k]
        d_signal = dy.signal_power[k] + (own[0] + own[3]) * 0.25 / (1 + y.signal_power[k])
        d_log = (own[1] + own[4]) * 0.25
        d_interference = dy.interference_power[k] + d_log / (1 + y.interference_power[k])
        d_rate = (dy.rates[k] + (own[2] + own[5]) * 0.1) * (1 / _LN2)
        # `B^-1 - Q^-1 = -B^-1 S S^H Q^-1`, in which nothing cancels.
        algebra.solve(work.estimators, work.total_factors[k], S)
        algebra.solve(work.solved, work.impairment_factors[k], S)
        linalg.assign(work.estimators, d_rate, work.estimators)
        add_product(dy.interference[k], -1.0, work.estimators, adjoint(work.solved))
        for i in range(r):
            dy.interference[k, i, i] += d_interference
        algebra.add(dy.signal[k], 2.0, work.estimators)
        algebra.add(dy.signal[k], 2 * d_signal, S)
