"""`reception` for single-antenna pairs, whose interference needs only the real gains `|H|^2`."""

from typing import NamedTuple

from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.rates import features_back, set_features, set_means
from torchia.kernels.layers.reception import Inputs, Outputs
from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, abs2, fma, kernel_function, sqrt, where

HAS_SINGLE_FORM = True


class Scratch(NamedTuple):
    sent: Array = field(float, "K")  # `|W|^2`
    d_sent: Array = field(float, "K")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, H = x.links.shape[0], x.links[:, :, 0, 0]
    for k in range(users):
        power = where(x.powers[k, 0] > 0, x.powers[k, 0], 0)
        work.sent[k] = abs2(x.vectors[k, 0, 0]) * power
        y.signal[k, 0, 0] = H[k, k] * x.vectors[k, 0, 0] * sqrt(power)
        y.signal_power[k], y.interference_power[k] = abs2(y.signal[k, 0, 0]), 0
    for l in range(users):
        for k in range(users):
            if k != l:
                y.interference_power[k] = fma(abs2(H[k, l]), work.sent[l], y.interference_power[k])
        for k in range(users if call.has.variances else 0):
            y.interference_power[k] = fma(x.variances[k, l], work.sent[l], y.interference_power[k])
    for k in range(0 if call.is_backward else users):
        y.interference[k, 0, 0] = y.interference_power[k]
        y.rates[k] = linalg.log2_1p(y.signal_power[k] / (1 + y.interference_power[k]))
        set_features(y, k)
    set_means(y.features, 0)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users, H, d_H = x.links.shape[0], x.links[:, :, 0, 0], dx.links[:, :, 0, 0]
    set_means(dy.features, 3)
    for k in range(users):
        work.d_sent[k] = 0
    for k in range(users):
        d_signal, d_interference, d_rate = features_back(y, dy, k)
        signal, impairment = y.signal_power[k], 1 + y.interference_power[k]
        slope = d_rate / (impairment + signal)
        d_interference += dy.interference[k, 0, 0].real - slope * signal / impairment
        dy.signal[k, 0, 0] += y.signal[k, 0, 0] * (2 * (d_signal + slope))
        for l in range(users):
            if l != k:
                work.d_sent[l] = fma(abs2(H[k, l]), d_interference, work.d_sent[l])
        for l in range(users if call.has.variances else 0):
            work.d_sent[l] = fma(x.variances[k, l], d_interference, work.d_sent[l])
            dx.variances[k, l] = d_interference * work.sent[l]
        for l in range(users if call.needs.links else 0):
            d_H[k, l] = H[k, l] * (2 * d_interference * work.sent[l])
    for k in range(users):
        V, is_on = x.vectors[k, 0, 0], x.powers[k, 0] > 0
        amplitude = where(is_on, sqrt(x.powers[k, 0]), 0)
        d_H[k, k] = dy.signal[k, 0, 0] * V.conjugate() * amplitude
        d_W = fma(H[k, k].conjugate(), dy.signal[k, 0, 0], V * (2 * amplitude * work.d_sent[k]))
        dx.vectors[k, 0, 0] = d_W * amplitude
        dx.powers[k, 0] = where(is_on, 0.5 * (V.conjugate() * d_W).real / amplitude, 0)
