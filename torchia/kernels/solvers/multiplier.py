"""The search for the least `mu` at which `W = (A + mu I)^-1 T` has at most power 1."""

from collections.abc import Callable
from typing import Any

from torchia.kernels.simd.numbers import (
    Array,
    Number,
    any_lane,
    kernel_function,
    named,
    sqrt,
    where,
)

_MAX_NEWTON_STEPS = 60


def search_with(solve: Callable[[Any, Number], tuple[Number, Number]]) -> Callable[..., Any]:
    """The search, for a kernel's own way of factoring `A + mu I`.

    `solve(system, mu)` finds `W`. It returns the power `|W|^2` and the slope
    `tr(W^H (A + mu I)^-1 W)`, or a slope of 0 to leave `mu` as it is.
    """

    def search(system: Any, mu: Number, least: Number, margin: float) -> tuple[Number, ...]:
        """From a first guess `mu`, until the power is within `margin` of 1 or `mu` is the `least`.

        Returns the last `mu` that was solved for, the next guess, and the power.
        """
        guess, power, unsettled = mu, mu, mu > 0
        for _ in range(_MAX_NEWTON_STEPS):
            mu = where(unsettled, guess, mu)
            power, slope = solve(system, mu)
            # Newton's step for `1 / |W| = 1`, since that is concave and nearly linear in `mu`.
            guess = where(slope > 0, mu + power * (sqrt(power) - 1) / slope, mu)
            guess = where(guess > least, guess, least)
            unsettled &= (power > 1 + margin) | ((power < 1 - margin) & (guess < mu))
            if not any_lane(unsettled):
                break
        return mu, guess, power

    return kernel_function(named(search, solve.__module__))


@kernel_function
def last_change(mu: Number, least: Number, power: Number, slope: Number) -> Number:
    """Of `mu`, for a last, linearised step on `W`. It leaves the square of the power's error."""
    binds = (mu > least) | (power > 1)
    change = where(binds & (slope > 0), 0.5 * (power - 1) / slope, 0)
    return where(mu + change < least, least - mu, change)


@kernel_function
def following_trend(last_two: Array, least: Number) -> Number:
    """A first guess from the last two multipliers, newest first. The newest becomes the older."""
    last, trend = last_two[0], last_two[0] / last_two[1]
    mu, last_two[1] = where((trend > 0.5) & (trend < 2), last * trend, last), last
    return where(mu > least, mu, least)


@kernel_function
def first_order_margin(dynamic_range: float) -> float:
    """An error in the power whose square is near rounding, so that a linear correction will do."""
    return 7e-4 if is_single_precision(dynamic_range) else 9e-8


@kernel_function
def is_single_precision(dynamic_range: float) -> bool:
    """Whether the user's channels are, by their `torchia.linalg.precision.DYNAMIC_RANGE`."""
    return dynamic_range < 1e13
