"""The models with path loss against closed forms, and in sweeps and training."""

import math
import shlex

import numpy as np
import pytest
import scipy.stats
import torch
from support import assert_close, seeded

import torchia
from torchia import cell_free_channels, cellular_channels, d2d_channels, preset_channels
from torchia.channels.models import MODELS
from torchia.cli import main
from torchia.experiments import ChannelDataModule, load_results, plot, sweep
from torchia.experiments.sweeps.channels import SweepChannels
from torchia.experiments.sweeps.run_folder import RunFolder

pytestmark = pytest.mark.own_device


def metres(drop):
    return torch.cdist(
        drop.rx_positions, drop.tx_positions, compute_mode="donot_use_mm_for_euclid_dist"
    )


def decibels(drop):
    return 10 * drop.gains.log10()


def follows(samples, distribution):
    return scipy.stats.kstest(np.ravel(samples), distribution).pvalue > 1e-3


def test_users_are_uniform_in_their_hexagon():
    drop = cellular_channels(500, 19, 3, 1, 1, spacing=200, min_distance=30, generator=seeded())
    own, nearest = metres(drop).min(-1)
    assert (nearest == torch.tensor(drop.serving)).all()

    def share_within(r):  # of a hexagon with apothem 100, less the disc of 30 m
        angle = np.arccos(np.minimum(100 / r, 1))
        area = np.pi * r**2 - 6 * r**2 * (angle - np.sin(2 * angle) / 2)
        return (area - np.pi * 30**2) / (2 * 3**0.5 * 100**2 - np.pi * 30**2)

    assert follows(own, share_within)
    offsets = torch.view_as_complex(drop.rx_positions - drop.tx_positions[:, list(drop.serving)])
    assert scipy.stats.chisquare(np.histogram(offsets.angle(), 12)[0]).pvalue > 1e-3
    assert_close(
        torch.pdist(drop.tx_positions[0]).sort().values[[0, 41, 42]], [200, 200, 200 * 3**0.5], 1e-9
    )


def test_cellular_loss_shadowing_and_fading():
    drop = cellular_channels(300, 3, 2, 2, 2, generator=seeded())
    shadowing = decibels(drop) + 128.1 + 37.6 * (metres(drop) / 1000).log10()
    assert follows(shadowing, scipy.stats.norm(0, 8).cdf)
    assert follows(drop.channels.abs().square() / drop.gains[..., None, None], "expon")
    assert_close([drop.power, drop.noise], [10**4.3, 10**-9.5], 0, rtol=1e-12)
    flat = cellular_channels(2, fading="phase", generator=seeded())
    assert_close(flat.channels.abs().square() / flat.gains[..., None, None], 1.0, 1e-5)


@pytest.mark.parametrize("cells", [7, 19])
def test_with_wrap_around_every_cell_is_a_central_one(cells):
    drop = cellular_channels(
        2000, cells, 1, 1, 1, wrap_around=True, shadowing_db=0, generator=seeded()
    )
    heard = decibels(drop).sum(-1)
    assert scipy.stats.f_oneway(*heard.T).pvalue > 1e-3
    assert drop.serving is None


def test_d2d_distances_and_two_slopes():
    drop = d2d_channels(100, 20, side=1e5, shadowing_db=0, generator=seeded())
    assert follows(metres(drop).diagonal(0, 1, 2), scipy.stats.uniform(2, 63).cdf)
    drop = d2d_channels(20, 20, side=100, shadowing_db=0, generator=seeded())
    assert 0 <= drop.rx_positions.min() < drop.rx_positions.max() <= 100
    d, wavelength = metres(drop).clamp_min(1), 299_792_458 / 2.4e9
    # Free space, and beyond the bend the two-ray law, which knows no wavelength.
    near, far = (
        20 * (2 * math.pi * d / wavelength).log10(),
        20 * (math.pi / 2 * d**2 / 1.5**2).log10(),
    )
    assert_close(decibels(drop), 2.5 * torch.eye(20) - 6 - torch.maximum(near, far), 1e-9)


def test_cell_free_loss_and_correlated_shadowing():
    drop = cell_free_channels(1, 20_000, 4, 1, 1, side=20, wrap_around=False, generator=seeded())
    shadowing = (decibels(drop) + 30.5 + 36.7 * (metres(drop).square() + 100).sqrt().log10())[0]
    apart = torch.cdist(drop.rx_positions[0], drop.rx_positions[0])
    assert_close(shadowing.cov() / 16, 2 ** (-apart / 9), 0.05)
    wrapped = cell_free_channels(200, 5, 5, shadowing_db=0, generator=seeded())
    squares = 10 ** (-(decibels(wrapped) + 30.5) / 18.35) - 100
    assert_close(squares.mean(), 1000**2 / 6, 0, rtol=0.04)  # on a torus
    assert squares.max() <= 1000**2 / 2


def test_pooling_joins_antennas_and_budgets():
    apart, pooled = (
        cell_free_channels(2, 3, 4, 2, 5, pooled=x, generator=seeded()) for x in (False, True)
    )
    assert_close(pooled.channels[:, :, 0, :, 5:10], apart.channels[:, :, 1], 0)
    assert (pooled.power, pooled.serving) == (3 * apart.power, (0,) * 4)


