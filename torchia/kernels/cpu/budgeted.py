"""`W = (covariance + mu I)^-1 wanted` with the least `mu` that keeps the budget."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchia.kernels.simd import linalg, matrices
from torchia.kernels.simd.numbers import Array, epsilon, fma, kernel_function
from torchia.kernels.solvers.multiplier import first_order_margin, is_single_precision, search_with
from torchia.linalg.precision import ZERO_ENERGY

_MOST_CANCELLATION = 256  # in single precision; rates then stay within 1e-3 of double's
_SLOPE = 3  # its place in a transmitter's `memory`, after the last three `mu`, the newest first
_ILL_CONDITIONED = -1.0  # in place of the power, if single precision is not enough


class System(NamedTuple):
    covariance: Array  # [Nt, Nt], upper triangle
    upper: Array  # its Cholesky factor
    wanted: Array  # [Nt, streams], like the rest
    solved: Array
    damped: Array


class Indices(NamedTuple):
    starts: np.ndarray  # of `wanted`, as `matrices.solve_lower` takes them
    tops: np.ndarray  # zeros in their place
    stops: np.ndarray  # [Nt], for the caller's `matrices.gram`
    inverses: np.ndarray  # [Nt]


def memory(
    zeros: Callable[..., Array], width: int, rows: int, streams: int
) -> tuple[System, Indices]:
    antennas, slots = -(-rows // width) | 1, -(-(streams + 1) // width) | 1
    system = System(*(zeros(complex, rows, count) for count in [antennas] * 2 + [slots] * 3))
    counts = [np.zeros(size, np.intp) for size in (slots, slots, rows)]
    return system, Indices._make([*counts, np.zeros(rows)])


@kernel_function
def _solve(context: Any, mu: float) -> tuple[float, float]:
    """Solve for `W`. Unless the slope can do without it, leave `U^-H W` in `system.damped`."""
    system, indices, count, memory, least, negligible = context
    W, damped, inverses = system.solved[:, :count], system.damped[:, :count], indices.inverses
    lost = matrices.cholesky(system.covariance, mu, system.upper, inverses, 0, len(inverses))
    if linalg.is_single(W) and lost > _MOST_CANCELLATION:
        return _ILL_CONDITIONED, 0.0
    matrices.solve_lower(system.upper, inverses, system.wanted[:, :count], indices.starts, W)
    matrices.solve_upper(system.upper, inverses, W)
    power = float(matrices.energy(W))
    if power < 1 and (mu <= least or power == 0):
        return power, 0.0
    if abs(power - 1) >= negligible:  # or else the last slope is good enough
        matrices.solve_lower(system.upper, inverses, W, indices.tops, damped)
        memory[_SLOPE] = matrices.energy(damped)
    return power, memory[_SLOPE]


_search = search_with(_solve)


@kernel_function
def solve(
    system: System, indices: Indices, streams: int, memory: np.ndarray, dynamic_range: float
) -> bool:
    """Leave `W` in `system.solved`, and return whether the precision was enough.

    Newton's method starts from the trend of the last three multipliers, which `memory` holds.
    """
    count, trace = matrices.vectors(system.wanted, streams), 0.0
    W, damped = system.solved[:, :count], system.damped[:, :count]
    for i in range(len(indices.inverses)):
        trace += matrices.column(system.covariance, i)[i].real
    least = trace / dynamic_range + ZERO_ENERGY
    # An excess below `margin` is mended to first order, and one below `negligible` by scaling.
    margin = first_order_margin(dynamic_range)
    negligible = max(5e-7 if is_single_precision(dynamic_range) else 1e-13, 16 * epsilon(W))
    trend, earlier = memory[0] / memory[1], memory[1] / memory[2]
    trend *= trend / earlier if abs(earlier - 1) < 0.01 else 1.0
    mu = max(memory[0] * min(max(trend, 0.5), 2.0), least)
    context = system, indices, count, memory, least, negligible
    mu, guess, power = _search(context, mu, least, margin)
    if power == _ILL_CONDITIONED:
        return False
    if guess != mu and negligible <= abs(power - 1) < margin:
        matrices.solve_upper(system.upper, indices.inverses, damped)
        for i in range(W.shape[0]):
            for v in range(count):
                W[i, v] = fma(mu - guess, damped[i, v], W[i, v])
        power = max(matrices.energy(W), 1.0)
    memory[0], memory[1], memory[2] = guess, memory[0], memory[1]
    if power != 1 and power > 1 - negligible:
        linalg.assign(W, 1 / math.sqrt(power), W)
    return True
