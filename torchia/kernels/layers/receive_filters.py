"""One user's receive filter `U` and MSE weight `M`, as WMMSE's transmit updates need them.

With `Q = interference + noise I` and `V = Q^-1 S`, they are `M = I + S^H V` and `U = V M^-1`. The
user's weight `w` makes `N = w M`.
"""

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product, real_inner
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, Number, kernel_function, sqrt, where


@kernel_function
def mse_weight(M: Array, mse_factor: Array, V: Array, S: Array, impairment_factor: Array) -> None:
    """`M` with its Cholesky factor, and `V`, from the Cholesky factor of `Q`."""
    linalg.assign(V, 1.0, S)
    algebra.whiten(V, impairment_factor)
    product(M, adjoint(V), V)
    one = impairment_factor[0, 0].real * 0 + 1
    algebra.cholesky(mse_factor, M, one)
    algebra.add_to_diagonal(M, one)
    algebra.back_substitute(V, impairment_factor)


@kernel_function
def receive_filter(U: Array, V: Array, mse_factor: Array, flipped: Array) -> None:
    """`flipped` is scratch for `U^H`."""
    algebra.solve(flipped, mse_factor, adjoint(V))
    linalg.assign(U, 1.0, adjoint(flipped))


@kernel_function
def weighted_root(root: Array, mse_factor: Array, weight: Number) -> None:
    """The lower triangular `N^1/2`."""
    amplitude = sqrt(weight)
    for i in range(root.shape[0]):
        for j in range(root.shape[0]):
            root[i, j] = mse_factor[i, j] * amplitude if j <= i else 0.0


@kernel_function
def weighting_back(
    d_M: Array, d_V: Array, overlap: Array, U: Array, M: Array, weight: Number
) -> Number:
    """The backward pass of `U N U^H` and of the target `T = H^H U N`. Return the gradient of `w`.

    `overlap` is `d_T^H H^H U`. `d_V` comes as the gradient of `U` times `N^-1`, and leaves as that
    times `M^-1`.
    """
    product(d_M, adjoint(U), d_V)
    linalg.add(d_M, 1.0, overlap)
    algebra.symmetrize(d_M, 0.25)
    d_weight = where(weight > 0, real_inner(d_M, M), 0)
    linalg.assign(d_M, weight, d_M)
    linalg.assign(d_V, weight, d_V)
    return d_weight


@kernel_function
def receive_back(
    d_S: Array, d_Q: Array, d_V: Array, d_M: Array, U: Array, V: Array, impairment_factor: Array
) -> None:
    """From the `d_V` and `d_M` that `weighting_back` has left, which it overwrites."""
    add_product(d_M, -1.0, adjoint(U), d_V)
    algebra.symmetrize(d_M, 0.5)
    algebra.solve(d_S, impairment_factor, d_V)
    product(d_V, V, d_M)
    linalg.add(d_S, 1.0, d_V)
    product(d_Q, d_S, adjoint(V))
    algebra.symmetrize(d_Q, -0.5)
    linalg.add(d_S, 1.0, d_V)
