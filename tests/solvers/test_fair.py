"""Max-min and proportional fairness, against certified optima and independent solvers."""

import numpy as np
import numpy_reference
import pytest
import scipy.optimize
import torch
from support import DATA, FAIR, assert_close, channels, quick_and_slow, seeded

import torchia
from torchia import MaxMinPrecoder, ProportionalFairPrecoder
from torchia.solvers.registry import build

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


def perron_rate(gains, noise):
    """The max-min rate of pairs with unit direct gains and budgets, from the Perron roots."""
    users = np.eye(len(gains))
    roots = [abs(np.linalg.eigvals(gains - users + noise * row)).max() for row in users]
    return np.log2(1 + 1 / max(roots))


@pytest.mark.parametrize("users", [3, 8])
@pytest.mark.parametrize(("tolerance", "gap"), [(1e-7, 2e-7), (1e-10, 2e-10), (1e-12, 2e-12)])
def test_max_min_reaches_the_perron_root_where_interference_dwarfs_the_noise(users, tolerance, gap):
    gains = 10 ** (-4 + 1.5 * torch.randn(100, users, users, generator=seeded()).double())
    gains[:, range(users), range(users)] = 1
    solution = MaxMinPrecoder(1000, tolerance, True)(gains.sqrt()[..., None, None], 1.0, 1e-8)
    assert_close(solution.objective, [perron_rate(x, 1e-8) for x in gains.numpy()], 0, gap)
    assert_close(solution.history[:, -1], solution.objective, 0, 1e-12)
    assert solution.iterations.max() == solution.history.shape[-1] <= 1000
    assert solution.powers.max() < 1 + 1e-12


@pytest.mark.parametrize("snr_db", [100, 120, 125])
@pytest.mark.parametrize("serving", [[0] * 4, None], ids=["cell", "pairs"])
def test_max_min_is_never_below_zero_forcing_with_the_best_powers(serving, snr_db):
    H, power = channels(300, 4, 1, 8, serving=serving), 10 ** (snr_db / 10)
    rows = H[..., 0, :].transpose(1, 2)
    costs = torch.linalg.inv(rows @ rows.mH).diagonal(dim1=-2, dim2=-1).real  # of a unit SINR
    cost = costs.sum((1, 2)) if serving else costs.diagonal(dim1=1, dim2=2).amax(-1)
    found = MaxMinPrecoder()(H, power, serving=serving).objective
    assert (found / (1 + power / cost).log2()).min() > 1 - 1e-7


@pytest.mark.parametrize("name", FAIR)
@pytest.mark.parametrize("size", [(3, 1, 1), (3, 2, 2)], ids=str)
@pytest.mark.parametrize("weights", [[0, 0, 0], [1, 0, 0]], ids=str)
def test_no_power_goes_to_a_weight_of_0_even_if_it_would_do_no_harm(name, size, weights, backend):
    solver = build(name, max_iterations=5, backend=backend)
    solution = solver(channels(2, *size, alpha=0.0), weights=weights)
    assert_close(solution.powers.sum(-1), [weights] * 2, 1e-6)


def searched_by_scipy(links, power, name, starts=12):
    """The best of SLSQP's runs from random beamformers, which shares no code with torchia."""
    users, _, nr, nt = links.shape
    shape, random = (2, users, nt, min(nr, nt)), np.random.default_rng(0)

    def rates(x):
        parts = x[:-1].reshape(shape)
        return numpy_reference.rates(links * power**0.5, parts[0] + 1j * parts[1])

    def spare(x):
        margins = (
            rates(x) - x[-1] if name == "max_min" else [np.log(rates(x)).mean() - np.log(x[-1])]
        )
        return [*margins, *(1 - (x[:-1].reshape(shape) ** 2).sum((0, 2, 3)))]

    def run():
        start, limits = (
            np.append(0.2 * random.normal(size=shape), 0.1),
            {"type": "ineq", "fun": spare},
        )
        bounds = [(-1, 1)] * (len(start) - 1) + [(1e-3, None)]
        x = scipy.optimize.minimize(lambda x: -x[-1], start, constraints=limits, bounds=bounds).x
        return x[-1] if min(spare(x)) > -1e-6 else 0

    return max(run() for _ in range(starts))


@pytest.mark.parametrize("name", FAIR)
@pytest.mark.parametrize(
    ("size", "count"), [((2, 2, 2), 2), pytest.param((3, 2, 2), 6, marks=pytest.mark.slow)], ids=str
)
def test_with_several_antennas_it_matches_a_general_optimiser(name, size, count):
    H = channels(count, *size, seed=5)
    expected = torch.tensor([searched_by_scipy(links, 30.0, name) for links in H.numpy()])
    ratios = build(name)(H, 30.0).objective / expected
    assert 1 - 1e-4 < ratios.min() < 1 + 1e-4
