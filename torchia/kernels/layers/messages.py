"""`MessagePassing`. `learning.message_passing._messages` is the same in torch, and explains it."""

import math
from typing import NamedTuple

from torchia.kernels.layers import dense, neighbours
from torchia.kernels.layers.algebra import columns
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.neighbours import DYNAMIC
from torchia.kernels.simd import functions, linalg
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.numbers import Array, kernel_function, where
from torchia.linalg.precision import MIN_LOADING

HAS_SINGLE_FORM = True
_LN2 = math.log(2)
_MAX_LOG_FACTOR, _MAX_LOG_DAMPING = 3.0, 14.0  # as in `learning.message_passing`


class Inputs(NamedTuple):
    signal: Array = field(float, "K")
    interference: Array = field(float, "K")
    rates: Array = field(float, "K")
    powers: Array = field(float, "K d")
    cross: Array = field(float, "K K")
    user_weights: Array = field(float, "K")
    static: Array = field(float, "K 9")  # `Graph.static_features`
    trust: Array = field(float, "K")
    hidden: Array = field(float, "K h")
    speaking: Array = field(float, "h n", is_shared=True)  # the message layer
    listening: Array = field(float, "h m", is_shared=True)  # the update layer
    deciding: Array = field(float, "8 n", is_shared=True)  # the readout layer


class Outputs(NamedTuple):
    noise: Array = field(float, "K", is_double=True)
    damping: Array = field(float, "K", is_double=True)
    priority: Array = field(float, "K", is_double=True)
    boost: Array = field(float, "K", is_double=True)
    amounts: Array = field(float, "K 4", is_double=True)
    hidden: Array = field(float, "K h")


class Scratch(NamedTuple):
    serving: Array = field(int, "K")  # this and the next ten are for `neighbours`
    powers: Array = field(float, "K")
    spent: Array = field(float, "K")  # by transmitter
    inverse_received: Array = field(float, "K")
    prices: Array = field(float, "K")
    measures: Array = field(float, "K 7")  # the features before their logarithm
    d_measures: Array = field(float, "K 7")
    adjacency: Array = field(float, "2 K K")  # interference shares, and normalised costs
    d_adjacency: Array = field(float, "2 K K")
    features: Array = field(float, "K 18")  # from `DYNAMIC` on, those that the beamformers set
    d_features: Array = field(float, "K 18")
    messages: Array = field(float, "K 3*h")  # a user's own, `m_in` and `m_out`
    d_messages: Array = field(float, "K 3*h")
    slopes: Array = field(float, "2 K h")  # of the two `silu`
    outputs: Array = field(float, "K 8")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, units = x.hidden.shape
    own, features = work.messages[:, :units], work.features
    linalg.assign(features, 1.0, x.static)
    neighbours.measure(x, work)
    dense.linear(own, x.hidden, features, x.speaking)
    dense.silu(own, work.slopes[0])
    linalg.clear(work.messages[:, units:])
    for way in range(2):
        dense.add_product(columns(work.messages, way + 1, way + 2, units), work.adjacency[way], own)
    dense.linear(y.hidden, work.messages, features, x.listening)
    dense.silu(y.hidden, work.slopes[1])
    linalg.add(y.hidden, 1.0, x.hidden)
    dense.linear(work.outputs, y.hidden, features, x.deciding)
    for k in range(users):
        outputs, trust, limit = work.outputs[k], x.trust[k], 1 + _LN2 * x.rates[k]
        for i in range(8):
            outputs[i] = functions.tanh(0.25 * outputs[i])
        noise = functions.exp(outputs[0] * trust * 4 * work.features[k, DYNAMIC])
        least = MIN_LOADING * (x.signal[k] + x.interference[k])
        y.noise[k] = where(noise < least, least, noise)
        limit = where(limit > _MAX_LOG_DAMPING, _MAX_LOG_DAMPING, limit)
        y.damping[k] = functions.exp(outputs[1] * trust * limit)
        y.priority[k] = functions.exp(outputs[2] * trust * _MAX_LOG_FACTOR)
        y.boost[k] = functions.exp(outputs[3] * trust * _MAX_LOG_FACTOR)
        for i in range(4):
            y.amounts[k, i] = 4 * outputs[4 + i] * trust


@kernel_function
def _settings_back(x: Inputs, y: Outputs, work: Scratch, dx: Inputs, dy: Outputs) -> None:
    """Turn `work.outputs` into the gradient before their `tanh`."""
    for k in range(x.trust.shape[0]):
        outputs, trust, limit = work.outputs[k], x.trust[k], 1 + _LN2 * x.rates[k]
        is_unclamped = y.noise[k] > MIN_LOADING * (x.signal[k] + x.interference[k])
        d_noise = where(is_unclamped, dy.noise[k] * y.noise[k], 0)
        dx.signal[k] = dx.interference[k] = where(is_unclamped, 0, MIN_LOADING * dy.noise[k])
        work.d_features[k, DYNAMIC] = 4 * d_noise * outputs[0] * trust
        d_damping = dy.damping[k] * y.damping[k]
        dx.rates[k] = where(limit > _MAX_LOG_DAMPING, 0, d_damping * outputs[1] * trust * _LN2)
        d_trusted = work.d_messages[k]  # which is not in use yet
        d_trusted[0] = d_noise * 4 * work.features[k, DYNAMIC]
        d_trusted[1] = d_damping * where(limit > _MAX_LOG_DAMPING, _MAX_LOG_DAMPING, limit)
        d_trusted[2] = dy.priority[k] * y.priority[k] * _MAX_LOG_FACTOR
        d_trusted[3] = dy.boost[k] * y.boost[k] * _MAX_LOG_FACTOR
        for i in range(4):
            d_trusted[4 + i] = 4 * dy.amounts[k, i]
        dx.trust[k] = 0
        for i in range(8):
            dx.trust[k] += d_trusted[i] * outputs[i]
            outputs[i] = 0.25 * d_trusted[i] * trust * (1 - outputs[i] * outputs[i])


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    units, d_hidden, d_features = x.hidden.shape[1], dy.hidden, work.d_features
    own, d_own, features = work.messages[:, :units], work.d_messages[:, :units], work.features
    linalg.clear(d_features)
    _settings_back(x, y, work, dx, dy)
    dense.linear_back(
        work.outputs, (y.hidden, features, x.deciding), (d_hidden, d_features, dx.deciding)
    )
    linalg.assign(dx.hidden, 1.0, d_hidden)
    dense.multiply(d_hidden, work.slopes[1])
    linalg.clear(work.d_messages)
    gradients = work.d_messages, d_features, dx.listening
    dense.linear_back(d_hidden, (work.messages, features, x.listening), gradients)
    for way in range(2):
        d_mean = columns(work.d_messages, way + 1, way + 2, units)
        dense.add_product(d_own, transposed(work.adjacency[way]), d_mean)
        linalg.clear(work.d_adjacency[way])
        dense.add_product(work.d_adjacency[way], d_mean, transposed(own))
    dense.multiply(d_own, work.slopes[0])
    dense.linear_back(d_own, (x.hidden, features, x.speaking), (dx.hidden, d_features, dx.speaking))
    linalg.assign(dx.static, 1.0, d_features[:, :DYNAMIC])
    neighbours.measure_back(x, work, dx)
