"""`W_i = (A_i + mu I)^-1 T_i` for `N` systems, with the least `mu` at which `sum |W_i|^2 <= 1`."""

import math
from typing import Any, NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import product, real_inner
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function, sqrt, where
from torchia.kernels.solvers.multiplier import first_order_margin, last_change, search_with
from torchia.linalg.precision import ZERO_ENERGY


class Inputs(NamedTuple):
    matrices: Array = field(complex, "N t t", is_definite=True)
    targets: Array = field(complex, "N t d")
    guess: Array = field(complex, "N t d")  # of `W`; it only shortens the search


class Outputs(NamedTuple):
    solutions: Array = field(complex, "N t d")
    multiplier: Array = field(float, is_double=True, is_saved=True)


class Scratch(NamedTuple):
    factors: Array = field(complex, "N t t")  # `L`, with `L L^H = A + mu I`
    derivatives: Array = field(complex, "N t d")  # `-L^H dW / dmu`, and in the end `-dW / dmu`
    residual: Array = field(complex, "t d")
    slope: Array = field(float)  # `-(d power / d mu) / 2`
    least: Array = field(float)  # the smallest `mu` that rounding does not lose


@kernel_function
def _solve(system: Any, mu: Number) -> tuple[Number, Number]:
    """Solve for `W` at this `mu`. Return its power and the slope."""
    x, y, work = system
    power = slope = 0.0
    for i in range(x.targets.shape[0]):
        L, W, D = work.factors[i], y.solutions[i], work.derivatives[i]
        algebra.cholesky(L, x.matrices[i], mu)
        algebra.solve(W, L, x.targets[i])
        linalg.assign(D, 1.0, W)
        algebra.whiten(D, L)
        power, slope = power + linalg.total_energy(W), slope + linalg.total_energy(D)
    work.slope[0] = slope
    return power, slope


_search = search_with(_solve)


@kernel_function
def _first_guess(x: Inputs, work: Scratch, call: Call) -> tuple[Number, Number]:
    """`Re tr W^H (T - A W)`, which is `mu` if the guess is right; and a lower bound."""
    largest = size = guess = 0.0
    for i in range(x.targets.shape[0]):
        trace = linalg.trace(x.matrices[i])
        largest = where(trace > largest, trace, largest)
        size += linalg.total_energy(x.targets[i])
        product(work.residual, x.matrices[i], x.guess[i])
        linalg.add(work.residual, -1.0, x.targets[i])
        guess -= real_inner(x.guess[i], work.residual)
    least = work.least[0] = fma(largest, 1 / call.dynamic_range, ZERO_ENERGY)
    lowest = where(sqrt(size) - largest > least, sqrt(size) - largest, least)
    return where(guess > lowest, guess, lowest), lowest


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    count, (guess, lowest) = x.targets.shape[0], _first_guess(x, work, call)
    mu = y.multiplier[0] if call.is_backward else guess
    margin = math.inf if call.is_backward else first_order_margin(call.dynamic_range)
    mu, _, power = _search((x, y, work), mu, lowest, margin)
    for i in range(count):
        algebra.back_substitute(work.derivatives[i], work.factors[i])
    if call.is_backward:
        return
    change, corrected = last_change(mu, work.least[0], power, work.slope[0]), 0.0
    y.multiplier[0] = mu + change
    for i in range(count):
        linalg.add(y.solutions[i], -change, work.derivatives[i])
        corrected += linalg.total_energy(y.solutions[i])
    for i in range(count):
        linalg.assign(y.solutions[i], where(corrected > 1, 1 / sqrt(corrected), 1), y.solutions[i])


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    count, slope, overlap = x.targets.shape[0], work.slope[0], 0.0
    for i in range(count):
        overlap += real_inner(work.derivatives[i], dy.solutions[i])
    # Where the budget binds, `mu` moves so that the power stays constant.
    shift = where((y.multiplier[0] > work.least[0]) & (slope > 0), -overlap / slope, 0)
    for i in range(count):
        algebra.solve(dx.targets[i], work.factors[i], dy.solutions[i])
        linalg.add(dx.targets[i], shift, work.derivatives[i])
        product(dx.matrices[i], dx.targets[i], adjoint(y.solutions[i]))
        algebra.symmetrize(dx.matrices[i], -0.5)
        linalg.clear(dx.guess[i])
