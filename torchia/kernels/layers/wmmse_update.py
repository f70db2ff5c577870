"""`WMMSEPrecoder.update`: receive filters `U`, MSE weights `M`, and then `transmit_filters`.

With `Q = interference + noise I` and `V = Q^-1 S`, those are `M = I + S^H V` and `U = V M^-1`.
`BudgetedTransmitter` alone gives `U` and `M`, and no `signal`.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.transmit_filters import transmit, transmit_back
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, kernel_function


class Inputs(NamedTuple):
    links: Array = field(complex, "K L r t")
    user_weights: Array = field(float, "K", absent=1.0)
    damping: Array = field(float, "K", absent=1.0)
    current: Array = field(complex, "K t d")
    receivers: Array = field(complex, "K r d")
    mse_weights: Array = field(complex, "K d d", is_definite=True)
    signal: Array = field(complex, "K r d")
    interference: Array = field(complex, "K r r", is_definite=True)
    noise: Array = field(float, "K", absent=1.0)


class Outputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")
    multipliers: Array = field(float, "L", is_double=True, is_saved=True)


class Scratch(NamedTuple):
    """From `roots` on, the symbols are those of `transmit_filters`."""

    members: Array = field(int, "K")
    ends: Array = field(int, "L")
    impairment_factors: Array = field(complex, "K r r")  # of `Q`
    mse_factors: Array = field(complex, "K d d")  # of `M`
    estimators: Array = field(complex, "K r d")  # `V`
    flipped: Array = field(complex, "d r")  # `U^H`
    roots: Array = field(complex, "K d d")  # `N^1/2`
    filters: Array = field(complex, "K r d")  # `U N^1/2`
    filtered: Array = field(complex, "t K*d")  # `Y` of one transmitter
    d_filtered: Array = field(complex, "t K*d")
    covariance: Array = field(complex, "t t")  # its `B`
    factors: Array = field(complex, "L t t")  # `L`
    coefficients: Array = field(complex, "K d d")  # `C`
    targets: Array = field(complex, "t K*d")  # `T`
    whitened: Array = field(complex, "t K*d")  # `Z`
    corrections: Array = field(complex, "K d d")  # the Cholesky factors of `E`
    solved: Array = field(complex, "t K*d")  # `W`
    whitened_solution: Array = field(complex, "t K*d")  # `L^-1 W`
    derivatives: Array = field(complex, "t K*d")  # `-L^H dW / dmu`
    propagated: Array = field(complex, "K r d")  # the gradient of `U`, before a factor `N`
    square: Array = field(complex, "d d")
    slopes: Array = field(float, "L")  # `-(d power / d mu) / 2`
    least: Array = field(float, "L")  # the smallest `mu` that rounding does not lose


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    for k in range(x.links.shape[0]):
        V, M, factor = work.estimators[k], x.mse_weights[k], work.impairment_factors[k]
        if not call.has.signal:
            algebra.cholesky(work.mse_factors[k], M, x.noise[k] * 0)
            continue
        algebra.cholesky(factor, x.interference[k], x.noise[k])
        linalg.assign(V, 1.0, x.signal[k])
        algebra.whiten(V, factor)
        product(M, adjoint(V), V)
        algebra.cholesky(work.mse_factors[k], M, x.noise[k] * 0 + 1)
        for j in range(M.shape[0]):
            M[j, j] = M[j, j].real + 1
        algebra.back_substitute(V, factor)
        algebra.solve(work.flipped, work.mse_factors[k], adjoint(V))
        linalg.assign(x.receivers[k], 1.0, adjoint(work.flipped))
    transmit(x, y, work, call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    transmit_back(x, y, work, call, dx, dy)
    for k in range(x.links.shape[0] if call.has.signal else 0):
        V, d_V, d_M, d_S = work.estimators[k], work.propagated[k], dx.mse_weights[k], dx.signal[k]
        # `transmit_back` has left the gradient of `U` times `M^-1`, which is that of `V`.
        add_product(d_M, -1.0, adjoint(x.receivers[k]), d_V)
        algebra.symmetrize(d_M, 0.5)
        algebra.solve(d_S, work.impairment_factors[k], d_V)
        product(d_V, V, d_M)
        linalg.add(d_S, 1.0, d_V)
        product(dx.interference[k], d_S, adjoint(V))
        algebra.symmetrize(dx.interference[k], -0.5)
        linalg.add(d_S, 1.0, d_V)
        dx.noise[k] = linalg.trace(dx.interference[k])
