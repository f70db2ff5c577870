"""`PrewhitenedSVD`: `Q^-1/2 H G = W Lambda F^H` gives `vectors = unit(G F)`, `gains = Lambda^2`."""

import math
from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, Number, abs2, kernel_function, sqrt, where
from torchia.linalg.precision import EIGENVALUE_ERROR


class Inputs(NamedTuple):
    link: Array = field(complex, "r t")  # `H`
    directions: Array = field(complex, "t d")  # `G`; if absent, the identity
    interference: Array = field(complex, "r r", is_definite=True)
    loading: Array = field(float, absent=1.0)


class Outputs(NamedTuple):
    vectors: Array = field(complex, "t d")
    gains: Array = field(float, "d")
    ties: Array = field(complex, "d d")  # see `linalg.Modes`
    rotation: Array = field(complex, "d d", is_saved=True)  # `F`
    values: Array = field(float, "d", is_double=True, is_saved=True)  # before tiny gains are zeroed


class Scratch(NamedTuple):
    factor: Array = field(complex, "r r")
    whitened: Array = field(complex, "r d")
    d_effective: Array = field(complex, "r d")
    scales: Array = field(float, "d")
    phases: Array = field(complex, "d")
    peaks: Array = field(float, "d")  # the row of each vector's largest entry
    squares: Array = field(complex, "2 d d")


@kernel_function
def fix_phase(vector: Array) -> tuple[Number, Number]:
    """Make the largest entry real and positive. Return the factor, and that entry's row."""
    largest, peak = vector[0], 0.0
    for i in range(1, vector.shape[0]):
        is_larger = abs2(vector[i]) > abs2(largest)
        largest, peak = where(is_larger, vector[i], largest), where(is_larger, i, peak)
    phase = largest.conjugate() * where(abs2(largest) > 0, 1 / sqrt(abs2(largest)), 0)
    for i in range(vector.shape[0]):
        vector[i] *= phase
    return phase, peak


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    d, F = y.gains.shape[0], y.rotation
    if call.has.directions:
        product(work.whitened, x.link, x.directions)
    else:
        linalg.assign(work.whitened, 1.0, x.link)
    algebra.cholesky(work.factor, x.interference, x.loading[0])
    algebra.whiten(work.whitened, work.factor)
    if not call.is_backward:
        linalg.clear(F)
        for j in range(d):
            F[j, j] = 1
        linalg.singular_modes(work.whitened, F, y.values, math.inf, call.tie)
    if call.has.directions:
        product(y.vectors, x.directions, F)
    else:
        linalg.assign(y.vectors, 1.0, F)
    algebra.unit_columns(y.vectors, work.scales)
    for j in range(d):
        work.phases[j], work.peaks[j] = fix_phase(y.vectors[:, j])
        y.gains[j] = where(y.values[j] > y.values[0] * (1 / call.dynamic_range), y.values[j], 0)
    linalg.clear(y.ties)


@kernel_function
def _eigenvectors_back(inner: Array, y: Outputs, work: Scratch, call: Call, dy: Outputs) -> None:
    """Turn `F^H dF` into the Gram matrix's gradient in the basis `F`, as `linalg.modes` does."""
    for i in range(inner.shape[0]):
        inner[i, i] = where(y.gains[i] > 0, dy.gains[i], 0)
        for j in range(i):
            gap = y.values[j] - y.values[i]
            resolution = 0.5 * call.tie * (y.values[i] + y.values[j])
            is_apart = gap > resolution + EIGENVALUE_ERROR * y.values[0]
            rotated = (inner[i, j] - inner[j, i].conjugate()) * (0.5 / gap)
            coupling = (dy.ties[i, j] + dy.ties[j, i].conjugate()) * 0.5
            coupling *= work.phases[i] * work.phases[j].conjugate()
            inner[i, j] = where(is_apart, rotated, coupling)
            inner[j, i] = inner[i, j].conjugate()


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    (t, d), F, G = y.vectors.shape, y.rotation, dy.vectors
    for j in range(d):  # the phase follows the largest entry, which is real
        d_phase = linalg.inner(G[:, j], y.vectors[:, j])
        d_phase = (d_phase - d_phase.conjugate()) * 0.5
        for i in range(t):
            is_peak = (work.peaks[j] > i - 0.5) & (work.peaks[j] < i + 0.5) & (work.scales[j] > 0)
            G[i, j] += where(is_peak, d_phase / y.vectors[i, j].real, 0)
    algebra.unit_columns_back(G, y.vectors, work.scales)
    for j in range(d):
        for i in range(t):
            G[i, j] *= work.phases[j].conjugate()
    first, second = work.squares[0], work.squares[1]
    if call.has.directions:
        product(dx.directions, G, adjoint(F))
        product(second, adjoint(x.directions), G)
    product(first, adjoint(F), second if call.has.directions else G)
    _eigenvectors_back(first, y, work, call, dy)
    product(second, F, first)
    product(first, second, adjoint(F))
    algebra.back_substitute(work.whitened, work.factor)
    algebra.whitened_gram_back(work.d_effective, dx.interference, work.whitened, first)
    dx.loading[0] = linalg.trace(dx.interference)
    if not call.has.directions:
        linalg.assign(dx.link, 1.0, work.d_effective)
        return
    add_product(dx.directions, 1.0, adjoint(x.link), work.d_effective)
    if call.needs.link:
        product(dx.link, work.d_effective, adjoint(x.directions))
