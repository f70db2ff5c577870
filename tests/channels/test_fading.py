"""Correlation over antennas and over subcarriers, against closed forms."""

import math

import numpy as np
import pytest
import torch
from fading_support import assert_mean, local_scattering
from support import assert_close, seeded

import torchia
from torchia import cell_free_channels, cellular_channels, preset_channels, ricean_channels
from torchia.channels.delays import checked_taps
from torchia.channels.scattering import correlation_matrices

pytestmark = pytest.mark.own_device
TWO_TAPS = {"delays": [0, 2e-6], "powers_db": [3, 3]}
SMALL = {
    "cellular": {"cells": 2, "users_per_cell": 1, "tx_antennas": 2},
    "cell_free": {"access_points": 3, "users": 2, "tx_antennas": 2},
    "d2d": {"pairs": 2},
    "iid": {"cells": 2},
}


def unit_fading(drop):
    gains = torch.ones(1, 1, 1) if drop.gains is None else drop.gains
    return drop.channels / (gains[:, None] if drop.subcarriers else gains).sqrt()[..., None, None]


@pytest.mark.parametrize(("antennas", "spread"), [(1, 5), (8, 10), (8, 100), (400, 1e-3), (400, 8)])
def test_the_correlation_matrix_is_the_integral(antennas, spread):
    angles = torch.tensor([0.3, math.pi / 2, -2.5], dtype=torch.float64)
    R = correlation_matrices(angles, spread, antennas)
    assert_close(R, torch.stack([local_scattering(x, spread, antennas) for x in angles]), 1e-9)
    assert torch.linalg.cholesky(R).isfinite().all()


@pytest.mark.parametrize("kappa", [0, 2])
def test_rows_have_the_correlation_of_their_direction(kappa):
    drop = cellular_channels(
        1, 2, 1, 5000, 4, angular_spread=15, kappa=kappa, subcarriers=2, generator=seeded()
    )
    offsets = torch.view_as_complex(drop.rx_positions[0, :, None] - drop.tx_positions[0])
    for k, l in np.ndindex(2, 2):
        h, angle = unit_fading(drop)[0, 1, k, l], offsets[k, l].angle()
        R = local_scattering(angle, 15, 4) + kappa * local_scattering(angle, 0, 4)
        assert_mean(h.conj()[:, :, None] * h[:, None], R / (kappa + 1))


def test_without_spread_a_link_points_at_the_nearest_copy():
    drop = cell_free_channels(2, 3, 4, 1, 200, angular_spread=0, generator=seeded())
    offsets = drop.rx_positions[:, :, None] - drop.tx_positions[:, None]
    assert (offsets.abs() > 500).any()
    angles = torch.view_as_complex((offsets + 500) % 1000 - 500).angle()
    response = (1j * math.pi * torch.arange(200) * angles.sin()[..., None]).exp()
    h = unit_fading(drop)[..., 0, :]
    assert_close(h, h[..., :1] * response.conj(), 2e-4)  # 10 deviations of the diagonal loading


@pytest.mark.parametrize(("count", "spread"), [(1, 1e-7), (12, 0), (64, 3e-5), (1200, 3e-7)])
def test_the_exponential_profile_has_its_frequency_correlation(count, spread):
    response = checked_taps(count, 30e3, spread, None).response()
    expected = 1 / (1 + 2j * np.pi * np.arange(count) * 30e3 * spread)
    assert_close(response @ response[0].conj(), expected, 1e-6)


@pytest.mark.parametrize("name", SMALL)
def test_every_model_correlates_subcarriers_and_keeps_its_geometry(name):
    band = {"subcarriers": 5, "subcarrier_spacing": 60e3, "delay_spread": 1e-6}
    flat, drop = (
        preset_channels(name, 3000, generator=seeded(), **SMALL[name], **x) for x in ({}, band)
    )
    assert drop.channels.shape == (3000, 5, *flat.channels.shape[1:])
    assert (flat.subcarriers, drop.subcarriers) == (None, 5)
    assert name == "iid" or torch.equal(flat.gains, drop.gains)
    h = unit_fading(drop)[:, :, 1, 0, 0, 0]
    assert_mean(h * h[:, :1].conj(), 1 / (1 + 2j * math.pi * torch.arange(5) * 0.06))


@pytest.mark.parametrize(("spread", "delay"), [(None, 2e-6), (2e-6, 4e-6)])
def test_own_taps_with_a_line_of_sight_alpha_and_unequal_antennas(spread, delay):
    alpha = torch.full((4000, 2, 2), 0.5, requires_grad=True)
    band = {"subcarriers": 6, "delay_profile": TWO_TAPS, "delay_spread": spread}
    h = ricean_channels(4000, 2, [1, 2], [3, 2], alpha, 3.0, seeded(), **band)[1][0]
    assert h.shape == (4000, 6, 2, 3)
    assert h.requires_grad
    scattered = (1 + (-2j * math.pi * torch.arange(6) * 30e3 * delay).exp()) / 2
    assert_mean((h * h[:, :1].conj())[..., 1, 2], 0.25 * (3 + scattered) / 4)


def test_phase_and_root_keep_their_power_on_subcarriers():
    drop = cellular_channels(2, fading="phase", subcarriers=3, generator=seeded())
    assert_close(unit_fading(drop).abs(), 1, 1e-6)
    drop = preset_channels("gnn4com", 3000, cells=1, subcarriers=3, generator=seeded())
    assert_mean(drop.channels.abs().square(), math.gamma(1.5))


@pytest.mark.parametrize("changes", [{"cluster_size": 2}, {"pooled": True}, {}])
def test_a_solver_takes_each_subcarrier_by_itself(changes):
    drop = cell_free_channels(2, 3, 4, subcarriers=5, generator=seeded(), **changes)
    assert "cluster_size" not in changes or drop.serving.shape == (2, 1, 4, 3)
    assert torchia.MaximumRatioPrecoder()(**drop).rates.shape == (2, 5, 4)
    assert repr(drop).startswith("Drop(batch=[2], subcarriers=5, users=4")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subcarriers": 0}, "subcarriers must be an integer of at least 1"),
        ({"subcarriers": None, "delay_spread": 1e-7}, "when delay_spread is given"),
        ({"subcarrier_spacing": 0}, "subcarrier_spacing must be"),
        ({"delay_spread": 300}, "must be in seconds"),
        ({"delay_spread": math.nan}, "delay_spread must be a finite"),
        ({"delay_profile": [0, 1]}, "delay_profile must map"),
        ({"delay_profile": TWO_TAPS | {"delays": [0]}}, "lists of one length"),
        ({"delay_profile": TWO_TAPS | {"delays": [0, -1]}}, r"delays\[1\] is -1"),
        ({"delay_profile": TWO_TAPS | {"delays": [0, 50]}}, "must be in seconds"),
        ({"delay_profile": TWO_TAPS | {"delays": [0, 0]}, "delay_spread": 1e-7}, "one delay"),
        ({"angular_spread": -1}, "angular_spread must be"),
        ({"angular_spread": 1e9}, "at most 360 degrees"),
        ({"angular_spread": 5, "fading": "phase"}, "angular_spread must be None"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        cellular_channels(**{"subcarriers": 2, **changes})


@pytest.mark.parametrize("model", [cellular_channels, ricean_channels])
@pytest.mark.parametrize(("batch", "subcarriers"), [(10**7, 1000), (1, 10**9)])
def test_memory_is_checked_before_drawing(model, batch, subcarriers):
    with pytest.raises(MemoryError, match=f"{subcarriers} subcarriers"):
        model(batch, subcarriers=subcarriers)
