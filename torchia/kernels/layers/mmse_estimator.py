"""`Reception.estimators`: `U = (Q + S S^H)^-1 S`, with `loading` as the noise in `Q`."""

from typing import Any, NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, kernel_function


class Inputs(NamedTuple):
    signal: Array = field(complex, "r d")
    interference: Array = field(complex, "r r", is_definite=True)
    loading: Array = field(float, absent=1.0)


class Outputs(NamedTuple):
    estimators: Array = field(complex, "r d", is_double=True)


class Scratch(NamedTuple):
    total: Array = field(complex, "r r")
    factor: Array = field(complex, "r r")


@kernel_function
def estimate(U: Array, x: Any, work: Any) -> None:
    """`U = (Q + S S^H)^-1 S`. `mmse_filters` calls it too, with records that have these fields."""
    linalg.assign(work.total, 1.0, x.interference)
    add_product(work.total, 1.0, x.signal, adjoint(x.signal))
    algebra.cholesky(work.factor, work.total, x.loading[0])
    algebra.solve(U, work.factor, x.signal)


@kernel_function
def estimate_back(dx: Any, dU: Array, U: Array, x: Any, work: Any) -> None:
    algebra.solve(dx.signal, work.factor, dU)
    product(dx.interference, dx.signal, adjoint(U))
    algebra.symmetrize(dx.interference, -0.5)
    add_product(dx.signal, 2.0, dx.interference, x.signal)
    dx.loading[0] = linalg.trace(dx.interference)


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    estimate(y.estimators, x, work)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    estimate_back(dx, dy.estimators, y.estimators, x, work)
