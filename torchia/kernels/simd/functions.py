"""Elementary functions on lanes of doubles, from multiply-adds."""

import math

from torchia.kernels.simd.linalg import log2_1p
from torchia.kernels.simd.numbers import Number, fma, kernel_function, power_of_two, where

_LN2 = math.log(2)
_LN2_HEAD, _LN2_TAIL = (
    0.6931471803691238,
    1.9082149292705877e-10,
)  # multiples of the first are exact
_ROUNDER = 1.5 * 2**52  # adding it drops the fraction
_LOWEST = -200.0  # below it the result is 0, which keeps products clear of denormals
_TERMS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_PADE = tuple(math.comb(6, n) / math.perm(12, n) for n in range(7))
_FLAT = 20.0  # beyond it `tanh` rounds to 1


@kernel_function
def exp(x: Number) -> Number:
    """For `x` below 700."""
    octave = fma(x, 1 / _LN2, _ROUNDER) - _ROUNDER
    rest = fma(octave, -_LN2_TAIL, fma(octave, -_LN2_HEAD, x))
    square, odd, even = rest * rest, _TERMS[0], _TERMS[1]
    for n in range(2, len(_TERMS), 2):  # two chains hide each other's latency
        odd, even = fma(odd, square, _TERMS[n]), fma(even, square, _TERMS[n + 1])
    return where(x < _LOWEST, 0, fma(odd, rest, even) * power_of_two(octave))


@kernel_function
def tanh(x: Number) -> Number:
    """To an absolute error of rounding. Pade's quotient for `exp` shares its one division."""
    twice = where(x > _FLAT, 2 * _FLAT, where(x < -_FLAT, -2 * _FLAT, 2 * x))
    octave = fma(twice, 1 / _LN2, _ROUNDER) - _ROUNDER
    rest = fma(octave, -_LN2, twice)
    square = rest * rest
    even = fma(fma(fma(square, _PADE[6], _PADE[4]), square, _PADE[2]), square, _PADE[0])
    odd = fma(fma(square, _PADE[5], _PADE[3]), square, _PADE[1])
    above, below = fma(odd, rest, even) * power_of_two(octave), fma(odd, -rest, even)
    return (above - below) / (above + below)


@kernel_function
def log1p(x: Number) -> Number:
    """For `x >= 0`."""
    return log2_1p(x) * _LN2


@kernel_function
def log(x: Number) -> Number:
    size = log1p(where(x < 1, (1 - x) / x, x - 1))
    return where(x < 1, -size, size)
