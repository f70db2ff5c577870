"""Global optima by CVXPY, for one network of NumPy channels at unit budgets and unit noise."""

import cvxpy as cp
import numpy as np


def max_min_rate(H: np.ndarray, mask: np.ndarray, per_antenna: bool, gap: float = 1e-5) -> float:
    """Bisection over second-order cone programs, for single-antenna users `H` `[rx, tx, 1, Nt]`."""
    users, sites, _, nt = H.shape
    rows, root = H.reshape(users, -1), cp.Parameter(nonneg=True)
    W, amplitude = cp.Variable((sites * nt, users), complex=True), cp.Variable()
    heard, size = rows @ W, 1 if per_antenna else nt
    rules = [cp.multiply(~mask.repeat(nt, 1).T, W) == 0] if not mask.all() else []
    rules += [cp.norm(W[i : i + size], "fro") <= amplitude for i in range(0, sites * nt, size)]
    for k in range(users):
        unwanted = cp.hstack([*(heard[k, j] for j in range(users) if j != k), 1])
        rules.append(root * cp.norm(unwanted) <= cp.real(heard[k, k]))
    problem = cp.Problem(cp.Minimize(amplitude), rules)
    low, high = 0.0, np.log2(1 + np.abs(rows).sum(1).min() ** 2)
    while high - low > gap * high:
        middle = (low + high) / 2
        root.value = np.sqrt(2**middle - 1)
        try:
            is_feasible = problem.solve(cp.CLARABEL) <= 1
        except cp.SolverError:
            is_feasible = False
        low, high = (middle, high) if is_feasible else (low, middle)
    return low


def min_power(H: np.ndarray, mask: np.ndarray, per_antenna: bool, rate: float) -> float:
    """The least total power by one second-order cone program, or infinity if there is none."""
    users, sites, _, nt = H.shape
    W = cp.Variable((sites * nt, users), complex=True)
    heard, size = H.reshape(users, -1) @ W, 1 if per_antenna else nt
    rules = [cp.multiply(~mask.repeat(nt, 1).T, W) == 0] if not mask.all() else []
    rules += [cp.norm(W[i : i + size], "fro") <= 1 for i in range(0, sites * nt, size)]
    for k in range(users):
        unwanted = cp.hstack([*(heard[k, j] for j in range(users) if j != k), 1])
        rules.append(np.sqrt(2**rate - 1) * cp.norm(unwanted) <= cp.real(heard[k, k]))
    try:
        return cp.Problem(cp.Minimize(cp.norm(W, "fro")), rules).solve(cp.CLARABEL) ** 2
    except cp.SolverError:  # which is how it ends on some infeasible networks
        return np.inf
