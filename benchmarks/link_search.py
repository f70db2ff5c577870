"""Searches over which single-antenna pairs are on, in NumPy, for unit budgets and unit noise.

`gains` `[K, K]` are power gains, and the objective is `sum rate / (circuit + cost * total power)`.
"""

import itertools

import numpy as np
from scipy.optimize import minimize


def choices(pairs: int) -> np.ndarray:
    return np.array(list(itertools.product((0.0, 1.0), repeat=pairs))[1:])


def ratio(gains: np.ndarray, powers: np.ndarray, circuit: float, cost: float) -> np.ndarray:
    received = 1 + powers @ gains.T
    rates = np.log2(received / (received - gains.diagonal() * powers))
    return rates.sum(-1) / (circuit + cost * powers.sum(-1))


def best_of_all_choices(gains: np.ndarray, circuit: float, cost: float) -> float:
    """For every choice, WMMSE with Dinkelbach's price of power."""
    powers, own = 0.1 * choices(len(gains)), gains.diagonal()
    for _ in range(1000):
        received, price = 1 + powers @ gains.T, cost * ratio(gains, powers, circuit, cost)
        filters, weights = np.sqrt(own * powers) / received, received / (received - own * powers)
        curvature = (weights * filters**2) @ gains + np.log(2) * price[:, None]
        powers = np.minimum(weights * filters * np.sqrt(own) / curvature, 1) ** 2
    return ratio(gains, powers, circuit, cost).max()


def best_with_least_rate(gains: np.ndarray, circuit: float, cost: float, rate: float) -> float:
    """SLSQP, from every choice of up to 3 links that get more than the least `rate`; or 0."""
    own, target = np.diag(gains.diagonal()), 2**rate - 1
    system = own / target - (gains - own)
    least = np.linalg.solve(system, np.ones(len(gains)))
    if not ((least > 0) & (least <= 1)).all():
        return 0.0
    # Every surplus >= 0 meets the rates, so only the budgets remain as constraints.
    spread = np.linalg.inv(system)
    spread = spread / (spread / (1 - least)[:, None]).max(0)
    budgets = {"type": "ineq", "fun": lambda x: 1 - least - spread @ x, "jac": lambda x: -spread}
    best = 0.0
    for on in (x for x in choices(len(gains)) if x.sum() <= 3):
        found = minimize(
            lambda x: -ratio(gains, least + spread @ x, circuit, cost),
            0.1 * on,
            method="SLSQP",
            bounds=[(0, 1)] * len(gains),
            constraints=budgets,
        )
        best = max(best, -found.fun) if found.success else best
    return best
