"""`W = (covariance + mu I)^-1 wanted` with the least `mu` that keeps the budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchia.kernels.simd import linalg, matrices
from torchia.kernels.simd.numbers import Array, epsilon, fma, kernel_function
from torchia.kernels.solvers.multiplier import (
    MAX_NEWTON_STEPS,
    first_order_margin,
    is_single_precision,
    newton_step,
)
from torchia.linalg.precision import ZERO_ENERGY

_MOST_CANCELLATION = 256  # in single precision; rates then stay within 1e-3 of double's
_SLOPE = 3  # it is remembered after the last three `mu`, the newest first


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
def solve(
    system: System, indices: Indices, streams: int, memory: np.ndarray, dynamic_range: float
) -> bool:
    """Leave `W` in `system.solved`, and return whether the precision was enough.

    Newton's method starts from the trend of the last three multipliers, which `memory` holds.
    """
    count, inverses = matrices.vectors(system.wanted, streams), indices.inverses
    wanted, W, damped = system.wanted[:, :count], system.solved[:, :count], system.damped[:, :count]
    trace, rows = 0.0, len(inverses)
    for i in range(rows):
        trace += matrices.column(system.covariance, i)[i].real
    least = trace / dynamic_range + ZERO_ENERGY
    # An excess below `margin` is mended to first order, and one below `negligible` by scaling.
    margin = first_order_margin(dynamic_range)
    negligible = max(5e-7 if is_single_precision(dynamic_range) else 1e-13, 16 * epsilon(W))
    trend, earlier = memory[0] / memory[1], memory[1] / memory[2]
    trend *= trend / earlier if abs(earlier - 1) < 0.01 else 1.0
    mu = max(memory[0] * min(max(trend, 0.5), 2.0), least)
    power, is_single = 0.0, epsilon(W) > 1e-10
    for _ in range(MAX_NEWTON_STEPS):
        cancellation = matrices.cholesky(system.covariance, mu, system.upper, inverses, 0, rows)
        if is_single and cancellation > _MOST_CANCELLATION:
            return False
        matrices.solve_lower(system.upper, inverses, wanted, indices.starts, W)
        matrices.solve_upper(system.upper, inverses, W)
        power = matrices.energy(W)
        if power < 1 and (mu <= least or power == 0):
            power = 1.0
            break
        if abs(power - 1) < negligible and memory[_SLOPE] > 0:
            mu = max(mu + newton_step(power, memory[_SLOPE]), least)
            break
        matrices.solve_lower(system.upper, inverses, W, indices.tops, damped)
        memory[_SLOPE] = matrices.energy(damped)
        mu, before = max(mu + newton_step(power, memory[_SLOPE]), least), mu
        if abs(power - 1) < margin:
            matrices.solve_upper(system.upper, inverses, damped)
            for i in range(W.shape[0]):
                for v in range(count):
                    W[i, v] = fma(before - mu, damped[i, v], W[i, v])
            power = max(matrices.energy(W), 1.0)
            break
    memory[0], memory[1], memory[2] = mu, memory[0], memory[1]
    if power != 1:
        linalg.assign(W, 1 / math.sqrt(power), W)
    return True
