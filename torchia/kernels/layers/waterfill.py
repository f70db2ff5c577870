"""`SoftplusWaterfilling`, or without a temperature `Waterfilling`."""

from typing import NamedTuple

from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import functions
from torchia.kernels.simd.numbers import (
    Array,
    Number,
    any_lane,
    fma,
    kernel_function,
    kernel_routine,
    where,
)
from torchia.linalg.precision import NEGLIGIBLE_POWER, ZERO_GAIN

_NEWTON_STEPS = 5  # as in `SoftplusWaterfilling`
_TOLERANCE = 1e-15  # on the total power: a few rounding errors


class Inputs(NamedTuple):
    gains: Array = field(float, "d")
    temperature: Array = field(float)


class Outputs(NamedTuple):
    powers: Array = field(float, "d")
    gates: Array = field(float, "d")
    sensitivity: Array = field(float, "d", is_double=True, is_constant=True)
    level: Array = field(float, is_double=True, is_saved=True)


class Scratch(NamedTuple):
    floors: Array = field(float, "d")  # `1 / gain`, less the smallest of them
    slopes: Array = field(float, "d")  # `d power / d level`
    entropies: Array = field(float, "d")  # `d power / d temperature`
    normalizer: Array = field(float)


@kernel_function
def _hard_level(floors: Array) -> Number:
    """The water level: the minimum over `n` of `(1 + sum of the n lowest floors) / n`."""
    level = 1.0
    for i in range(floors.shape[0]):
        filled, count = 1.0, 0.0
        for j in range(floors.shape[0]):
            is_above = floors[j] > floors[i]
            filled, count = filled + where(is_above, 0, floors[j]), count + where(is_above, 0, 1)
        level = where(filled < level * count, filled / count, level)
    return level


@kernel_routine
def _soft_powers(powers: Array, work: Scratch, level: Number, t: Number) -> tuple[Number, Number]:
    """`p = t softplus((level - floor) / t)`. Return `sum p`, and its derivative by the level."""
    total = slope = 0.0
    for j in range(powers.shape[0]):
        height = (level - work.floors[j]) / t
        is_active = height > 0
        distance = where(is_active, height, -height)
        small = functions.exp(-distance)
        excess, tail = functions.log1p(small), small / (1 + small)
        powers[j] = t * (where(is_active, height, 0) + excess)
        work.slopes[j] = where(is_active, 1 - tail, tail)
        work.entropies[j] = fma(distance, tail, excess)
        total, slope = total + powers[j], slope + work.slopes[j]
    return total, slope


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    d, best = x.gains.shape[0], ZERO_GAIN
    for j in range(d):
        best = where(x.gains[j] > best, x.gains[j], best)
    for j in range(d):
        work.floors[j] = 1 / where(x.gains[j] > ZERO_GAIN, x.gains[j], ZERO_GAIN) - 1 / best
    if not call.is_backward:
        y.level[0] = _hard_level(work.floors)
    if call.has.temperature:
        for _ in range(0 if call.is_backward else _NEWTON_STEPS):
            total, slope = _soft_powers(y.powers, work, y.level[0], x.temperature[0])
            is_unsettled = (total > 1 + _TOLERANCE) | (total < 1 - _TOLERANCE)
            if not any_lane(is_unsettled):
                break
            y.level[0] -= where(is_unsettled, functions.log(total) * total / slope, 0)
        _soft_powers(y.powers, work, y.level[0], x.temperature[0])
    else:
        for j in range(d):
            y.powers[j] = y.level[0] - work.floors[j]
            work.slopes[j] = where(y.powers[j] > 0, 1, 0)
    spent = 0.0
    for j in range(d):
        is_live = (x.gains[j] > ZERO_GAIN) & (y.powers[j] > NEGLIGIBLE_POWER * call.has.temperature)
        y.powers[j], y.gates[j] = where(is_live, y.powers[j], 0), where(is_live, work.slopes[j], 0)
        spent += y.powers[j]
    work.normalizer[0] = where(spent > 0, 1 / spent, 1) if call.has.temperature else 1
    for j in range(d):
        y.powers[j] *= work.normalizer[0]
        moves = (y.powers[j] > 0) & (x.gains[j] > call.epsilon)
        y.sensitivity[j] = where(moves, y.gates[j] / (y.powers[j] * x.gains[j] * x.gains[j]), 0)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    d = x.gains.shape[0]
    mean = d_level = d_temperature = slope = entropy = 0.0
    for j in range(d):
        mean = fma(dy.powers[j], y.powers[j], mean)
    for j in range(d):  # `dx.gains` first holds the gradient of `level - floor`
        d_power = where(y.powers[j] > 0, (dy.powers[j] - mean) * work.normalizer[0], 0)
        dx.gains[j] = d_power * y.gates[j]
        if call.has.temperature:
            t = x.temperature[0]
            d_gate = dy.gates[j] * y.gates[j] * (1 - y.gates[j]) / t
            dx.gains[j] += d_gate
            margin = y.level[0] - work.floors[j]
            d_temperature += d_power * work.entropies[j] - d_gate * margin / t
            entropy += work.entropies[j]
        d_level, slope = d_level + dx.gains[j], slope + work.slopes[j]
    dx.temperature[0] = d_temperature - d_level * entropy / slope
    for j in range(d):
        gain, d_floor = x.gains[j], d_level * work.slopes[j] / slope - dx.gains[j]
        dx.gains[j] = where(gain > call.epsilon, -d_floor / (gain * gain), 0)
