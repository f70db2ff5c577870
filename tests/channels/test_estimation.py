"""Estimation from pilots, against closed forms."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from fading_support import assert_mean, local_scattering
from support import assert_close, seeded

from torchia import (
    cell_free_channels,
    cellular_channels,
    estimate_channels,
    preset_channels,
    ricean_channels,
)

pytestmark = pytest.mark.own_device
CELLS = {"model": "cellular", "cells": 2, "users_per_cell": 2, "rx_antennas": 2, "tx_antennas": 3}
CELL_FREE = {"model": "cell_free", "access_points": 3, "users": 4, "tx_antennas": 2, "side": 200}


def draw(count, model, **settings):
    return preset_channels(model, count, generator=seeded(), **settings)


def estimate(H, **settings):
    """With the channels' own seed, which must not repeat them as the noise."""
    return estimate_channels(H, generator=seeded(), **settings)


def assert_mmse(truth, found, variance):
    """The error has the stated variance, and is uncorrelated with the estimate."""
    error = (truth - found) / variance.sqrt()[..., None, None]
    assert_mean(error.abs().square().mean((-2, -1)), 1)
    scale = found.abs().square().mean((-2, -1), keepdim=True).sqrt().mean(0)
    assert_mean(error.mH @ (found / scale).to(error.dtype), 0)


@pytest.mark.parametrize("rho", [1, 0.8, -0.3])
def test_contamination_and_ageing_have_their_closed_form(rho):
    H = ricean_channels(4000, 3, 2, 2, alpha=0.5, generator=seeded())
    gains, p = 0.25 + 0.75 * torch.eye(3).double(), torch.tensor([[1], [2], [4]]).double()
    settings = {"assignment": [0, 1, 0], "time_correlation": rho, "noise": 3.0, "gains": gains}
    found = estimate(H, pilot_power=p[:, 0], **settings)
    shared = torch.tensor([[1, 0, 1], [0, 1, 0], [1, 0, 1]]).double()
    expected = gains - rho**2 * 2 * p * gains**2 / (shared @ (2 * p * gains) + 3)
    assert_close(found.error_variance[0], expected, 1e-12)
    assert_mmse(H, found.channels, found.error_variance)
    ratio = (2 * gains[2] / gains[0])[:, None, None]  # a shared pilot makes estimates parallel
    assert_close(found.channels[:, 2], ratio * found.channels[:, 0], 1e-5)


def test_the_error_with_local_scattering_has_its_closed_form():
    drop = draw((), **CELLS, angular_spread=10, kappa=1)
    found = estimate(drop, pilot_power_dbm=20, assignment=[0, 1, 0, 1], time_correlation=0.9)
    offsets = torch.view_as_complex(drop.rx_positions[:, None] - drop.tx_positions)
    snr = 2 * 100 / drop.noise
    for k, l in np.ndindex(4, 2):
        C, other = (
            drop.gains[i, l] / 2 * local_scattering(offsets[i, l].angle(), 10, 3)
            for i in (k, (k + 2) % 4)
        )
        error = C - 0.81 * snr * C @ (snr * (C + other) + torch.eye(3)).inverse() @ C
        assert_close(found.error_variance[k, l], error.trace().real / 3, 0, 1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        CELLS | {"kappa": 3},
        CELLS | {"kappa": 1, "fading": "phase"},
        CELLS | {"kappa": 1, "angular_spread": 10, "subcarriers": 2},
        CELL_FREE | {"angular_spread": 5, "cluster_size": 2, "subcarriers": 2},
        CELL_FREE | {"angular_spread": 5, "pooled": True, "kappa": 1},
        {"model": "gnn4com", "cells": 3, "noise_dbm": 10},
    ],
)
def test_a_drop_gets_the_error_that_it_is_told(settings):
    drop = draw(2000, **settings)
    found = estimate(drop, pilot_power_dbm=10, pilots=2, time_correlation=0.9)
    assert found.channels.dtype == torch.complex64
    assert found.error_variance.shape == drop.channels.shape[:-2]
    # Weigh all networks alike, whatever their path loss.
    gains = torch.ones(1, 1, 1) if drop.gains is None else drop.gains
    gains = gains.mean(-1, keepdim=True) if settings.get("pooled") else gains
    gains = gains[:, None] if drop.subcarriers else gains
    scale = gains.sqrt()[..., None, None]
    assert_mmse(drop.channels / scale, found.channels / scale, found.error_variance / gains)


def test_ageing_is_as_correlated_over_subcarriers_as_the_channel():
    drop = draw(4000, "iid", cells=1, subcarriers=4, delay_spread=2e-6)
    found = estimate(drop, pilot_power=1e12, time_correlation=0.6)
    error = (drop.channels - found.channels).flatten(1)
    assert_mean(error * error[:, :1].conj(), 0.64 / (1 + 2j * math.pi * torch.arange(4) * 0.06))


def test_only_antennas_that_exist_contaminate():
    H = ricean_channels(4000, 2, [1, 2], [3, 2], generator=seeded(), subcarriers=2)
    found = estimate(H, pilot_power=1.0, pilots=1, gains=1.0, frequency_axis=True)
    assert_close(found.error_variance[0, 0, :, 0], [2 / 3, (2 / 3 + 1 / 2) / 2], 1e-12)
    for k, l in np.ndindex(2, 2):
        assert_mmse(H[k][l], found.channels[k][l], found.error_variance[..., k, l])


