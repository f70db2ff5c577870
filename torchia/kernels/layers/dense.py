"""The parts of a dense layer, on real matrices with a row for each user."""

from torchia.kernels.simd import functions
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.linalg import clear
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function, kernel_routine

_Three = tuple[Number, Number, Number]


@kernel_function
def _three(column: Array, at: _Three) -> _Three:
    return column[at[0]], column[at[1]], column[at[2]]


@kernel_function
def _added(sums: _Three, terms: _Three, factor: Number) -> _Three:
    (a, b, c), (p, q, r) = sums, terms
    return fma(p, factor, a), fma(q, factor, b), fma(r, factor, c)


@kernel_function
def _store(column: Array, at: _Three, values: _Three) -> None:
    column[at[0]], column[at[1]], column[at[2]] = values


@kernel_routine
def add_product(C: Array, A: Array, B: Array) -> None:
    """`C += A B`, in tiles of 3 x 4: real sums need that many to hide their latency.

    With 3 entries of `A` and 1 of `B`, that fills AVX2's 16 registers. A tile at the edge repeats
    the last row or column.
    """
    last_row, last = C.shape[0] - 1, C.shape[1] - 1
    for e in range(0, last + 1, 4):
        f, g, h = min(e + 1, last), min(e + 2, last), min(e + 3, last)
        for top in range(0, last_row + 1, 3):
            at = top, min(top + 1, last_row), min(top + 2, last_row)
            w, x = _three(C[:, e], at), _three(C[:, f], at)
            y, z = _three(C[:, g], at), _three(C[:, h], at)
            for k in range(A.shape[1]):
                terms = _three(A[:, k], at)
                w, x = _added(w, terms, B[k, e]), _added(x, terms, B[k, f])
                y, z = _added(y, terms, B[k, g]), _added(z, terms, B[k, h])
            _store(C[:, e], at, w)
            _store(C[:, f], at, x)
            _store(C[:, g], at, y)
            _store(C[:, h], at, z)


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
def linear(outputs: Array, states: Array, features: Array, parameters: Array) -> None:
    """`outputs = [states, features] parameters^T`."""
    clear(outputs)
    add_product(outputs, states, transposed(parameters[:, : states.shape[1]]))
    add_product(outputs, features, transposed(parameters[:, states.shape[1] :]))


@kernel_function
def linear_back(grad: Array, inputs: tuple[Array, ...], gradients: tuple[Array, ...]) -> None:
    """Add to the `gradients` of `linear`'s three `inputs`."""
    (states, features, parameters), (d_states, d_features, d_parameters) = inputs, gradients
    split = states.shape[1]
    add_product(d_parameters[:, :split], transposed(grad), states)
    add_product(d_parameters[:, split:], transposed(grad), features)
    add_product(d_states, grad, parameters[:, :split])
    add_product(d_features, grad, parameters[:, split:])
