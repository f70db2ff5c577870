"""The parts of a dense layer, on real matrices with a row for each user."""

from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.simd import functions
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.numbers import Array, fma, kernel_function, kernel_routine


@kernel_function
def put_columns(whole: Array, start: int, part: Array) -> None:
    """Copy `part` into the columns from `start` on."""
    for k in range(part.shape[0]):
        for i in range(part.shape[1]):
            whole[k, start + i] = part[k, i]


@kernel_function
def add_columns(part: Array, whole: Array, start: int) -> None:
    """Add the columns from `start` on to `part`."""
    for k in range(part.shape[0]):
        for i in range(part.shape[1]):
            part[k, i] += whole[k, start + i]


@kernel_function
def multiply(values: Array, factors: Array) -> None:
    for k in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[k, i] *= factors[k, i]


@kernel_routine
def silu(values: Array, slopes: Array) -> None:
    """`x sigmoid(x)` in place, and its derivative."""
    for k in range(values.shape[0]):
        for i in range(values.shape[1]):
            gate = fma(functions.tanh(0.5 * values[k, i]), 0.5, 0.5)
            values[k, i] *= gate
            slopes[k, i] = fma(values[k, i], 1 - gate, gate)


@kernel_function
def linear_back(grad: Array, inputs: Array, parameters: Array, d_parameters: Array) -> None:
    """Backward pass of `inputs parameters^T`. It overwrites `inputs` with their gradient."""
    add_product(d_parameters, 1.0, transposed(grad), inputs)
    product(inputs, grad, parameters)
