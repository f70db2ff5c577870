"""`scale_columns`: `V P^1/2`."""

from typing import NamedTuple

from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, Number, kernel_function, sqrt, where

HAS_SINGLE_FORM = True


class Inputs(NamedTuple):
    vectors: Array = field(complex, "n d")
    powers: Array = field(float, "d")


class Outputs(NamedTuple):
    scaled: Array = field(complex, "n d")


class Scratch(NamedTuple):
    share: Array = field(float)


@kernel_function
def scale(scaled: Array, vectors: Array, powers: Array, share: Number) -> None:
    """`V (share P)^1/2`."""
    for j in range(powers.shape[0]):
        amplitude = where(powers[j] > 0, sqrt(powers[j] * share), 0)
        for i in range(vectors.shape[0]):
            scaled[i, j] = vectors[i, j] * amplitude


@kernel_function
def scale_back(grad: Array, d_powers: Array, vectors: Array, powers: Array, share: Number) -> None:
    """Turn `grad` into the gradient of `V`. `d_powers` is with respect to `share P`."""
    for j in range(powers.shape[0]):
        amplitude = where(powers[j] > 0, sqrt(powers[j] * share), 0)
        d_amplitude = linalg.inner(vectors[:, j], grad[:, j]).real
        d_powers[j] = where(amplitude > 0, 0.5 * d_amplitude / amplitude, 0)
        for i in range(vectors.shape[0]):
            grad[i, j] *= amplitude


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    work.share[0] = 1
    scale(y.scaled, x.vectors, x.powers, work.share[0])


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    linalg.assign(dx.vectors, 1.0, dy.scaled)
    scale_back(dx.vectors, dx.powers, x.vectors, x.powers, work.share[0])