def test_a_cluster_is_a_users_strongest_access_points():
    drop = cell_free_channels(5, 9, 4, cluster_size=3, generator=seeded())
    assert (drop.serving == (drop.gains >= drop.gains.sort().values[..., -3:-2])).all()


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_seeded_and_goes_to_a_solver(name):
    changes = {"pooled": True} if "cell_free" in name else {}
    a, b, c = (preset_channels(name, (1, 2), generator=seeded(x), **changes) for x in (0, 0, 1))
    assert torch.equal(a.channels, b.channels)
    assert not torch.equal(a.channels, c.channels)
    solution = torchia.WMMSEPrecoder(2)(**a)
    true = torchia.user_rates(a.channels, solution.beamformers, a.noise, serving=a.serving)
    assert_close(solution.rates, true, 1e-2)
    elsewhere = preset_channels(name, 1, dtype=torch.complex128, device="meta")
    assert (elsewhere.channels.is_meta, elsewhere.channels.dtype) == (True, torch.complex128)


@pytest.mark.parametrize(
    ("name", "stored", "count"), [("gnn_d2d", 200.16, 500), ("gnn4com", 4.326, 2000)]
)
def test_presets_give_the_rates_that_their_sources_store(name, stored, count):
    """Those are means of as many draws or fewer, so the difference has twice the variance."""
    drop = preset_channels(name, count, generator=seeded(), dtype=torch.complex128)
    rates = torchia.WMMSEPrecoder(100, 0)(**drop).sum_rate
    assert abs(rates.mean() - stored) < 3 * rates.std() * (2 / count) ** 0.5


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("cellular", {"cells": 5, "wrap_around": True}, "cells must be 7, 19"),
        ("cellular", {"min_distance": 250}, "min_distance must be below half"),
        ("cellular", {"tx_antennas": 0}, "tx_antennas must"),
        ("cellular", {"power_dbm": math.nan}, "power_dbm must"),
        ("d2d", {"max_distance": 1}, "max_distance must"),
        ("d2d", {"pair": 3}, "did you mean pairs"),
        ("cell_free", {"fading": "rice"}, "fading must"),
        ("urban", {}, "model must be one of"),
    ],
)
def test_bad_settings_are_named(name, changes, message):
    with pytest.raises(ValueError, match=message):
        preset_channels(name, 1, **changes)


def test_a_drop_that_cannot_fit_is_refused_by_its_sizes():
    with pytest.raises(MemoryError, match=r"128 network\(s\) of 1000000 users"):
        torchia.d2d_channels(128, pairs=10**6)


def test_a_sweep_takes_a_models_settings_as_axes(tmp_path):
    config = {
        "count": 3,
        "channels": {"model": "cellular", "cells": 3, "users_per_cell": 2},
        "grid": {"tx_antennas": [2, 3], "power_dbm": [20, 40]},
        "solvers": {"a": {"solver": "wmmse", "max_iterations": 5}},
        "output": tmp_path,
    }
    run = RunFolder(sweep(config))
    drop = SweepChannels(run.config).truth(run.config.points[3], slice(0, 1)).drops[0]
    assert (drop.channels.shape[-1], drop.power) == (3, 1e4)
    expected = torchia.WMMSEPrecoder(5)(**drop).rates[:3]
    assert_close(load_results(tmp_path, "a", tx_antennas=3, power_dbm=40)["rates"], expected, 1e-3)
    for figure in ("user_rates", "map"):
        assert plot(tmp_path, figure).read_bytes().startswith(b"\x89PNG")
    with pytest.raises(FileExistsError, match="differs in grid"):
        sweep(config | {"grid": dict(reversed(config["grid"].items()))})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep d2d --grid.snr_db 3", "has no setting 'snr_db'"),
        ("sweep d2d --serving 0,0", "has its own"),
        ("sweep d2d --grid.pairs 0,4", "pairs must"),
        ("sweep figure1 --figure map", "needs a channels.model"),
        ("fit --config unfold --data.model d2d", "from model_settings only"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(arguments)) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "runs").exists()


def test_training_draws_among_a_models_settings():
    settings = {"cells": 3, "users_per_cell": [1, 2], "power_dbm": [20, 30]}
    data = ChannelDataModule(
        batch_size=2, validation_size=2, model="cellular", model_settings=settings
    )
    batches = [data.training_batch(0, i, 0) for i in range(30)]
    found = {(batch.channels.shape[1], round(batch.snr_db[0].item())) for batch in batches}
    assert found == {(3, 115), (3, 125), (6, 115), (6, 125)}
    assert data.validation_snr_db == [115]


@pytest.mark.slow
@pytest.mark.parametrize("config", ["cellular", "d2d", "cell_free"])
def test_the_bundled_configs_run(config, tmp_path):
    assert len(list(sweep(config, {"count": 2, "output": tmp_path}).glob("*.png"))) == 1
