"""`MessagePassing`: features, three dense layers with the messages between them, and settings."""

import math
from typing import NamedTuple

from torchia.kernels.layers import dense, neighbours
from torchia.kernels.layers.algebra import add_product, clear, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import functions
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.numbers import Array, kernel_function, kernel_routine, where

_LN2, _LEAST_NOISE, _WIDEST, _MOST_DAMPING = math.log(2), 1e-14, 3.0, 14.0  # as in that layer


class Inputs(NamedTuple):
    signal: Array = field(float, "K")
    interference: Array = field(float, "K")
    rates: Array = field(float, "K")
    powers: Array = field(float, "K d")
    cross: Array = field(float, "K K")
    weights: Array = field(float, "K")
    traits: Array = field(float, "K a")
    trust: Array = field(float, "K")
    hidden: Array = field(float, "K h")
    speaking: Array = field(float, "h n", is_shared=True)
    listening: Array = field(float, "h m", is_shared=True)
    deciding: Array = field(float, "8 n", is_shared=True)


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
    dilution: Array = field(float, "K")
    prices: Array = field(float, "K")
    measures: Array = field(float, "K 7")
    by_measures: Array = field(float, "K 7")
    mixing: Array = field(float, "2 K K")
    by_mixing: Array = field(float, "2 K K")
    features: Array = field(float, "K 9")  # those that change
    by_features: Array = field(float, "K 9")
    to_speak: Array = field(float, "K n")  # the inputs of the three dense layers
    to_listen: Array = field(float, "K m")
    to_decide: Array = field(float, "K n")
    message: Array = field(float, "K h")
    part: Array = field(float, "K h")
    by_message: Array = field(float, "K h")
    slopes: Array = field(float, "2 K h")  # of the two `silu`
    outputs: Array = field(float, "K 8")


@kernel_routine
def _join(target: Array, first: Array, x: Inputs, work: Scratch) -> None:
    """Start the rows of `target` with `first`, and end them with all the features."""
    start = target.shape[1] - work.features.shape[1]
    dense.put(target, 0, first)
    dense.put(target, start - x.traits.shape[1], x.traits)
    dense.put(target, start, work.features)


@kernel_routine
def _join_back(grad: Array, by_first: Array, dx: Inputs, work: Scratch) -> None:
    start = grad.shape[1] - work.features.shape[1]
    dense.add_part(by_first, grad, 0)
    dense.add_part(dx.traits, grad, start - dx.traits.shape[1])
    dense.add_part(work.by_features, grad, start)


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, units = x.hidden.shape
    neighbours.measure(x, work)
    _join(work.to_speak, x.hidden, x, work)
    product(work.message, work.to_speak, transposed(x.speaking))
    dense.silu(work.message, work.slopes[0])
    _join(work.to_listen, work.message, x, work)
    for way in range(2):
        product(work.part, work.mixing[way], work.message)
        dense.put(work.to_listen, (way + 1) * units, work.part)
    product(y.hidden, work.to_listen, transposed(x.listening))
    dense.silu(y.hidden, work.slopes[1])
    dense.add_part(y.hidden, x.hidden, 0)
    _join(work.to_decide, y.hidden, x, work)
    product(work.outputs, work.to_decide, transposed(x.deciding))
    for k in range(users):
        outputs, trust, reach = work.outputs[k], x.trust[k], 1 + _LN2 * x.rates[k]
        for i in range(8):
            outputs[i] = functions.tanh(0.25 * outputs[i])
        noise = functions.exp(outputs[0] * trust * 4 * work.features[k, 0])
        least = _LEAST_NOISE * (x.signal[k] + x.interference[k])
        y.noise[k] = where(noise < least, least, noise)
        reach = where(reach > _MOST_DAMPING, _MOST_DAMPING, reach)
        y.damping[k] = functions.exp(outputs[1] * trust * reach)
        y.priority[k] = functions.exp(outputs[2] * trust * _WIDEST)
        y.boost[k] = functions.exp(outputs[3] * trust * _WIDEST)
        for i in range(4):
            y.amounts[k, i] = 4 * outputs[4 + i] * trust


@kernel_function
def _settings_back(x: Inputs, y: Outputs, work: Scratch, dx: Inputs, dy: Outputs) -> None:
    """Turn `work.outputs` into the gradient before their `tanh`."""
    for k in range(x.trust.shape[0]):
        outputs, trust, reach = work.outputs[k], x.trust[k], 1 + _LN2 * x.rates[k]
        is_free = y.noise[k] > _LEAST_NOISE * (x.signal[k] + x.interference[k])
        by_noise = where(is_free, dy.noise[k] * y.noise[k], 0)
        dx.signal[k] = dx.interference[k] = where(is_free, 0, _LEAST_NOISE * dy.noise[k])
        work.by_features[k, 0] = 4 * by_noise * outputs[0] * trust
        by_damping = dy.damping[k] * y.damping[k]
        dx.rates[k] = where(reach > _MOST_DAMPING, 0, by_damping * outputs[1] * trust * _LN2)
        by_trusted = work.part[k]
        by_trusted[0] = by_noise * 4 * work.features[k, 0]
        by_trusted[1] = by_damping * where(reach > _MOST_DAMPING, _MOST_DAMPING, reach)
        by_trusted[2] = dy.priority[k] * y.priority[k] * _WIDEST
        by_trusted[3] = dy.boost[k] * y.boost[k] * _WIDEST
        for i in range(4):
            by_trusted[4 + i] = 4 * dy.amounts[k, i]
        dx.trust[k] = 0
        for i in range(8):
            dx.trust[k] += by_trusted[i] * outputs[i]
            outputs[i] = 0.25 * by_trusted[i] * trust * (1 - outputs[i] * outputs[i])


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    units, by_hidden, by_message = x.hidden.shape[1], dy.hidden, work.by_message
    clear(work.by_features)
    clear(dx.traits)
    clear(by_message)
    _settings_back(x, y, work, dx, dy)
    dense.linear_back(work.outputs, work.to_decide, x.deciding, dx.deciding)
    _join_back(work.to_decide, by_hidden, dx, work)
    dense.put(dx.hidden, 0, by_hidden)
    dense.multiply(by_hidden, work.slopes[1])
    dense.linear_back(by_hidden, work.to_listen, x.listening, dx.listening)
    _join_back(work.to_listen, by_message, dx, work)
    for way in range(2):
        clear(work.part)
        dense.add_part(work.part, work.to_listen, (way + 1) * units)
        add_product(by_message, 1.0, transposed(work.mixing[way]), work.part)
        product(work.by_mixing[way], work.part, transposed(work.message))
    dense.multiply(by_message, work.slopes[0])
    dense.linear_back(by_message, work.to_speak, x.speaking, dx.speaking)
    _join_back(work.to_speak, dx.hidden, dx, work)
    neighbours.measure_back(x, work, dx)
