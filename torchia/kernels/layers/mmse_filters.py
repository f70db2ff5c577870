"""The unit-norm MMSE filters of `MMSEReceiver` and `ReverseLinkMMSE`, from a `Reception`.

The stages are `G = unit((Q + S S^H)^-1 S)`; over-relaxation, `unit(G + b (G - V V^H G))`; and, with
`call.option`, Gram-Schmidt.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.mmse_estimator import estimate, estimate_back
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, kernel_function


class Inputs(NamedTuple):
    signal: Array = field(complex, "r d")
    interference: Array = field(complex, "r r", is_definite=True)
    loading: Array = field(float, absent=1.0)
    relaxation: Array = field(float)  # `b`
    previous: Array = field(complex, "r d")  # `V`
    gates: Array = field(float, "d", absent=1.0)


class Outputs(NamedTuple):
    filters: Array = field(complex, "r d")


class Scratch(NamedTuple):
    total: Array = field(complex, "r r")
    factor: Array = field(complex, "r r")
    estimators: Array = field(complex, "r d")
    normalized: Array = field(complex, "r d")  # the filters after each stage
    relaxed: Array = field(complex, "r d")
    basis: Array = field(complex, "r d")
    scales: Array = field(float, "3 d")  # what each stage scaled its columns by
    change: Array = field(complex, "r d")  # `G - V V^H G`
    overlaps: Array = field(complex, "2 d d")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    estimate(work.estimators, x, work)
    linalg.assign(work.normalized, 1.0, work.estimators)
    algebra.unit_columns(work.normalized, work.scales[0])
    linalg.assign(work.relaxed, 1.0, work.normalized)
    if call.has.relaxation:
        product(work.overlaps[0], adjoint(x.previous), work.normalized)
        linalg.assign(work.change, 1.0, work.normalized)
        add_product(work.change, -1.0, x.previous, work.overlaps[0])
        linalg.add(work.relaxed, x.relaxation[0], work.change)
        algebra.unit_columns(work.relaxed, work.scales[1])
    B = work.basis
    linalg.assign(B, 1.0, work.relaxed)
    for j in range(1, B.shape[1] if call.option else 0):
        work.scales[2, j] = linalg.orthonormalize_column(B, j, call.dependence)
    algebra.scale_columns(y.filters, B, x.gates)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    B, G = work.basis, dy.filters
    for j in range(B.shape[1]):
        dx.gates[j] = linalg.inner(B[:, j], G[:, j]).real
    algebra.scale_columns(G, G, x.gates)
    for j in range(B.shape[1] - 1 if call.option else 0, 0, -1):
        column, d_column, components = work.relaxed[:, j], G[:, j], work.overlaps[1, 0]
        algebra.normalize_back(d_column, B[:, j], work.scales[2, j])
        for i in range(j):
            components[i] = linalg.inner(B[:, i], d_column)
            linalg.add_scaled(G[:, i], -linalg.inner(column, B[:, i]), d_column)
            linalg.add_scaled(G[:, i], -components[i].conjugate(), column)
        for i in range(j):
            linalg.add_scaled(d_column, -components[i], B[:, i])
    if call.has.relaxation:
        algebra.unit_columns_back(G, work.relaxed, work.scales[1])
        dx.relaxation[0] = algebra.real_inner(work.change, G)
        d_change = work.change
        linalg.assign(d_change, -x.relaxation[0], G)  # with the sign of the projection
        product(work.overlaps[1], adjoint(x.previous), d_change)
        product(dx.previous, d_change, adjoint(work.overlaps[0]))
        add_product(dx.previous, 1.0, work.normalized, adjoint(work.overlaps[1]))
        linalg.add(G, -1.0, d_change)
        add_product(G, 1.0, x.previous, work.overlaps[1])
    algebra.unit_columns_back(G, work.normalized, work.scales[0])
    estimate_back(dx, G, work.estimators, x, work)
