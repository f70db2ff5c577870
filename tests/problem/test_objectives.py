"""A new objective is one short class, and the built-in ones have the conjugates that they claim."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import assert_close, channels, seeded

import torchia
from torchia.problem.objectives import MaxMinFairness, Objective, ProportionalFairness
from torchia.solvers.utility_maximizer import UtilityMaximizer


class AlphaFairness(Objective):
    """`(sum_k w_k r_k^(1 - alpha) / sum(w))^(1 / (1 - alpha))`, for `alpha` other than 1."""

    def __init__(self, alpha):
        self.alpha = alpha

    def value(self, rates, weights):
        mean = (weights * rates ** (1 - self.alpha)).sum(-1) / weights.sum(-1)
        return mean ** (1 / (1 - self.alpha))

    def cost(self, multipliers, weights):
        q = 1 - 1 / self.alpha
        return (weights ** (1 - q) * multipliers**q).sum(-1) ** (1 / q)


def scipy_optimum(H, power, alpha, weights, per_antenna):
    """The best of several runs of SLSQP, for users with one antenna and a transmitter each."""
    users, nt = H.shape[1], H.shape[-1]

    def beams(x):
        return (x[: users * nt] + 1j * x[users * nt :]).reshape(users, nt)

    def value(x):
        received = power * np.abs(np.einsum("klt,lt->kl", H[:, :, 0], beams(x))) ** 2
        signal = received.diagonal()
        rates = np.log2(1 + signal / (1 + received.sum(1) - signal)) + 1e-12
        return np.average(rates ** (1 - alpha), weights=weights) ** (1 / (1 - alpha))

    def spare(x):
        spent = np.abs(beams(x)) ** 2
        return 1 - (spent.ravel() if per_antenna else spent.sum(1))

    options = {"constraints": {"type": "ineq", "fun": spare}, "options": {"ftol": 1e-13}}
    starts = np.random.default_rng(0).normal(size=(4, 2 * users * nt)) / 4
    runs = [minimize(lambda x: -value(x), x, method="SLSQP", **options) for x in starts]
    return max(-run.fun for run in runs if spare(run.x).min() > -1e-8)


@pytest.mark.parametrize(
    ("alpha", "nt", "per_antenna"), [(2, 1, False), (0.5, 2, False), (2, 2, True), (5, 2, False)]
)
def test_alpha_fairness_reaches_scipy_s_optimum(alpha, nt, per_antenna):
    H, weights = channels(2, 3, 1, nt, alpha=0.5), [1.0, 2.0, 0.5]
    solver = UtilityMaximizer.of(AlphaFairness(alpha), history=True)
    solution = solver(H, 10.0, weights=weights, per_antenna=per_antenna)
    expected = [scipy_optimum(x.numpy(), 10.0, alpha, weights, per_antenna) for x in H]
    assert_close(solution.objective, expected, 1e-5)
    assert_close(solution.history[:, -1], solution.objective, 1e-9)


def test_a_new_objective_takes_the_torch_path_and_says_why():
    plan = UtilityMaximizer.of(AlphaFairness(2)).explain(channels(1))
    assert (plan.backend, plan.kernel) == ("torch", None)
    assert "AlphaFairness" in plan.reason
    with pytest.raises(ValueError, match="no kernel handles AlphaFairness"):
        UtilityMaximizer.of(AlphaFairness(2), backend="fused")(channels(1))


def test_a_new_objective_leaves_users_out_and_has_a_gradient():
    H, weights = channels(1, 4, 1, 1, alpha=0.3).requires_grad_(), [1.0, 0.0, 2.0, 1.0]
    solver, change = UtilityMaximizer.of(AlphaFairness(3), tolerance=1e-12), channels(1, 4, 1, 1)
    solution = solver(H, 10.0, weights=weights)
    assert solution.detach().rates[0, 1] == 0
    (gradient,) = torch.autograd.grad(solution.objective.sum(), H)
    ahead, behind = (solver(H.detach() + x * change, 10.0, weights=weights) for x in (1e-4, -1e-4))
    slope = (ahead.objective - behind.objective).sum() / 2e-4
    assert_close((gradient.conj() * change).real.sum(), slope, 1e-4)


def test_a_weight_of_0_under_a_root_is_the_same_as_no_user():
    class HarmonicMean(AlphaFairness):
        def cost(self, multipliers, weights):
            return (weights * multipliers).sqrt().sum(-1) ** 2

    solver, H = UtilityMaximizer.of(HarmonicMean(2)), channels(3, 3, 1, 1)
    expected = solver(H[:, ::2, ::2], 5.0, weights=[1, 2]).objective
    assert_close(solver(H, 5.0, weights=[1, 0, 2]).objective, expected, 1e-6)


@pytest.mark.slow
def test_a_new_objective_runs_on_cells_with_several_receive_antennas():
    drop = torchia.cellular_channels(1, 2, 2, 2, 4, generator=seeded())
    harmonic = AlphaFairness(2)
    found = UtilityMaximizer.of(harmonic)(**drop).objective
    other = torchia.ProportionalFairPrecoder()(**drop).rates
    assert found > harmonic.score(other, torch.ones_like(other))


@pytest.mark.parametrize("objective", [ProportionalFairness(), MaxMinFairness()])
def test_a_conjugate_has_the_derivatives_of_its_value(objective):
    a, weights = torch.rand(2, 4, generator=seeded(), dtype=torch.float64) + 0.1

    def value(multipliers):
        return objective.conjugate(multipliers, weights).value.sum()

    found = objective.conjugate(a, weights)
    assert_close(found.demands, -a * torch.func.grad(value)(a), 1e-12)
    assert_close(found.curvature, a[:, None] * torch.func.hessian(value)(a) * a, 1e-12)


def test_an_objective_without_its_own_cost_is_refused():
    class Mismatched(AlphaFairness):
        def value(self, rates, weights):
            return AlphaFairness(3).value(rates, weights)

    class Incomplete(Objective):
        value = Mismatched.value

    with pytest.raises(ValueError, match="Mismatched must have"):
        UtilityMaximizer.of(Mismatched(2))
    with pytest.raises(NotImplementedError, match="Incomplete must define cost"):
        UtilityMaximizer.of(Incomplete())


def test_a_new_objective_runs_in_inference_mode():
    solver, H = UtilityMaximizer.of(AlphaFairness(2), max_iterations=3), channels(2, 3, 1, 1)
    with torch.inference_mode():
        found = solver(H)
    assert_close(found.rates, solver(H).rates, 0)
