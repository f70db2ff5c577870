"""What `torchia.algorithms.constrained_ascent` adds to the ascent, for one network."""

import math
from typing import Any

import numpy as np

from torchia.kernels.cpu.driver import Demands
from torchia.kernels.cpu.rate_model import Model, squared
from torchia.kernels.cpu.reception import nats
from torchia.kernels.simd.numbers import kernel_function, kernel_routine
from torchia.linalg.precision import ZERO_ENERGY
from torchia.surrogate import limits


@kernel_routine
def ratio_terms(
    demands: Demands, row: int, serving: np.ndarray, sent: np.ndarray, sinr: Any, dual: Any
) -> tuple[float, float, bool]:
    """The objective's numerator and denominator, and whether the least rates are met."""
    model, search, (users, d, nt) = dual[0], dual[3], sent.shape
    gained, consumed, is_met = demands.reward, demands.circuit[row, 0], True
    for k in range(users):
        rate = nats(sinr[k])
        gained += search.weights[k] * rate
        is_met &= rate >= search.min_rates[k] * (1 - limits.MOST_SHORTFALL)
        for t in range(nt):
            cost = model.parts * demands.costs[row, _budget(model, serving[k], t) - users]
            for s in range(d):
                consumed += cost * squared(sent[k, s, t])
    return gained, consumed, is_met


@kernel_function
def _budget(model: Model, l: int, antenna: int) -> int:
    """The place of its multiplier."""
    return model.owners[l, model.first_antenna + antenna]


@kernel_function
def log_ratio(terms: tuple[float, float, bool]) -> float:
    gained, consumed, is_met = terms
    penalty = 0.0 if is_met else limits.INFEASIBLE
    return math.log(gained + limits.TINY) - math.log(consumed) + penalty


@kernel_routine
def set_goal(
    costs: np.ndarray, terms: tuple[float, float, bool], received: Any, search: Any, guesses: bool
) -> float:
    """Set the floors, and if it `guesses`, the multipliers. Return `Goal.scale`."""
    (users, nr, d), y, scale = received.filters.shape, search.multipliers, terms[0] + ZERO_ENERGY
    noise, has_price = ZERO_ENERGY, False
    for g in range(len(costs)):
        search.floors[users + g] = scale / terms[1] * costs[g]
        has_price |= costs[g] > 0
    for k in range(users):
        least = search.min_rates[k]
        a = (least > 0) * scale / (users * max(nats(received.sinr[k]), least) + limits.TINY_RATE)
        search.floors[k], y[k] = search.weights[k], a if guesses else y[k]
        for i in range(nr):
            for s in range(d):
                noise += (a + search.weights[k]) * squared(received.filters[k, i, s])
    for i in range(users, len(y) if guesses else users):
        y[i] = (limits.COARSEST_ACCURACY * scale if has_price else noise) / len(costs)
    return scale
