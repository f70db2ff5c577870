"""The uplink, against duality, plain NumPy, and the same network with its receivers copied."""

import numpy as np
import pytest
import torch
from support import assert_close, channels, seeded

import torchia
from torchia import FractionalPowerPrecoder, MinPowerPrecoder, SumRatePrecoder, WMMSEPrecoder
from torchia.solvers.registry import NAMES, build

RECEIVERS = [1, 0, 1, 1]
MASK = torch.tensor([[1, 1, 0, 1], [0, 1, 1, 1], [1, 0, 0, 1]]) > 0


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(seed))


def plain_rates(H, W, noise, mask):
    rates = []
    for k, marked in enumerate(mask.T):
        arrivals = [np.concatenate(H[marked, j] @ W[j]) for j in range(len(W))]
        total = np.diag(noise[marked].repeat(H.shape[2])) + sum(x @ x.conj().T for x in arrivals)
        others = total - arrivals[k] @ arrivals[k].conj().T
        rates.append((np.linalg.slogdet(total)[1] - np.linalg.slogdet(others)[1]) / np.log(2))
    return rates


@pytest.mark.parametrize("joint", [False, True])
def test_the_least_power_is_that_of_the_dual_downlink(joint):
    drop = torchia.cellular_channels(
        8, 3, 2, 1, 4, generator=seeded(), power_dbm=80.0, dtype=torch.complex128
    )
    serving, least = torch.ones(6, 3) > 0 if joint else drop.serving, [1, 2, 1, 0.5, 1, 1.5]
    down = MinPowerPrecoder()(**{**drop, "serving": serving}, min_rates=least)
    call = {**drop.reversed(), "serving": serving.mT if joint else serving}
    up = MinPowerPrecoder()(**call, min_rates=least)
    assert (down.feasible & up.feasible).all()
    assert_close(up.objective, down.objective, 0, 1e-5)
    overlaps = (up.receivers * down.precoders).sum(-2).abs()  # the links are transposed
    assert_close(overlaps, 1, 1e-4)


@pytest.mark.parametrize("nr", [1, 5])
@pytest.mark.parametrize("name", ["wmmse", "max_min", "reconfigurable", "unfolded_wmmse"])
def test_joint_reception_reports_the_plain_rates_and_its_filters_reach_them(name, nr):
    H, noise = normal(2, 3, 4, nr, 1), torch.tensor([1.0, 3, 0.2]).double()
    call = {"noise": noise, "serving": torch.stack([MASK, MASK.roll(1, 1)]), "uplink": True}
    found = build(name)(H, [1.0, 2, 3, 4], **call)
    for *network, rates in zip(
        H, found.beamformers.detach(), call["serving"], found.rates, strict=True
    ):
        links, sent, mask = (x.numpy() for x in network)
        assert_close(rates, plain_rates(links, sent, noise.numpy(), mask), 1e-8)
    sinr = torchia.stream_sinr(H, found.beamformers, receivers=found.receivers, **call)
    assert_close((1 + sinr[..., 0]).log2(), found.rates, 1e-8)
    assert not found.receivers.view(2, 4, 3, nr)[~call["serving"].mT].any()
    assert (found.powers.sum(-1) <= torch.arange(1, 5) + 1e-9).all()


@pytest.mark.parametrize("name", [x for x in NAMES if x != "subspace_ia"])
@pytest.mark.filterwarnings("ignore")
def test_every_solver_gives_what_it_does_with_the_receivers_copied(name):
    H, noise, solver = normal(2, 2, 4, 3, 2), torch.tensor([1.0, 2]), build(name)
    found = solver(H, 3.0, noise, serving=RECEIVERS, uplink=True)
    assert_close(found.rates, solver(H[:, RECEIVERS], 3.0, noise[RECEIVERS]).rates, 1e-9)


@pytest.mark.parametrize("nt", [1, 2])
@pytest.mark.parametrize("error", [None, 0.05])
@pytest.mark.parametrize(
    "solver", [WMMSEPrecoder(8, 0), WMMSEPrecoder(), SumRatePrecoder(1, 8, 0)], ids=str
)
def test_one_factorisation_a_receiver_changes_no_result(solver, error, nt):
    serving = [0, 1] * 5 + [1] * 3
    H, call = normal(3, 2, 13, 32, nt), {"weights": torch.arange(13.0), "error_variance": error}
    assert "once" in solver.explain(H, serving=serving, uplink=True, **call).reason
    found, expected = solver(H, serving=serving, uplink=True, **call), solver(H[:, serving], **call)
    assert_close(found.sum_rate, expected.sum_rate, 1e-3 if solver.tolerance else 1e-7)
    sinr = torchia.stream_sinr(
        H,
        found.beamformers,
        receivers=found.receivers,
        serving=serving,
        uplink=True,
        error_variance=error,
    )
    assert_close((1 + sinr).log2().sum(-1), found.rates, 1e-7)


