"""`MSEWeights`: `M = I + S^H Q^-1 S`, with `loading` as the noise in `Q`."""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.mmse_estimator import Inputs
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, kernel_function


class Outputs(NamedTuple):
    mse_weights: Array = field(complex, "d d", is_double=True)


class Scratch(NamedTuple):
    factor: Array = field(complex, "r r")
    whitened: Array = field(complex, "r d")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    algebra.cholesky(work.factor, x.interference, x.loading[0])
    linalg.assign(work.whitened, 1.0, x.signal)
    algebra.whiten(work.whitened, work.factor)
    product(y.mse_weights, adjoint(work.whitened), work.whitened)
    for j in range(y.mse_weights.shape[0]):
        y.mse_weights[j, j] = y.mse_weights[j, j].real + 1


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    algebra.back_substitute(work.whitened, work.factor)
    algebra.whitened_gram_back(dx.signal, dx.interference, work.whitened, dy.mse_weights)
    dx.loading[0] = linalg.trace(dx.interference)
