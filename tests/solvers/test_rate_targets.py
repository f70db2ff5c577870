"""Least rates, least power and energy efficiency, against optima, closed forms and searches."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import DATA, assert_close, channels, quick_and_slow, seeded

import torchia
from torchia import EnergyEfficiencyPrecoder, MaxMinPrecoder, MinPowerPrecoder, SumRatePrecoder

OPTIMA = {name: torch.tensor(x) for name, x in np.load(DATA / "targets.npz").items()}
CALLS = {
    "min_power_cells": {"serving": [0, 0, 1, 1, 2, 2], "min_rates": 3},
    "min_power_joint": {"serving": np.ones((4, 4), bool), "min_rates": 2},
    "min_power_per_antenna": {"serving": [0] * 4, "per_antenna": True, "min_rates": 3.5},
}
SOLVERS = {
    "min_power": MinPowerPrecoder,
    "sum_rate": SumRatePrecoder,
    "efficiency": lambda **options: EnergyEfficiencyPrecoder(5.0, 0.5, **options),
}
CELLS = [0, 0, 1]
KINDS = {
    "plain": {"serving": CELLS},
    "mask": {"serving": torch.tensor([[1, 1], [1, 0], [0, 1]]) > 0},
    "per_antenna": {"serving": CELLS, "per_antenna": True},
    "errors": {"serving": CELLS, "error_variance": 0.01},
    "blocks": {"serving": CELLS, "subcarriers_per_block": 2},
}


def value_of(solution):
    return solution.sum_rate if solution.objective is None else solution.objective


def small_network(kind, nr=1, batch=2):
    band = {"subcarriers": 3, "delay_spread": 1e-7} if kind == "blocks" else {}
    return channels(batch, 3, nr, 3, alpha=0.3, serving=CELLS, **band)


@pytest.mark.parametrize("name", CALLS)
def test_the_least_power_is_the_certified_one(name, dtype):
    H, optimum = OPTIMA[f"{name}_H"].to(dtype), OPTIMA[f"{name}_optimum"]
    found, is_feasible = MinPowerPrecoder()(H, **CALLS[name]), optimum.isfinite()
    assert torch.equal(found.feasible, is_feasible)
    assert_close(found.objective[is_feasible], optimum[is_feasible], 0, 2e-5)
    assert_close(found.objective, found.powers.sum((1, 2)), 0, 1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_feasible_is_right_on_either_side_of_the_limit_and_the_rest_come_closest(name):
    call = {key: x for key, x in CALLS[name].items() if key != "min_rates"}
    H = (
        5
        * channels(16, 1, 1, 1, seed=1).abs()
        * torch.randn(
            16, *OPTIMA[f"{name}_H"].shape[1:], dtype=torch.complex128, generator=seeded(2)
        )
    )
    ratios = 0.5 + torch.rand(H.shape[:2], dtype=torch.float64, generator=seeded(3))
    limit = MaxMinPrecoder()(H, weights=ratios, **call).objective.unsqueeze(-1) * ratios
    factors = torch.tensor([0.9999, 1.0001, 0.5, 2]).double().repeat(4).unsqueeze(-1)
    found = MinPowerPrecoder()(H, min_rates=limit * factors, **call)
    assert torch.equal(found.feasible, factors.squeeze(-1) < 1)
    assert_close((found.rates / limit).amin(-1), factors.squeeze(-1).clamp_max(1), 0, 1e-5)


def test_pairs_need_the_powers_of_a_linear_system_in_any_unit():
    drop = torchia.d2d_channels(4, 30, generator=seeded(), side=2000.0, dtype=torch.complex128)
    gains, target = drop.channels[..., 0, 0].abs().square(), 2**0.1 - 1
    own = gains.diagonal(dim1=1, dim2=2).diag_embed()
    expected = torch.linalg.solve(
        own / target - (gains - own), torch.full_like(own[:, 0], drop.noise)
    )
    found = MinPowerPrecoder()(**drop, min_rates=0.1)
    assert torch.equal(found.feasible, (expected > 0).all(-1))
    assert_close(found.powers[found.feasible, :, 0], expected[found.feasible], 0, 1e-5)


@pytest.mark.parametrize("rate", [0.01, 3.0, 14.0])
def test_one_link_needs_the_power_of_waterfilling(rate):
    H = channels(4, 1, 3, 200)
    gains = torch.linalg.svdvals(H[:, 0, 0]).square()
    levels = ((rate - gains.log2().cumsum(-1)) / torch.arange(1, 4)).exp2().amin(-1, True)
    found = MinPowerPrecoder()(H, 100.0, min_rates=rate)
    assert_close(found.objective, (levels - 1 / gains).clamp_min(0).sum(-1), 0, 1e-4)


def test_the_sum_rate_and_the_efficiency_of_three_pairs_are_those_of_a_grid():
    optimum = OPTIMA["floored_pairs_optimum"]
    found = SumRatePrecoder()(OPTIMA["floored_pairs_H"], min_rates=1)
    assert torch.equal(found.feasible, optimum.isfinite())
    assert_close(found.sum_rate[found.feasible], optimum[found.feasible], 0, 1e-4)
    found = EnergyEfficiencyPrecoder(3, 0.25)(OPTIMA["efficiency_pairs_H"])
    assert_close(found.objective, OPTIMA["efficiency_pairs_optimum"], 0, 1e-4)
    assert found.feasible is None


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 30])
def test_the_efficiency_of_six_pairs_against_every_choice_of_links(snr_db):
    H = channels(8, 6, 1, 1, alpha=0.5) * 10 ** (snr_db / 20)
    for gains, found in zip(
        H[..., 0, 0].abs().square().numpy(),
        EnergyEfficiencyPrecoder(3, 0.25)(H).objective,
        strict=True,
    ):

        def loss(p, gains=gains):
            signals = gains.diagonal() * p
            return -np.log2(1 + signals / (1 + gains @ p - signals)).sum() / (3 + 4 * p.sum())

        choices = itertools.product((0, 1), repeat=6)
        best = min(
            minimize(loss, 0.1 * np.array(on), bounds=[(0, x) for x in on]).fun for on in choices
        )
        assert found > -0.995 * best


@pytest.mark.parametrize("nr", [1, 2])
@pytest.mark.parametrize(
    "kind", quick_and_slow(["plain", "mask", "errors"], "per_antenna", "blocks")
)
@pytest.mark.parametrize("name", SOLVERS)
def test_the_rates_are_met_within_the_budgets(name, kind, nr):
    H, call, power = small_network(kind, nr), KINDS[kind], torch.tensor([20.0, 8.0])
    least = torch.tensor([1.0, 0.0, 2.0])
    found = SOLVERS[name](history=True)(
        H.cfloat(), power, min_rates=least, weights=[1, 3, 1], **call
    )
    scoring = {key: x for key, x in call.items() if key != "per_antenna"}
    assert found.feasible.all()
    assert (found.rates >= least).all()
    assert_close(found.rates, torchia.user_rates(H, found.beamformers, **scoring), 1e-4)
    assert_close(found.history[:, -1], value_of(found), 0, 1e-5)
    if name == "min_power":
        assert_close(found.rates, least.expand(2, 3), 1e-4)
    sent = found.beamformers if kind != "blocks" else found.beamformers[:, 0] * 0
    projection = {key: call[key] for key in ("serving", "per_antenna") if key in call}
    assert_close(torchia.layers.BudgetProjection()(sent, power, **projection), sent, 1e-4)


def test_another_solvers_rates_are_feasible_and_need_no_more_power(dtype):
    H = channels(6, 3, 1, 2).to(dtype)
    other = SumRatePrecoder()(H, 100.0)
    for init in ("svd", other):
        found = MinPowerPrecoder()(H, 100.0, init=init, min_rates=other.rates)
        assert found.feasible.all()
        assert (found.objective <= other.powers.sum((1, 2)) * (1 + 1e-4)).all()


def test_a_warm_start_keeps_its_power_and_a_rough_result_warns_of_its_gradient():
    H, call = channels(3, 3, 2, 2), {"power": 1e4, "min_rates": 2.0}
    best = MinPowerPrecoder()(H, **call)
    assert (MinPowerPrecoder(1)(H, init=best, **call).objective <= best.objective * 1.001).all()
    with pytest.warns(UserWarning, match="too far from a maximum"):
        MinPowerPrecoder(1)(H.requires_grad_(), **call)


def test_least_rates_that_do_not_bind_cost_nothing():
    H = channels(8, 3, 2, 2, alpha=0.2)
    free = SumRatePrecoder()(H, 30.0)
    found = SumRatePrecoder()(H, 30.0, min_rates=0.5 * free.rates)
    assert (found.sum_rate > free.sum_rate - 1e-4).all()


@pytest.mark.parametrize("name", quick_and_slow(["min_power"], "sum_rate", "efficiency"))
def test_the_back_ends_agree(name):
    call = {"min_rates": [1, 0.5, 2], **KINDS["per_antenna"]}
    H = small_network("plain")
    found = [SOLVERS[name](backend=backend)(H, 1.0, **call) for backend in ("torch", "fused")]
    assert found[0].feasible.tolist() == found[1].feasible.tolist() == [False, True]
    assert_close(*(value_of(x)[1] for x in found), 0, 1e-5)
    assert_close(*((x.rates / torch.tensor(call["min_rates"])).amin(-1) for x in found), 0, 1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_hopeless_networks_neither_raise_nor_spoil_their_batch(name):
    H, solver = channels(5, 3, 2, 2), SOLVERS[name](history=True)
    least = torch.tensor([1.0, 1, 1, 1e3, 0]).unsqueeze(-1)
    H[1], H[2, 0, 0] = 0, 0
    found = solver(H, 10.0, min_rates=least)
    assert found.feasible.tolist() == [True, False, False, False, True]
    assert all(x.isfinite().all() for x in (found.beamformers, found.rates, value_of(found)))
    assert_close(value_of(found)[0], value_of(solver(H[0], 10.0, min_rates=1.0)), 0, 1e-6)
    assert (found.rates[2, 1:] >= 1).all()
    assert_close(found.history[:, -1], value_of(found), 1e-9, 1e-6)
    assert solver(H[:0], min_rates=1.0).feasible.shape == (0,)


@pytest.mark.parametrize("gradient", [None, "implicit"])
@pytest.mark.parametrize(
    "kind", quick_and_slow(["mask", "errors"], "plain", "per_antenna", "blocks")
)
@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_against_finite_differences(name, kind, gradient):
    H, call = small_network(kind, batch=1), dict(KINDS[kind])
    inputs = {"H": H, "power": [8.0, 1.5], "noise": [1.0, 2, 0.5], "min_rates": [1.0, 1.5, 2]}
    inputs |= {"weights": [1.0, 3, 1]} | (
        {"error_variance": call.pop("error_variance")} if kind == "errors" else {}
    )
    inputs = {
        key: torch.as_tensor(x, dtype=getattr(x, "dtype", torch.float64))
        for key, x in inputs.items()
    }

    def result(solver, values):
        found = solver(**values, **call)
        if gradient is None:
            return value_of(found).sum()
        return (found.powers.flatten() * torch.arange(found.powers.numel())).sum() + value_of(
            found
        ).sum()

    leaves = {key: x.clone().requires_grad_() for key, x in inputs.items()}
    total = result(SOLVERS[name](gradient=gradient), leaves)
    grads = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
    steps = {
        key: x * torch.randn(x.shape, dtype=x.dtype, generator=seeded(i))
        for i, (key, x) in enumerate(inputs.items())
    }
    above, below = (
        result(
            SOLVERS[name](gradient="implicit"),
            {key: x + size * steps[key] for key, x in inputs.items()},
        )
        for size in (1e-6, -1e-6)
    )
    slope = sum(
        (grad.conj() * step).real.sum() for grad, step in zip(grads, steps.values(), strict=True)
    )
    assert_close(slope, (above - below) / 2e-6, 1e-5, 1e-4 if gradient else 5e-3)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_solution_files_keep_feasible(suffix, tmp_path):
    stored = torchia.load_solution(DATA / f"solution_v4.{suffix}")
    assert stored.feasible.tolist() == [True, False]
    assert stored.streams.shape == (2, 2, 3)
    flat = MinPowerPrecoder()(small_network("plain"), 10.0, min_rates=[[1], [50]], serving=CELLS)
    torchia.save_solution(flat, tmp_path / f"flat.{suffix}")
    loaded = torchia.load_solution(tmp_path / f"flat.{suffix}")
    assert all(x is None or torch.equal(x, vars(loaded)[name]) for name, x in vars(flat).items())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MinPowerPrecoder()(channels()), "must be given to MinPowerPrecoder"),
        (lambda: MinPowerPrecoder()(channels(), min_rates=-1.0), "min_rates must be finite"),
        (lambda: MinPowerPrecoder()(channels(), min_rates=[1, 2]), "min_rates must broadcast"),
        (lambda: MaxMinPrecoder()(channels(), min_rates=1), "cannot keep least rates"),
        (lambda: EnergyEfficiencyPrecoder(0), "circuit_power must be"),
        (lambda: EnergyEfficiencyPrecoder(1, 1.5), "amplifier_efficiency must be at most 1"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
