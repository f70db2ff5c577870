"""`Conditioner`, followed by `LearnedLoading` if a user's `signal` and `interference` are given."""

from typing import NamedTuple

from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import functions
from torchia.kernels.simd.numbers import Array, Number, abs2, fma, kernel_function, where
from torchia.linalg.precision import MIN_LOADING

_STEEPNESS = 4.0  # as in `learning.training_range`


class Inputs(NamedTuple):
    features: Array = field(float, "f")
    hidden_weight: Array = field(float, "h f", is_shared=True)
    hidden_bias: Array = field(float, "h", is_shared=True)
    output_weight: Array = field(float, "n", is_shared=True)
    output_bias: Array = field(float, is_shared=True)
    limits: Array = field(float, "2 f", is_shared=True)  # the `trusted_range`
    signal: Array = field(float)
    interference: Array = field(float)


class Outputs(NamedTuple):
    setting: Array = field(float, is_double=True)


class Scratch(NamedTuple):
    hidden: Array = field(float, "h")
    above: Array = field(float, "f")  # how far each feature is beyond its limits
    below: Array = field(float, "f")
    trust: Array = field(float)
    output: Array = field(float)
    exponent: Array = field(float)
    log_base: Array = field(float)  # the loading is `exp(exponent log_base)`


@kernel_function
def _least_loading(x: Inputs) -> Number:
    return MIN_LOADING * (x.signal[0] + x.interference[0])


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    units, count = x.hidden_weight.shape
    for i in range(units):
        total = x.hidden_bias[i]
        for j in range(count):
            total = fma(x.hidden_weight[i, j], x.features[j], total)
        work.hidden[i] = total
    for i in range(units):  # short loops overlap better than a long one
        work.hidden[i] = functions.tanh(work.hidden[i])
    weighted = 0.0
    for i in range(units):
        weighted = fma(work.hidden[i], x.output_weight[i], weighted)
    for j in range(count):
        weighted = fma(x.features[j], x.output_weight[units + j], weighted)
    y.setting[0] = fma(weighted, 0.25, x.output_bias[0])
    if call.has.limits:
        work.trust[0] = 0  # first the squared distance
        for j in range(count):
            above, below = x.features[j] - x.limits[1, j], x.limits[0, j] - x.features[j]
            work.above[j], work.below[j] = where(above > 0, above, 0), where(below > 0, below, 0)
            work.trust[0] += abs2(work.above[j] + work.below[j])
        work.trust[0] = functions.exp(-_STEEPNESS * work.trust[0])
        y.setting[0] = work.output[0] = y.setting[0] * work.trust[0]
    if call.has.signal:
        work.exponent[0] = functions.tanh(y.setting[0])
        work.log_base[0] = functions.log1p(0.25 * x.signal[0])
        loading, least = functions.exp(work.exponent[0] * work.log_base[0]), _least_loading(x)
        y.setting[0] = where(loading < least, least, loading)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    if call.has.signal:
        is_unclamped, exponent = y.setting[0] > _least_loading(x), work.exponent[0]
        d_log = where(is_unclamped, dy.setting[0] * y.setting[0], 0)
        dx.interference[0] = where(is_unclamped, 0, MIN_LOADING * dy.setting[0])
        dx.signal[0] = dx.interference[0] + d_log * exponent / (4 + x.signal[0])
        dy.setting[0] = d_log * work.log_base[0] * (1 - exponent * exponent)
    d_distance = -2 * _STEEPNESS * dy.setting[0]
    if call.has.limits:
        d_distance, dy.setting[0] = d_distance * work.output[0], dy.setting[0] * work.trust[0]
    (units, count), d_weighted = x.hidden_weight.shape, 0.25 * dy.setting[0]
    dx.output_bias[0] += dy.setting[0]
    for i in range(units):  # `work.hidden` becomes the gradient before the `tanh`
        hidden = work.hidden[i]
        work.hidden[i] = d_weighted * x.output_weight[i] * (1 - hidden * hidden)
        dx.output_weight[i] += d_weighted * hidden
        dx.hidden_bias[i] += work.hidden[i]
    for j in range(count):
        feature, d_feature = x.features[j], d_weighted * x.output_weight[units + j]
        dx.output_weight[units + j] += d_weighted * feature
        for i in range(units):
            dx.hidden_weight[i, j] = fma(work.hidden[i], feature, dx.hidden_weight[i, j])
            d_feature = fma(work.hidden[i], x.hidden_weight[i, j], d_feature)
        dx.features[j] = d_feature
    for j in range(count if call.has.limits else 0):
        d_excess = d_distance * (work.above[j] + work.below[j])
        d_above = where(work.above[j] > 0, d_excess, 0)
        d_below = where(work.below[j] > 0, d_excess, 0)
        dx.features[j] += d_above - d_below
        dx.limits[0, j] += d_below
        dx.limits[1, j] -= d_above
