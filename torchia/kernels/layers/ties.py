"""`settle_ties` for the streams that have power; the others' precoders become zero."""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, kernel_function, where


class Inputs(NamedTuple):
    vectors: Array = field(complex, "t d")
    powers: Array = field(float, "d")
    ties: Array = field(complex, "d d", is_zero=True)
    sensitivity: Array = field(float, "d")


class Outputs(NamedTuple):
    precoders: Array = field(complex, "t d")


class Scratch(NamedTuple):
    live: Array = field(float, "d")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    for j in range(x.powers.shape[0]):
        work.live[j] = where(x.powers[j] > 0, 1, 0)
    algebra.scale_columns(y.precoders, x.vectors, work.live)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    algebra.scale_columns(dx.vectors, dy.precoders, work.live)
    product(dx.ties, adjoint(x.vectors), dx.vectors)
    for j in range(x.powers.shape[0]):
        work.live[j], dx.powers[j], dx.sensitivity[j] = 0.5 * x.sensitivity[j], 0, 0
    algebra.scale_columns(dx.ties, dx.ties, work.live)
