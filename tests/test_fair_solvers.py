"""Max-min and proportional fairness, against certified optima and independent solvers."""

import numpy as np
import numpy_reference
import pytest
import scipy.optimize
import torch
from support import DATA, FAIR, assert_close, channels, quick_and_slow, seeded

import torchia
from torchia import MaxMinPrecoder, ProportionalFairPrecoder
from torchia.solvers.registry import NAMES, build

STORED = np.load(DATA / "optima.npz")
CASES = {
    "max_min_cells": {"serving": [0, 0, 1, 1, 2, 2]},
    "max_min_joint": {"serving": np.ones((4, 4), bool)},
    "max_min_per_antenna": {"serving": [0] * 4, "per_antenna": True},
    "proportional_pairs": {},
}
SCORES = {
    "max_min": lambda rates: rates.amin(-1),
    "proportional_fair": lambda rates: rates.log().mean(-1).exp(),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("backend", quick_and_slow(["fused"], "torch"))
def test_every_certified_optimum_is_reached(case, backend, dtype):
    name = "max_min" if case.startswith("max_min") else "proportional_fair"
    H = torch.tensor(STORED[f"{case}_H"]).to(dtype)
    solution = build(name, backend=backend, history=True)(H, **CASES[case])
    assert_close(solution.objective, STORED[f"{case}_optimum"], 0, 1e-4)
    assert_close(solution.objective, SCORES[name](solution.rates), 0, 1e-5)
    assert_close(solution.history[:, -1], solution.objective, 0, 1e-5)
    assert solution.history.diff().min() >= -1e-6
    assert solution.converged.all()


def with_path_loss(*size, **model):
    H = channels(6, *size, seed=3, **model)
    return H * 10 ** (2 * torch.rand(*H.shape[:3], 1, 1, generator=seeded()).double())


@pytest.mark.parametrize("weights", [[1] * 12, np.linspace(0.3, 4, 12)], ids=["equal", "weighted"])
def test_max_min_power_control_matches_bisection_on_its_linear_system(weights):
    H = with_path_loss(12, 1, 1, alpha=0.05)
    solution = MaxMinPrecoder(history=True)(H, weights=weights)

    def excess(level, gains):
        needed = (2 ** (level * np.array(weights)) - 1) / gains.diagonal()
        cross = gains - np.diag(gains.diagonal())
        powers = np.linalg.solve(np.eye(12) - needed[:, None] * cross, needed)
        return powers.max() - 1 if powers.min() > 0 else 1

    gains = H[..., 0, 0].abs().square().numpy()
    expected = [scipy.optimize.bisect(excess, 1e-9, 10, (x,)) for x in gains]
    assert_close(solution.objective, expected, 0, 1e-4)
    assert_close(solution.history[:, -1], solution.objective, 0, 1e-9)


@pytest.mark.parametrize("users", [5, 12])
def test_max_min_in_one_cell_matches_the_dual_uplink(users):
    H = with_path_loss(users, 1, 8, serving=[0] * users)
    expected = []
    for rows in H[:, :, 0, 0].numpy():
        powers = np.ones(users) / users
        for _ in range(2000):
            inverse = np.linalg.inv(np.eye(8) + rows.conj().T * powers @ rows)
            share = powers * np.einsum("kt,ts,ks->k", rows, inverse, rows.conj()).real
            powers = powers * (1 - share) / share
            powers /= powers.sum()
        expected.append(-np.log2(1 - share.mean()))
    assert_close(MaxMinPrecoder()(H, serving=[0] * users).objective, expected, 0, 1e-4)


def test_weighted_proportional_fairness_matches_a_search_over_log_powers():
    H, weights = with_path_loss(7, 1, 1, alpha=0.3), np.arange(1.0, 8)
    solution = ProportionalFairPrecoder(history=True)(H, weights=weights)

    def loss(logs, link):
        rates = numpy_reference.rates(link, np.exp(logs / 2).reshape(7, 1, 1))
        return -weights @ np.log(rates) / weights.sum()

    bounds = [(-20, 0)] * 7
    found = [scipy.optimize.minimize(loss, np.zeros(7), (x,), bounds=bounds) for x in H.numpy()]
    assert_close(solution.objective, [np.exp(-x.fun) for x in found], 0, 1e-4)
    assert_close(solution.history[:, -1], solution.objective, 0, 1e-9)


@pytest.mark.parametrize("name", FAIR)
def test_isolated_links_with_several_antennas_reach_capacity(name):
    H = channels(3, 3, 3, 4, alpha=0.0)
    capacities = [[numpy_reference.capacity(x[k, k], 10.0) for k in range(3)] for x in H.numpy()]
    assert_close(build(name)(H, 10.0).objective, SCORES[name](torch.tensor(capacities)), 0, 1e-5)


@pytest.mark.filterwarnings("ignore:.*infeasible")
@pytest.mark.parametrize(
    "size",
    quick_and_slow(
        [(3, 2, 2, 30, None)],
        (3, 4, 4, 20, None),
        (3, 4, 4, 40, None),
        (5, 3, 3, 30, None),
        (4, 2, 8, 40, [0] * 4),
        (4, 2, 3, 20, [0, 0, 1, 1]),
    ),
    ids=str,
)
def test_no_other_solver_is_fairer_on_any_network(size):
    *shape, snr_db, serving = size
    H, found = channels(12, *shape, seed=5, serving=serving), {}
    for name in NAMES:
        try:
            with torch.no_grad():
                found[name] = build(name)(H, 10 ** (snr_db / 10), serving=serving).rates
        except ValueError:  # not for this network
            continue
    assert len(found) >= 6
    for name, score in SCORES.items():
        behind = {x: (score(rates) / score(found[name])).max() for x, rates in found.items()}
        assert max(behind.values()) < 1 + 1e-6, (name, behind)


@pytest.mark.parametrize("name", FAIR)
@pytest.mark.parametrize("nr", [1, 2])
@pytest.mark.parametrize("absent", ["link", "weight"])
def test_a_user_out_of_reach_or_without_weight_is_left_out(name, nr, absent):
    H, weights = channels(3, 3, nr, 6, serving=[0, 0, 0]), torch.ones(3)
    expected = build(name)(H[:, :2], 5.0, serving=[0, 0])
    (weights if absent == "weight" else H.transpose(0, 1))[2] = 0
    solution = build(name)(H, 5.0, serving=[0, 0, 0], weights=weights)
    assert_close(solution.objective, expected.objective, 0, 1e-4)
    assert not solution.powers[:, 2].any()
    assert not build(name)(0 * H, serving=[0, 0, 0]).objective.any()


@pytest.mark.parametrize("name", FAIR)
@pytest.mark.parametrize("serving", [[0, 1, 1], np.array([[1, 1], [0, 1], [1, 0]], bool)], ids=str)
def test_the_envelope_gradient_matches_finite_differences(name, serving):
    solver = build(name, tolerance=0, max_iterations=200)
    inputs = [
        channels(2, 3, 1, 3, serving=[0, 1, 1]),
        *(torch.tensor(x).double() for x in ([4, 9], [1, 2, 1], [1, 2, 3])),
    ]
    assert torch.autograd.gradcheck(
        lambda H, power, noise, w: solver(H, power, noise, serving=serving, weights=w).objective,
        [x.requires_grad_() for x in inputs],
        eps=1e-4,
        fast_mode=True,
    )
    assert not solver(*inputs[:3], serving=serving).sum_rate.requires_grad


@pytest.mark.parametrize("name", FAIR)
def test_a_start_that_has_dropped_a_user_does_not_keep_it_out(name):
    H = torch.tensor(STORED["proportional_pairs_H"])
    start = torchia.SumRatePrecoder()(H)
    assert (start.streams == 0).any()
    assert_close(build(name)(H, init=start).objective, build(name)(H).objective, 0, 1e-4)


def test_proportional_fairness_is_no_worse_than_a_climb_from_max_min():
    H, call = channels(64, 4, 1, 3, serving=[0, 0, 1, 1]), {"serving": [0, 0, 1, 1], "power": 1e4}
    climbed = ProportionalFairPrecoder(60)(H, init=MaxMinPrecoder()(H, **call), **call)
    assert (ProportionalFairPrecoder()(H, **call).objective > climbed.objective - 1e-6).all()


@pytest.mark.parametrize("per_antenna", [False, True])
def test_max_min_beats_zero_forcing_at_the_top_of_the_range(per_antenna):
    H, call = (
        channels(200, 4, 1, 4, serving=[0] * 4),
        {"serving": [0] * 4, "per_antenna": per_antenna},
    )
    nulled = torchia.ZeroForcingPrecoder()(H, 1e11, **call).rates.amin(-1)
    assert (MaxMinPrecoder()(H, 1e11, **call).objective > nulled).all()


def test_several_antennas_have_the_same_gradient_under_torch_func():
    H, solver = channels(1, 3, 2, 2), MaxMinPrecoder()
    found = torch.func.grad(lambda H: solver(H, 10.0).objective.sum())(H)
    solver(H.requires_grad_(), 10.0).objective.backward()
    assert_close(found, H.grad, 1e-6)
