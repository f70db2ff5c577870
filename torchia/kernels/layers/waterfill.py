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

_NEWTON_STEPS, _NEGLIGIBLE, _FAINTEST = 5, 1e-14, 1e-100  # as in those layers


class Inputs(NamedTuple):
    gains: Array = field(float, "d")
    temperature: Array = field(float)


class Outputs(NamedTuple):
    powers: Array = field(float, "d")
    gates: Array = field(float, "d")
    sensitivity: Array = field(float, "d", is_double=True, is_constant=True)
    level: Array = field(float, is_double=True, is_kept=True)


class Scratch(NamedTuple):
    floors: Array = field(float, "d")
    slopes: Array = field(float, "d")  # of each power by the level
    entropies: Array = field(float, "d")  # and by the temperature
    share: Array = field(float)


@kernel_function
def _hard_level(floors: Array) -> Number:
    """The lowest of the levels that pouring the budget over all floors up to one reaches."""
    level = 1.0
    for i in range(floors.shape[0]):
        filled, count = 1.0, 0.0
        for j in range(floors.shape[0]):
            is_dry = floors[j] > floors[i]
            filled, count = filled + where(is_dry, 0, floors[j]), count + where(is_dry, 0, 1)
        level = where(filled < level * count, filled / count, level)
    return level


@kernel_routine
def _pour(powers: Array, work: Scratch, level: Number, t: Number) -> tuple[Number, Number]:
    """The soft powers at that level. Return their sum and its slope."""
    total = slope = 0.0
    for j in range(powers.shape[0]):
        height = (level - work.floors[j]) / t
        is_wet = height > 0
        depth = where(is_wet, height, -height)
        small = functions.exp(-depth)
        excess, minor = functions.log1p(small), small / (1 + small)
        powers[j] = t * (where(is_wet, height, 0) + excess)
        work.slopes[j], work.entropies[j] = (
            where(is_wet, 1 - minor, minor),
            fma(depth, minor, excess),
        )
        total, slope = total + powers[j], slope + work.slopes[j]
    return total, slope


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    d, best = x.gains.shape[0], _FAINTEST
    for j in range(d):
        best = where(x.gains[j] > best, x.gains[j], best)
    for j in range(d):
        work.floors[j] = 1 / where(x.gains[j] > _FAINTEST, x.gains[j], _FAINTEST) - 1 / best
    if not call.is_backward:
        y.level[0] = _hard_level(work.floors)
    if call.has.temperature:
        for _ in range(0 if call.is_backward else _NEWTON_STEPS):
            total, slope = _pour(y.powers, work, y.level[0], x.temperature[0])
            is_off = (total > 1 + 1e-15) | (total < 1 - 1e-15)
            if not any_lane(is_off):
                break
            y.level[0] -= where(is_off, functions.log(total) * total / slope, 0)
        _pour(y.powers, work, y.level[0], x.temperature[0])
    else:
        for j in range(d):
            y.powers[j] = y.level[0] - work.floors[j]
            work.slopes[j] = where(y.powers[j] > 0, 1, 0)
    spent = 0.0
    for j in range(d):
        is_live = (x.gains[j] > _FAINTEST) & (y.powers[j] > _NEGLIGIBLE * call.has.temperature)
        y.powers[j], y.gates[j] = where(is_live, y.powers[j], 0), where(is_live, work.slopes[j], 0)
        spent += y.powers[j]
    work.share[0] = where(spent > 0, 1 / spent, 1) if call.has.temperature else 1
    for j in range(d):
        y.powers[j] *= work.share[0]
        moves = (y.powers[j] > 0) & (x.gains[j] > call.epsilon)
        y.sensitivity[j] = where(moves, y.gates[j] / (y.powers[j] * x.gains[j] * x.gains[j]), 0)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    d = x.gains.shape[0]
    mean = by_level = by_temperature = slope = entropy = 0.0
    for j in range(d):
        mean = fma(dy.powers[j], y.powers[j], mean)
    for j in range(d):  # `dx.gains` first holds the gradient by the depth of the water
        by_power = where(y.powers[j] > 0, (dy.powers[j] - mean) * work.share[0], 0)
        dx.gains[j] = by_power * y.gates[j]
        if call.has.temperature:
            t = x.temperature[0]
            by_gate = dy.gates[j] * y.gates[j] * (1 - y.gates[j]) / t
            dx.gains[j] += by_gate
            by_temperature += (
                by_power * work.entropies[j] - by_gate * (y.level[0] - work.floors[j]) / t
            )
            entropy += work.entropies[j]
        by_level, slope = by_level + dx.gains[j], slope + work.slopes[j]
    dx.temperature[0] = by_temperature - by_level * entropy / slope
    for j in range(d):
        gain, by_floor = x.gains[j], by_level * work.slopes[j] / slope - dx.gains[j]
        dx.gains[j] = where(gain > call.epsilon, -by_floor / (gain * gain), 0)
