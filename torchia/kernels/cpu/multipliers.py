"""Newton's method on the Lagrange multipliers of one network's rates and budgets.

This is `torchia.surrogate.multipliers` in compiled form. That module has the equations.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchia.kernels.cpu import rate_model
from torchia.kernels.cpu.curvature import curvature
from torchia.kernels.simd import matrices
from torchia.kernels.simd.arrays import is_set
from torchia.kernels.simd.matrices import column
from torchia.kernels.simd.numbers import Array, kernel_function, kernel_routine
from torchia.problem.objectives import (
    MaxMinFairness,
    ProportionalFairness,
    RatePerPower,
    WeightedSumRate,
)
from torchia.surrogate import limits

SUM, PROPORTIONAL, MAX_MIN, RATIO = range(4)  # compiled code cannot call an objective's methods
OBJECTIVES = {
    WeightedSumRate: SUM,
    ProportionalFairness: PROPORTIONAL,
    MaxMinFairness: MAX_MIN,
    RatePerPower: RATIO,
}


class Search(NamedTuple):
    """Each field has an entry per multiplier, `[K + G]`, unless it says otherwise."""

    multipliers: np.ndarray  # the best so far
    trial: np.ndarray  # those that the line search is trying
    change: np.ndarray  # Newton's step, relative to the multipliers
    weights: np.ndarray  # the users' weights, and 0 for a budget
    barriers: np.ndarray  # the weight of each log barrier; 0 for a fixed multiplier
    shares: np.ndarray  # for max-min, `w_k a_k / (w . a)`
    slacks: np.ndarray  # each multiplier times the slack of its constraint
    floors: np.ndarray  # with `Demands`, what the multipliers are the part above; or else zeros
    min_rates: np.ndarray  # with those too, in nats
    whole: np.ndarray  # the floors and the trial together
    ratios: np.ndarray  # the trial over that
    sizes: np.ndarray  # the scaling that gives the Hessian a unit diagonal
    inverses: np.ndarray  # of its Cholesky factor's diagonal
    curvature: np.ndarray  # [K + G, K + G]
    beamformers: np.ndarray  # [K, d, Nt]: those of `multipliers`


class System(NamedTuple):
    """The linear system of a Newton step, in the layout of `simd.matrices`."""

    hessian: Array
    upper: Array  # its Cholesky factor
    gradient: Array  # in the first lane
    solved: Array


def memory(
    zeros: Callable[..., Array], width: int, model: rate_model.Model
) -> tuple[Search, System]:
    count = len(model.terms)
    rows = rate_model.even(count)
    lists = [np.zeros(count) for _ in range(12)]
    rest = np.zeros(rows), np.zeros((count, count)), np.zeros_like(model.beamformers)
    columns = [-(-rows // width) | 1] * 2 + [1] * 2
    return Search._make([*lists, *rest]), System._make(zeros(complex, rows, n) for n in columns)


@kernel_function
def _evaluate(
    search: Search, terms: np.ndarray, users: int, objective: int, scale: float, accuracy: float
) -> tuple[float, float, float]:
    """At `search.trial`: the dual function, its rounding error, and `_Point.error`."""
    y, weights, count = search.trial, search.weights, len(terms)
    value, size, total, excess, gap = 0.0, 0.0, limits.TINY, 0.0, 0.0
    for k in range(users):
        total += weights[k] * y[k]
    for i in range(count):
        is_free = i >= users or (weights[i] > 0 and objective != SUM)
        is_weighted = i < users and objective == PROPORTIONAL
        barrier = (
            weights[i] if is_weighted else limits.BARRIER_SHARE * accuracy * scale / count * is_free
        )
        share = weights[i] * y[i] / total if objective == MAX_MIN else 0.0
        slack = (terms[i] - scale * share) * is_free
        search.barriers[i], search.shares[i], search.slacks[i] = barrier, share, slack
        search.ratios[i] = 1
        value, size = value + terms[i], size + abs(terms[i])
        if is_free:
            value -= barrier * math.log(y[i])
            excess = max(excess, -slack / (scale * share + barrier if i < users else y[i]))
            gap += abs(slack - barrier) / scale
    value -= scale * math.log(total) if objective == MAX_MIN else 0.0
    return value, limits.ROUNDING * size, max(excess, gap) if value == value else math.inf


@kernel_function
def _evaluate_above_floors(
    search: Search, terms: np.ndarray, users: int, scale: float, accuracy: float
) -> tuple[float, float, float]:
    """The same for `Demands`."""
    y, count = search.trial, len(terms)
    value, size, excess, gap = 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        least, constant = search.min_rates[i], search.floors[i] * (i >= users)
        is_free = i >= users or least > 0
        barrier = limits.BARRIER_SHARE * accuracy * scale / count * is_free
        search.ratios[i] = y[i] / (search.whole[i] + limits.TINY)
        slack = terms[i] * search.ratios[i] - y[i] * least
        search.barriers[i], search.shares[i], search.slacks[i] = barrier, 0.0, slack
        value += terms[i] - constant - y[i] * least
        size += abs(terms[i] - constant) + limits.FLOOR_ROUNDING * constant
        if is_free:
            value -= barrier * math.log(y[i])
            excess = max(excess, -slack / (y[i] * (least if i < users else 1.0)))
            gap += abs(slack - barrier) / scale
    error = max(excess * accuracy / limits.MOST_VIOLATION, gap)
    return value, limits.ROUNDING * size, error if value == value else math.inf


@kernel_routine
def _newton_step(model: rate_model.Model, search: Search, system: System, scale: float) -> None:
    """Set `search.change`, shortened so that no relative change is below -2."""
    count, half_hessian, sizes = len(search.trial), search.curvature, search.sizes
    for i in range(count):
        own = 2 * half_hessian[i, i] * search.ratios[i] ** 2 + scale * search.shares[i] ** 2
        own += max(search.slacks[i], search.barriers[i])
        sizes[i] = 1 / math.sqrt(own) if search.barriers[i] > 0 else 0.0
        column(system.gradient, 0)[i] = sizes[i] * (search.barriers[i] - search.slacks[i])
    for i in range(system.hessian.shape[0]):
        if is_set(model.loops.interrupted):
            return
        for j in range(i + 1, count):
            entry = (half_hessian[i, j] + half_hessian[j, i]) * search.ratios[i] * search.ratios[j]
            entry += scale * search.shares[i] * search.shares[j]
            column(system.hessian, j)[i] = sizes[i] * entry * sizes[j]
        column(system.hessian, i)[i] = 1
    rate_model.factored(
        model.loops, system.hessian, limits.HESSIAN_LOADING, system.upper, search.inverses
    )
    if is_set(model.loops.interrupted):
        return
    rate_model.whitened(model.loops, system.upper, search.inverses, system.gradient, system.solved)
    matrices.solve_upper(system.upper, search.inverses, system.solved)
    shortening = 1.0
    for i in range(count):
        change = sizes[i] * column(system.solved, 0)[i].real
        search.change[i] = change if abs(change) < math.inf else 0.0
        shortening = max(shortening, -search.change[i] / 2)
    for i in range(count):
        search.change[i] /= shortening


@kernel_routine
def refine(views: Any, objective: int, scale: float, accuracy: float, steps: int) -> bool:
    """Improve the search's `multipliers` and `beamformers`. Return whether they are so accurate."""
    model, large, corrections, search, system = views
    y, reached, length = search.multipliers, math.inf, 0.0
    for i in range(len(y)):
        search.whole[i] = search.floors[i] + y[i]
    rate_model.regularize(model, search.whole)
    for _ in range(steps):
        for i in range(len(y)):
            factor = max(1 + length * search.change[i], limits.LEAST_FACTOR)
            search.trial[i] = y[i] * min(factor, limits.MOST_FACTOR)
            search.whole[i] = search.floors[i] + search.trial[i]
        cost = rate_model.maximize(model, large, corrections, search.whole)
        if is_set(model.loops.interrupted):
            break
        terms, users = model.terms, len(model.offsets)
        if objective == RATIO:
            value, rounding, error = _evaluate_above_floors(search, terms, users, scale, accuracy)
        else:
            value, rounding, error = _evaluate(search, terms, users, objective, scale, accuracy)
        value -= cost
        if not (value <= reached + rounding or error < accuracy):
            length *= limits.BACKTRACKING
            if length < limits.SHORTEST_STEP:
                break
            continue
        reached, length = value, 1.0
        for i in range(len(y)):
            y[i] = search.trial[i]
        copy(model.beamformers, search.beamformers)
        if error < accuracy:
            return True
        if objective == RATIO and value < -limits.INFEASIBLE_DUAL * scale:
            y[-1] = 0  # which asks the next search to start afresh
            break
        curvature(model, large, corrections[1].roots, system.hessian, search.curvature)
        _newton_step(model, search, system, scale)
    return False


@kernel_function
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.size):
        target.flat[i] = source.flat[i]
