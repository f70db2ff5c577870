"""Elementary functions on lanes, from multiply-adds. Single precision takes shorter series."""

import math

from torchia.kernels.simd.linalg import is_single, log2_1p
from torchia.kernels.simd.numbers import Number, fma, kernel_function, power_of_two, where

_LN2 = math.log(2)
# `ln 2` in two parts, such that whole multiples of the first are exact in either precision.
_LN2_HEAD, _LN2_TAIL = 0.693145751953125, 1.4286068203094173e-06
_TERMS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))  # Taylor series of `exp`
_PADE = tuple(math.comb(6, n) / math.perm(12, n) for n in range(7))  # its [6/6] Pade approximant
_SHORT_PADE = tuple(math.comb(3, n) / math.perm(6, n) for n in range(4))  # and its [3/3] one
_SATURATED = 20.0  # beyond it `tanh` rounds to 1


@kernel_function
def _octaves(x: Number) -> Number:
    """The whole number that is nearest to `x / ln 2`."""
    rounder = 1.5 * 2.0**23 if is_single(x) else 1.5 * 2.0**52  # a sum with it has no fraction
    return fma(x, 1 / _LN2, rounder) - rounder


@kernel_function
def exp(x: Number) -> Number:
    """`exp(x) = 2^power exp(rest)`, with `|rest| <= ln(2) / 2`. The result must not overflow."""
    power, skipped = _octaves(x), 6 if is_single(x) else 0
    rest = fma(power, -_LN2_TAIL, fma(power, -_LN2_HEAD, x))
    square, odd, even = rest * rest, _TERMS[skipped], _TERMS[skipped + 1]
    for n in range(skipped + 2, len(_TERMS), 2):  # two chains hide each other's latency
        odd, even = fma(odd, square, _TERMS[n]), fma(even, square, _TERMS[n + 1])
    lowest = -40.0 if is_single(x) else -200.0  # a 0 below it keeps products clear of denormals
    return where(x < lowest, 0, fma(odd, rest, even) * power_of_two(power))


@kernel_function
def tanh(x: Number) -> Number:
    """`(e^2x - 1) / (e^2x + 1)` to absolute rounding error, with Pade's `exp`: one division."""
    twice = where(x > _SATURATED, 2 * _SATURATED, where(x < -_SATURATED, -2 * _SATURATED, 2 * x))
    power = _octaves(twice)
    rest = fma(power, -_LN2, twice)
    square = rest * rest
    if is_single(x):
        even, odd = fma(square, _SHORT_PADE[2], 1.0), fma(square, _SHORT_PADE[3], _SHORT_PADE[1])
    else:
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
