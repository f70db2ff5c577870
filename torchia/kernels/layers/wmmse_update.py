"""`WMMSEPrecoder.update`: `receive_filters` and then `transmit_filters`, which have the symbols.

`BudgetedTransmitter` alone gives `U` and `M`, and no `signal`.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.receive_filters import mse_weight, receive_back, receive_filter
from torchia.kernels.layers.transmit_filters import transmit, transmit_back
from torchia.kernels.simd import linalg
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
    variances: Array = field(float, "K L")


class Outputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")
    multipliers: Array = field(float, "L", is_double=True, is_saved=True)


class Scratch(NamedTuple):
    members: Array = field(int, "K")
    ends: Array = field(int, "L")
    impairment_factors: Array = field(complex, "K r r")  # of `Q`
    mse_factors: Array = field(complex, "K d d")  # of `M`
    estimators: Array = field(complex, "K r d")  # `V`
    flipped: Array = field(complex, "d r")  # `U^H`
    roots: Array = field(complex, "K d d")  # `N^1/2`
    filters: Array = field(complex, "K r d")  # `U N^1/2`
    loadings: Array = field(float, "L")  # what the errors add to the diagonal of `B`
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
        mse_weight(M, work.mse_factors[k], V, x.signal[k], factor)
        receive_filter(x.receivers[k], V, work.mse_factors[k], work.flipped)
    transmit(x, y, work, call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    transmit_back(x, y, work, call, dx, dy)
    for k in range(x.links.shape[0] if call.has.signal else 0):
        U, V, factor = x.receivers[k], work.estimators[k], work.impairment_factors[k]
        d_Q = dx.interference[k]
        receive_back(dx.signal[k], d_Q, work.propagated[k], dx.mse_weights[k], U, V, factor)
        dx.noise[k] = linalg.trace(d_Q)
