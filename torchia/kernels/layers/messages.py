"""`MessagePassing`. `learning.message_passing._messages` is the same in torch, and explains it."""

import math
from typing import NamedTuple

from torchia.kernels.layers import dense, neighbours
from torchia.kernels.layers.algebra import add_product, clear, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import functions
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.numbers import Array, kernel_function, kernel_routine, where
from torchia.linalg.precision import MIN_LOADING

_LN2 = math.log(2)
_MAX_LOG_FACTOR, _MAX_LOG_DAMPING = 3.0, 14.0  # as in `learning.message_passing`


class Inputs(NamedTuple):
    signal: Array = field(float, "K")
    interference: Array = field(float, "K")
    rates: Array = field(float, "K")
    powers: Array = field(float, "K d")
    cross: Array = field(float, "K K")
    user_weights: Array = field(float, "K")
    static: Array = field(float, "K a")  # `Graph.static_features`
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
    hidden: Array = field(float, "K h", is_double=True)


class Scratch(NamedTuple):
    """A backward pass overwrites each dense layer's inputs with their gradient."""

    serving: Array = field(int, "K")  # this and the next eight are for `neighbours`
    powers: Array = field(float, "K")
    spent: Array = field(float, "K")  # by transmitter
    inverse_received: Array = field(float, "K")
    prices: Array = field(float, "K")
    measures: Array = field(float, "K 7")  # the features before their logarithm
    d_measures: Array = field(float, "K 7")
    adjacency: Array = field(float, "2 K K")  # interference shares, and normalised costs
    d_adjacency: Array = field(float, "2 K K")
    features: Array = field(float, "K 9")  # those that depend on the beamformers
    d_features: Array = field(float, "K 9")
    message_input: Array = field(float, "K n")  # the inputs of the three dense layers
    update_input: Array = field(float, "K m")
    readout_input: Array = field(float, "K n")
    message: Array = field(float, "K h")
    part: Array = field(float, "K h")
    d_message: Array = field(float, "K h")
    slopes: Array = field(float, "2 K h")  # of the two `silu`
    outputs: Array = field(float, "K 8")


@kernel_routine
def _concatenate(target: Array, first: Array, x: Inputs, work: Scratch) -> None:
    """Start the rows of `target` with `first`, and end them with all the features."""
    start = target.shape[1] - work.features.shape[1]
    dense.put_columns(target, 0, first)
    dense.put_columns(target, start - x.static.shape[1], x.static)
    dense.put_columns(target, start, work.features)


@kernel_routine
def _concatenate_back(grad: Array, d_first: Array, dx: Inputs, work: Scratch) -> None:
    start = grad.shape[1] - work.features.shape[1]
    dense.add_columns(d_first, grad, 0)
    dense.add_columns(dx.static, grad, start - dx.static.shape[1])
    dense.add_columns(work.d_features, grad, start)


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, units = x.hidden.shape
    neighbours.measure(x, work)
    _concatenate(work.message_input, x.hidden, x, work)
    product(work.message, work.message_input, transposed(x.speaking))
    dense.silu(work.message, work.slopes[0])
    _concatenate(work.update_input, work.message, x, work)
    for direction in range(2):
        product(work.part, work.adjacency[direction], work.message)
        dense.put_columns(work.update_input, (direction + 1) * units, work.part)
    product(y.hidden, work.update_input, transposed(x.listening))
    dense.silu(y.hidden, work.slopes[1])
    dense.add_columns(y.hidden, x.hidden, 0)
    _concatenate(work.readout_input, y.hidden, x, work)
    product(work.outputs, work.readout_input, transposed(x.deciding))
    for k in range(users):
        outputs, trust, limit = work.outputs[k], x.trust[k], 1 + _LN2 * x.rates[k]
        for i in range(8):
            outputs[i] = functions.tanh(0.25 * outputs[i])
        noise = functions.exp(outputs[0] * trust * 4 * work.features[k, 0])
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
        work.d_features[k, 0] = 4 * d_noise * outputs[0] * trust
        d_damping = dy.damping[k] * y.damping[k]
        dx.rates[k] = where(limit > _MAX_LOG_DAMPING, 0, d_damping * outputs[1] * trust * _LN2)
        d_trusted = work.part[k]
        d_trusted[0] = d_noise * 4 * work.features[k, 0]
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
    units, d_hidden, d_message = x.hidden.shape[1], dy.hidden, work.d_message
    clear(work.d_features)
    clear(dx.static)
    clear(d_message)
    _settings_back(x, y, work, dx, dy)
    dense.linear_back(work.outputs, work.readout_input, x.deciding, dx.deciding)
    _concatenate_back(work.readout_input, d_hidden, dx, work)
    dense.put_columns(dx.hidden, 0, d_hidden)
    dense.multiply(d_hidden, work.slopes[1])
    dense.linear_back(d_hidden, work.update_input, x.listening, dx.listening)
    _concatenate_back(work.update_input, d_message, dx, work)
    for direction in range(2):
        clear(work.part)
        dense.add_columns(work.part, work.update_input, (direction + 1) * units)
        add_product(d_message, 1.0, transposed(work.adjacency[direction]), work.part)
        product(work.d_adjacency[direction], work.part, transposed(work.message))
    dense.multiply(d_message, work.slopes[0])
    dense.linear_back(d_message, work.message_input, x.speaking, dx.speaking)
    _concatenate_back(work.message_input, dx.hidden, dx, work)
    neighbours.measure_back(x, work, dx)
