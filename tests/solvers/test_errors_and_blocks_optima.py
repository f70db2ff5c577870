"""With errors and blocks: how good the maxima are, and their derivatives."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import FAIR, assert_close, quick_and_slow, seeded

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder
from torchia.problem.parsing import checked_network
from torchia.solvers.registry import build
from torchia.starts import expected_rate

MASK = torch.tensor([[1, 1], [0, 1]]).bool()
KINDS = {"list": {}, "mask": {"serving": MASK}, "antennas": {"per_antenna": True}}


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=seeded(seed))


def small(size, nr=1):
    """Two users with two transmit antennas, on three subcarriers if there are blocks."""
    H = normal(1, 2, 2, nr, 2) + 0.3 * normal(3, 2, 2, nr, 2, seed=1)
    errors = torch.tensor([[0.05, 0.02], [0.03, 0.1]], dtype=torch.float64)
    return (H if size else H[0]), errors


def value_of(name, rates):
    return {"max_min": rates.amin(), "proportional_fair": rates.log().mean().exp()}.get(
        name, rates.sum()
    )


@pytest.mark.parametrize("kind", quick_and_slow(["antennas"], "list", "mask"))
@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize("name", ["sum_rate", *FAIR])
def test_scipy_finds_nothing_better_nearby(name, size, kind):
    H, errors = small(size)
    told = {
        "error_variance": errors,
        "subcarriers_per_block": size,
        "serving": KINDS[kind].get("serving"),
    }
    found = build(name, max_iterations=60, tolerance=1e-9)(H, 10.0, **told | KINDS[kind])
    shares = torch.tensor([2 / 3, 1 / 3] if size else [1.0], dtype=torch.float64)
    marks = MASK if kind == "mask" else torch.eye(2).bool()
    start = found.beamformers

    def sent(x):
        W = torch.view_as_complex(torch.tensor(x[1:]).view(*start.shape, 2))
        return W * MASK.repeat_interleave(2, -1).unsqueeze(-1) if kind == "mask" else W

    def constraints(x):
        rates = torchia.user_rates(H, sent(x), **told)
        powers = sent(x).abs().square().view(len(shares), 2, -1, 2) * marks.unsqueeze(-1)
        spent = torch.einsum("f,fklt->lt", shares, powers)
        slack = 10 - (spent if kind == "antennas" else spent.sum(-1)).flatten()
        gains = rates - x[0] if name == "max_min" else (value_of(name, rates) - x[0]).view(1)
        return torch.cat([gains, slack]).numpy()

    reached = value_of(name, found.rates).item()
    x = np.concatenate([[reached], torch.view_as_real(start).flatten()])
    rules = {"type": "ineq", "fun": constraints}
    best = minimize(
        lambda x: -x[0],
        x,
        jac=lambda x: -np.eye(len(x))[0],
        constraints=rules,
        method="SLSQP",
        tol=1e-9,
        options={"maxiter": 30},
    )
    assert constraints(best.x).min() > -1e-5
    assert best.x[0] < reached * (1 + 1e-4)


def slopes(function, inputs):
    """By autograd and by central differences, along one random direction of each input."""
    leaves = [x.clone().requires_grad_() for x in inputs]
    grads, pairs = torch.autograd.grad(function(*leaves), leaves), []
    for i, (x, grad) in enumerate(zip(inputs, grads, strict=True)):
        step = 1e-5 * x * torch.randn(x.shape, dtype=x.dtype, generator=seeded(i))
        up, down = (function(*inputs[:i], x + s * step, *inputs[i + 1 :]) for s in (1, -1))
        pairs.append([(grad.conj() * step).real.sum().item(), (up - down).item() / 2])
    return 1e5 * torch.tensor(pairs).T


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize("name", ["wmmse", "zero_forcing", "maximum_ratio"])
def test_the_beamformers_have_their_gradient(name, size, kind):
    H, errors = small(size, nr=2)
    options = {
        "wmmse": {"max_iterations": 2, "tolerance": 0},
        "zero_forcing": {"regularized": True},
    }
    solver, truth = build(name, **options.get(name, {})), H + 0.1 * normal(*H.shape, seed=3)
    scored = {"subcarriers_per_block": size, "serving": KINDS[kind].get("serving")}

    def loss(H, errors, power, noise):
        found = solver(H, power, noise, error_variance=errors, **scored | KINDS[kind])
        return torchia.sum_rate(truth, found.beamformers, **scored) + found.sum_rate

    power, noise = torch.tensor([[8.0, 5.0], [1.0, 2.0]], dtype=torch.float64)
    assert_close(*slopes(loss, [H, errors, power, noise]), 1e-4)


@pytest.mark.parametrize("kind", quick_and_slow(["list"], "mask", "antennas"))
@pytest.mark.parametrize("size", quick_and_slow([None], 2))
@pytest.mark.parametrize("name", ["sum_rate", *FAIR])
def test_a_maximum_has_its_gradient(name, size, kind):
    H, errors = small(size)
    solver, call = (
        build(name, max_iterations=60, tolerance=1e-12),
        {"subcarriers_per_block": size, **KINDS[kind]},
    )

    def value(H, errors):
        found = solver(H, 10.0, error_variance=errors, **call)
        return found.sum_rate if name == "sum_rate" else found.objective

    assert_close(*slopes(value, [H, errors]), 5e-3)


def test_a_variance_of_zero_has_a_gradient_and_backward_steps_approach_the_unrolled_one():
    H, _ = small(2)
    grads = []
    for steps in (None, 150):
        error = torch.zeros((), dtype=torch.float64, requires_grad=True)
        solver = WMMSEPrecoder(160, 0, backward_steps=steps)
        found = solver(H, 3.0, error_variance=error, subcarriers_per_block=2)
        grads += torch.autograd.grad(found.sum_rate, error)
    assert grads[0] < 0
    assert_close(grads[1], grads[0], 0, 1e-3)


@pytest.mark.slow
def test_transforms_and_the_meta_device_take_errors_and_blocks():
    H, errors = small(2)
    solver = WMMSEPrecoder(2, 0)

    def rate(H, errors):
        return solver(H, 5.0, error_variance=errors, subcarriers_per_block=2).sum_rate

    both = torch.stack([errors, 0 * errors])
    expected = torch.stack([rate(H, x) for x in both])
    assert_close(torch.vmap(rate, (None, 0))(H, both), expected, 1e-7)
    forward, reverse = (f(partial(rate, H))(errors) for f in (torch.func.jacfwd, torch.func.jacrev))
    assert_close(forward, reverse, 1e-9)
    for name in ("wmmse", "sum_rate"):
        on_meta = build(name, max_iterations=2, tolerance=0)(
            H.to("meta"), error_variance=0.1, subcarriers_per_block=2
        )
        assert on_meta.beamformers.shape == (2, 2, 2, 1)


@pytest.mark.parametrize("size", [None, 2])
def test_the_sampled_rate_is_the_mean_over_the_errors(size, monkeypatch):
    H, errors = small(size, nr=2)
    monkeypatch.setattr(expected_rate, "_SAMPLES", 1200 if size else 400)
    network = checked_network(H, 1.0, 0.1, error_variance=errors, subcarriers_per_block=size)
    W = normal(2, 2, 2, 2, seed=4) / 2 if size else normal(2, 2, 2, seed=4) / 2
    sent = network.blocks.stacked(W) if size else W
    found = expected_rate.expected_sum_rates(network.normalized(slice(0, 1)), [sent[None]])
    drawn = H + errors.sqrt()[..., None, None] * normal(4000, *H.shape, seed=5)
    rates = torchia.sum_rate(drawn, W[None] if size else W, 0.1, subcarriers_per_block=size)
    assert abs(found.item() - rates.mean()) < 4 * rates.std() / 200**0.5


@pytest.mark.parametrize("cells", [False, True])
def test_with_blocks_sum_rate_is_a_percent_above_100_iterations_of_wmmse(cells):
    model = {"subcarriers": 48, "generator": seeded()}
    if cells:
        call = {**torchia.cellular_channels(6, 3, 3, 2, 12, **model)}
    else:
        call = {"H": torchia.ricean_channels(12, **model), "power": 100.0}
    best, plain = (
        solver(**call, subcarriers_per_block=12).sum_rate.mean()
        for solver in (SumRatePrecoder(), WMMSEPrecoder(100, 0))
    )
    assert best > 1.01 * plain


def test_told_the_error_sum_rate_delivers_more_than_wmmse_and_than_if_not_told():
    H = torchia.ricean_channels(200, generator=seeded())
    X = 0.9 * H + 0.3 * torchia.ricean_channels(200, generator=seeded(1))
    told, plain = (
        x(X, 1e3, error_variance=0.1) for x in (SumRatePrecoder(), WMMSEPrecoder(100, 0))
    )
    rates = [
        torchia.sum_rate(H, x.beamformers).mean() for x in (told, plain, SumRatePrecoder()(X, 1e3))
    ]
    assert rates[0] > rates[1] > 1.2 * rates[2]
    assert (told.sum_rate > 0.98 * plain.sum_rate).all()


def test_sum_rate_is_not_below_wmmse_where_power_must_move_between_blocks():
    H = torchia.ricean_channels(48, 3, 2, 2, subcarriers=24, delay_spread=5e-6, generator=seeded())
    best, plain = (
        x(H, 10.0, subcarriers_per_block=12) for x in (SumRatePrecoder(), WMMSEPrecoder())
    )
    assert (best.sum_rate > 0.99 * plain.sum_rate).all()
    assert best.sum_rate.mean() > plain.sum_rate.mean()
