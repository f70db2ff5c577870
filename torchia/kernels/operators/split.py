"""`Transmission.of_beamformers`."""

from typing import NamedTuple

from torchia.kernels.lanes import linalg
from torchia.kernels.lanes.numbers import (
    Array,
    kernel_function,
    sqrt,
    where,
)
from torchia.kernels.operators import algebra
from torchia.kernels.operators.fields import Call, field


class Inputs(NamedTuple):
    beamformers: Array = field(complex, "t d")


class Outputs(NamedTuple):
    precoders: Array = field(complex, "t d")
    powers: Array = field(float, "d")
    gates: Array = field(float, "d", is_constant=True)


class Scratch(NamedTuple):
    scales: Array = field(float, "d")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    for j in range(y.powers.shape[0]):
        power = linalg.energy(x.beamformers[:, j])
        is_dead = power < 1 / call.dynamic_range
        y.powers[j], y.gates[j] = where(is_dead, 0, power), where(is_dead, 0, 1)
        work.scales[j] = where(is_dead, 0, 1 / sqrt(power))
    algebra.scale_columns(y.precoders, x.beamformers, work.scales)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    linalg.assign(dx.beamformers, 1.0, dy.precoders)
    algebra.unit_columns_back(dx.beamformers, y.precoders, work.scales)
    for j in range(y.powers.shape[0]):
        linalg.add_scaled(dx.beamformers[:, j], 2 * dy.powers[j] * y.gates[j], x.beamformers[:, j])