@pytest.mark.parametrize("serving", [RECEIVERS, MASK], ids=["list", "mask"])
@pytest.mark.parametrize(
    "solver", [WMMSEPrecoder(3, 0), SumRatePrecoder(gradient="implicit")], ids=str
)
def test_gradients_against_finite_differences(solver, serving):
    inputs = [normal(1, 3, 4, 2, 1), torch.tensor([1.0, 3, 0.2]).double()]

    def loss(H, noise):
        return (solver(H, 2.0, noise, serving=serving, uplink=True).rates * torch.arange(4)).sum()

    leaves, steps = (
        [x.clone().requires_grad_() for x in inputs],
        [normal(1, 3, 4, 2, 1, seed=1), inputs[1] - 1],
    )
    slope = sum(
        (x.conj() * y).real.sum()
        for x, y in zip(torch.autograd.grad(loss(*leaves), leaves), steps, strict=True)
    )
    above, below = (
        loss(*(x + size * y for x, y in zip(inputs, steps, strict=True))) for size in (1e-6, -1e-6)
    )
    assert_close(slope, (above - below) / 2e-6, 1e-6, 1e-5)


@pytest.mark.parametrize("serving", [RECEIVERS, MASK], ids=["list", "mask"])
def test_blocks_with_noise_that_varies_over_them(serving):
    H, noise = normal(2, 5, 3, 4, 2, 2), 1 + torch.rand(2, 5, 3, generator=seeded()).double()
    found = WMMSEPrecoder(5, 0)(
        H, 2.0, noise, serving=serving, uplink=True, subcarriers_per_block=2
    )
    sent = found.beamformers.repeat_interleave(2, 1)[:, :5]
    assert_close(
        found.rates, torchia.user_rates(H, sent, noise, serving=serving, uplink=True).mean(1), 1e-8
    )
    assert found.receivers.shape == (2, 5, 4, 2 if serving is RECEIVERS else 6, 2)


def test_the_models_reverse_their_links_and_their_estimates():
    for model, settings in (
        ("cellular", {"cells": 3}),
        ("cell_free", {"access_points": 5, "users": 3, "cluster_size": 1}),
    ):
        down, up = (
            torchia.preset_channels(model, 2, generator=seeded(), uplink=x, **settings)
            for x in (False, True)
        )
        assert torch.equal(up.channels, down.channels.permute(0, 2, 1, 4, 3))
        seen, dual = (
            torchia.estimate_channels(x, pilot_power_dbm=0.0, generator=seeded())
            for x in (up, down)
        )
        assert torch.equal(seen.error_variance, dual.error_variance.mT)
        found = WMMSEPrecoder(3, 0)(**seen)
        assert (found.sum_rate > 0).all()
        assert found.precoders.shape == (2, down.channels.shape[1], 1, 1)


def test_fractional_power_control():
    H = torch.tensor([1.0, 2, 10, 0]).view(1, 4, 1, 1)
    for options, expected in (((0,), [1, 1, 1]), ((0.5,), [1, 0.5, 0.1]), ((1, 8), [1, 1, 0.04])):
        found = FractionalPowerPrecoder(*options)(H, 2.0, uplink=True)
        assert_close(found.powers.flatten() / 2, [*expected, 0], 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({}, "serving must give each of 4 users a receiver"),
        ({"serving": [0, 1, 2]}, "serving must give each of 4 users a receiver"),
        ({"serving": MASK.mT}, "serving must be a boolean mask"),
        ({"serving": MASK, "error_variance": 0.1}, "error_variance must be None"),
        ({"serving": RECEIVERS, "noise": [1, 2, 3, 4]}, "noise must broadcast"),
        ({"serving": RECEIVERS, "weights": [1, 2, 3]}, r"weights must broadcast to \[\*batch, tx"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        WMMSEPrecoder()(normal(3, 4, 2, 1), uplink=True, **call)
    with pytest.raises(ValueError, match="set uplink=True"):
        WMMSEPrecoder()(channels(1)[:, :2])


def test_alignment_refuses_joint_receivers_of_unequal_size():
    H, mask = channels(2, 3, 2, 2), torch.tensor([[1, 1, 0], [0, 1, 0], [0, 0, 1]]) > 0
    call = {"serving": mask, "uplink": True}
    with pytest.raises(ValueError, match="equally many receivers"):
        torchia.MinLeakagePrecoder()(H, **call)
    with pytest.raises(ValueError, match="equally many receivers"):
        torchia.interference_leakage(H, torch.ones(2, 3, 2, 1), **call)


def test_the_sum_rate_of_crowded_cells_converges_to_that_with_copies():
    drop = torchia.cellular_channels(2, 3, 10, 1, 32, uplink=True, generator=seeded())
    found = SumRatePrecoder()(**drop)
    copied = SumRatePrecoder()(drop.channels[:, list(drop.serving)], drop.power, drop.noise)
    assert found.converged.all()
    assert_close(found.sum_rate, copied.sum_rate, 0, 5e-3)
