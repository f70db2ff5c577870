"""`Transmission.of_beamformers`: split `W = V P^1/2` into unit columns `V` and powers `P`."""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, kernel_function, sqrt, where


class Inputs(NamedTuple):
    beamformers: Array = field(complex, "t d")


class Outputs(NamedTuple):
    precoders: Array = field(complex, "t d")
    powers: Array = field(float, "d")
    gates: Array = field(float, "d", is_constant=True)


class Scratch(NamedTuple):
    scales: Array = field(float, "d")


@kernel_function
def split(V: Array, powers: Array, gates: Array, scales: Array, W: Array, call: Call) -> None:
    for j in range(powers.shape[0]):
        power = linalg.energy(W[:, j])
        is_off = power < 1 / call.dynamic_range
        powers[j], gates[j] = where(is_off, 0, power), where(is_off, 0, 1)
        scales[j] = where(is_off, 0, 1 / sqrt(power))
    algebra.scale_columns(V, W, scales)


@kernel_function
def split_back(
    grad: Array, d_powers: Array, V: Array, gates: Array, scales: Array, W: Array
) -> None:
    """Turn `grad` from that of `V` into that of `W`."""
    algebra.unit_columns_back(grad, V, scales)
    for j in range(gates.shape[0]):
        linalg.add_scaled(grad[:, j], 2 * d_powers[j] * gates[j], W[:, j])


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    split(y.precoders, y.powers, y.gates, work.scales, x.beamformers, call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    linalg.assign(dx.beamformers, 1.0, dy.precoders)
    split_back(dx.beamformers, dy.powers, y.precoders, y.gates, work.scales, x.beamformers)
