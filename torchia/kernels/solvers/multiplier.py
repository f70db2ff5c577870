"""The search for the `mu` at which `W = (A + mu I)^-1 T` has power 1, as far as kernels share it.

Each kernel factors `A + mu I` in its own way, and so has a loop of its own.
"""

from torchia.kernels.simd.numbers import Number, kernel_function, sqrt

MAX_NEWTON_STEPS = 40


@kernel_function
def newton_step(power: Number, slope: Number) -> Number:
    """The change of `mu`, for `power = |W|^2` and `slope = tr(W^H (A + mu I)^-1 W)`.

    It is Newton's step for `1 / |W| = 1`, since that is nearly linear in `mu`.
    """
    return power * (sqrt(power) - 1) / slope


@kernel_function
def first_order_margin(dynamic_range: float) -> float:
    """An error in the power whose square is near rounding, so that a linear correction will do."""
    return 7e-4 if is_single_precision(dynamic_range) else 9e-8


@kernel_function
def is_single_precision(dynamic_range: float) -> bool:
    """Whether the user's channels are, by their `torchia.linalg.precision.DYNAMIC_RANGE`."""
    return dynamic_range < 1e13
