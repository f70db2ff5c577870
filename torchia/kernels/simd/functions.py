"""Elementary functions on lanes of doubles, from multiply-adds."""

import math

from torchia.kernels.simd.linalg import log2_1p
from torchia.kernels.simd.numbers import Number, fma, kernel_function, power_of_two, where

_LN2 = math.log(2)
# `ln 2` in two parts, such that whole multiples of the first are exact.
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # adding it rounds a double to a whole number
_LOWEST = -200.0  # below it the result is 0, which keeps products clear of denormals
_TERMS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))  # Taylor series of `exp`
_PADE = tuple(math.comb(6, n) / math.perm(12, n) for n in range(7))  # its [6/6] Pade approximant
_SATURATED = 20.0  # beyond it `tanh` rounds to 1


@kernel_function
def exp(x: Number) -> Number:
    """`exp(x) = 2^power exp(rest)`, with `|rest| <= ln(2) / 2`. For `x` below 700."""
    power = fma(x, 1 / _LN2, _ROUNDER) - _ROUNDER
    rest = fma(power, -_LN2_TAIL, fma(power, -_LN2_HEAD, x))
    square, odd, even = rest * rest, _TERMS[0], _TERMS[1]
    for n in range(2, len(_TERMS), 2):  # two chains hide each other's latency
        odd, even = fma(odd, square, _TERMS[n]), fma(even, square, _TERMS[n + 1])
    return where(x < _LOWEST, 0, fma(odd, rest, even) * power_of_two(power))


@kernel_function
def tanh(x: Number) -> Number:
    """`(e^2x - 1) / (e^2x + 1)` to absolute rounding error, with Pade's `exp`: one division."""
    twice = where(x > _SATURATED, 2 * _SATURATED, where(x < -_SATURATED, -2 * _SATURATED, 2 * x))
    power = fma(twice, 1 / _LN2, _ROUNDER) - _ROUNDER
    rest = fma(power, -_LN2, twice)
    square = rest * rest
    even = fma(fma(fma(square, _PADE[6], _PADE[4]), square, _PADE[2]), square, _PADE[0])
    odd = fma(fma(square, _PADE[5], _PADE[3]), square, _PADE[1])
    above, below = fma(odd, rest, even) * power_of_two(power), fma(odd, -rest, even)
    return (above - below) / (above + below)


@kernel_function
def log1p(x: Number) -> Number:
    """For `x >= 0`."""
    return log2_1p(x) * _LN2


@kernel_function
def log(x: Number) -> Number:
    size = log1p(where(x < 1, (1 - x) / x, x - 1))
    return where(x < 1, -size, size)