def test_gains_are_measured_over_antennas_and_subcarriers():
    H = ricean_channels(2, 2, [1, 2], [3, 2], generator=seeded(), subcarriers=5)
    found = estimate(H, pilot_power=2.0, frequency_axis=True)
    gains = H[0][1].abs().square().mean((1, 2, 3))
    assert_close(found.error_variance[:, 3, 0, 1], gains / (1 + 4 * gains), 1e-6)


@pytest.mark.parametrize("spread", [None, 0, 10])
def test_single_precision_holds_at_120_db(spread):
    drop = cellular_channels(1000, 1, 1, 1, 16, angular_spread=spread, generator=seeded())
    found = estimate(drop, pilot_power=1e12 * drop.noise / drop.gains[..., 0])
    error = (drop.channels - found.channels).abs().square().mean((-2, -1))
    # Rounding to single precision adds at most 2^-48 of a link's gain, or 0.4% of this error.
    assert_mean(error / found.error_variance, 1)


def test_a_seed_gives_the_same_noise_at_every_pilot_power():
    H = ricean_channels(3, generator=seeded(), dtype=torch.complex128)
    noises = [
        (estimate(H.numpy(), pilot_power=p, gains=1).channels * (1 + 1 / (3 * p)) - H) * p**0.5
        for p in (0.1, 50.0)
    ]
    assert_close(*noises, 1e-10)


def test_default_pilots_avoid_the_own_cell_and_strong_neighbours():
    drop = cellular_channels(20, 3, 4, generator=seeded())
    chosen = estimate(drop, pilot_power_dbm=0, pilots=4).assignment
    assert (chosen.view(20, 3, 4).sort().values == torch.arange(4)).all()
    drop = cell_free_channels(20, 5, 3, generator=seeded())
    heard = drop.gains[range(20), :2, drop.gains[:, 2].argmax(-1)]
    chosen = estimate(drop, pilot_power_dbm=0, pilots=2).assignment
    assert torch.equal(chosen[:, 2], heard.argmin(-1))


def test_the_result_unpacks_into_a_call():
    def solver(H, power, noise, serving, error_variance):
        return H.shape, error_variance.shape, serving.shape, power, noise

    drop = draw(2, **CELL_FREE, cluster_size=2, subcarriers=5)
    expected = ((2, 5, 4, 3, 1, 2), (2, 5, 4, 3), (2, 1, 4, 3), drop.power, drop.noise)
    assert solver(**estimate(drop, pilot_power_dbm=0)) == expected
    assert solver(**estimate(**drop, pilot_power=1, frequency_axis=True)) == expected


@pytest.mark.parametrize("batch", [(), 0, (2, 1)])
def test_any_batch_shape_works(batch):
    drop = draw(batch, **CELL_FREE, cluster_size=2, subcarriers=3, angular_spread=5)
    found = estimate(drop, pilot_power_dbm=0, pilots=2, time_correlation=0.5)
    assert found.channels.shape == drop.channels.shape


@pytest.mark.parametrize("is_plain", [False, True])
def test_gradients_by_the_channels_and_the_pilot_power(is_plain):
    drop = draw((), **CELLS, angular_spread=10, dtype=torch.complex128)

    def run(H, dbm):
        given = dataclasses.replace(drop, channels=1e-6 * H)
        given = dataclasses.replace(given, statistics=None, gains=None) if is_plain else given
        found = estimate(given, pilot_power_dbm=dbm, assignment=[0, 1, 0, 1], time_correlation=0.9)
        return 1e6 * found.channels, 1e12 * found.error_variance

    inputs = (1e6 * drop.channels, torch.full((4,), 20.0).double())
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_a_dead_link_has_no_error_and_a_finite_gradient():
    H = ricean_channels((), alpha=0, generator=seeded()).requires_grad_()
    found = estimate(H, pilot_power=1.0, pilots=2, time_correlation=0.5)
    found.channels.real.sum().backward()
    assert found.error_variance[0, 1] == 0
    assert H.grad.isfinite().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilot_power": None}, "got neither"),
        ({"pilot_power": 0}, "pilot_power must be finite and positive"),
        ({"pilot_power": [1, 2]}, "pilot_power must broadcast"),
        ({"pilot_power": 1e308}, "the pilots' SNR must be"),
        ({"pilot_power_dbm": 20}, "pilot_power_dbm needs a Drop"),
        ({"pilots": 0}, "pilots must be an integer"),
        ({"pilots": 2, "assignment": [0, 1, 2]}, r"assignment\[2\] is 2"),
        ({"assignment": [0.5, 1, 2]}, "assignment must hold integers"),
        ({"time_correlation": 1.1}, "time_correlation must be at most 1"),
        ({"noise": 0}, "noise must be"),
        ({"gains": -1}, "gains must be finite and non-negative"),
        ({"serving": [0, 1]}, "serving must give"),
        ({"frequency_axis": True}, "with frequency_axis=True"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        estimate_channels(torch.ones(3, 3, 1, 1), **{"pilot_power": 1.0, **changes})


def test_a_drop_refuses_what_contradicts_it():
    drop = draw(2, **CELLS)
    with pytest.raises(ValueError, match="noise must be None for a Drop"):
        estimate(drop, pilot_power=1, noise=1)
    with pytest.raises(ValueError, match="got both"):
        estimate(drop, pilot_power=1, pilot_power_dbm=0)
    with pytest.raises(ValueError, match="pilot_power_dbm must be from"):
        estimate(drop, pilot_power_dbm=math.nan)
    with pytest.raises(ValueError, match="must have the links"):
        estimate(dataclasses.replace(drop, channels=drop.channels[:1]), pilot_power=1)
