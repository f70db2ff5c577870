"""Sweeps over pilot power and block size, against direct calls on the same draws."""

import csv
import shutil

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
import yaml
from own_precoders import Recorder
from support import DATA, assert_close, channels

import torchia
from torchia.experiments import load_results, plot, sweep, sweeps
from torchia.experiments.seeds import keyed_rng
from torchia.experiments.sweeps.config import SweepConfig
from torchia.io.configs import find_config, read_config

pytestmark = pytest.mark.own_device
RZF, rzf = {"solver": "zero_forcing", "regularized": True}, torchia.ZeroForcingPrecoder
WMMSE = {"solver": "wmmse", "max_iterations": 3, "backend": "torch"}
CELLS = {"cells": 3, "users_per_cell": 2, "tx_antennas": 3}
BAND = {"subcarriers": 5, "delay_spread": 2e-6}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def swept(draws=False, **config):
    with pytest.MonkeyPatch.context() as patch:
        if not draws:  # a figure takes longer than these sweeps
            patch.setattr(sweeps.sweeping, "plot", lambda *_: None)
        return sweep({"count": 3, "precision": "complex128", **config})


def first_drop(model, size=16, **settings):
    generator = keyed_rng(0, 0, 0)
    return torchia.preset_channels(
        model, size, generator=generator, dtype=torch.complex128, **settings
    )


def table(run):
    with (run / "results.csv").open(encoding="utf-8", newline="") as file:
        return [*csv.DictReader(file)]


def test_solvers_design_on_pilots_told_or_not_and_are_scored_on_the_truth():
    solvers = {"told": RZF, "not": RZF | {"told_error": False}, "own": "own_precoders.Recorder"}
    grid = {"pilot_power_dbm": [-10, 10], "pilots": 2, "time_correlation": 0.9}
    run = swept(channels={"model": "cellular", **CELLS}, grid=grid, solvers=solvers)
    drop = first_drop("cellular", 128, **CELLS)
    for dbm in grid["pilot_power_dbm"]:
        pilots = grid | {"pilot_power_dbm": dbm}
        told = {**torchia.estimate_channels(drop, generator=keyed_rng(0, 3, 0), **pilots)}
        for label in solvers:
            call = told | {"error_variance": None} if label == "not" else told
            sent = rzf(regularized=True)(**call).beamformers
            rates = torchia.user_rates(drop.channels, sent, drop.noise, serving=drop.serving)
            assert_close(load_results(run, label, pilot_power_dbm=dbm)["rates"], rates[:3], 1e-8)


def test_estimation_error_is_told_only_on_request_and_then_as_a_conditional_mean():
    config = {"count": 128, "grid": {"size": "2x8x8", "estimation_error": 0.36}}
    swept(**config, solvers=["own_precoders.Recorder"], output="not")
    X, variance, _ = Recorder.last
    assert variance is None
    swept(**config, solvers={"a": {"solver": "own_precoders.Recorder", "told_error": True}})
    mean, variance, _ = Recorder.last
    assert_close(mean, 0.8 * X, 1e-12)
    H = torchia.ricean_channels(128, 2, 8, 8, generator=keyed_rng(0, 0, 0), dtype=X.dtype)
    assert_close(variance, 0.36 * H.abs().square().mean((-2, -1)), 1e-12)
    # Means of 32,768 entries, whose standard error is below 0.003.
    assert_close((H - mean).abs().square().mean(), variance.mean(), 0.01)
    assert ((H - mean) * mean.conj()).mean().abs() < 0.01


def test_blocks_and_their_centres_with_masks_weights_and_budgets_per_antenna():
    model = {"access_points": 3, "users": 2, "tx_antennas": 2, "cluster_size": 2, **BAND}
    problem = {"weights": [1.0, 2.0], "per_antenna": True}
    run = swept(
        channels={"model": "cell_free", **model},
        grid={"subcarriers_per_block": 3, "pilot_power_dbm": 0},
        solvers={"blocks": RZF, "centre": RZF | {"told_blocks": False}},
        draws=True,
        figure="map",
        **problem,
    )
    drop = first_drop("cell_free", **model)
    estimate = torchia.estimate_channels(drop, pilot_power_dbm=0.0, generator=keyed_rng(0, 3, 0))
    call = {name: x[:3] if torch.is_tensor(x) else x for name, x in {**estimate}.items()}
    centres = {name: call[name][:, [1, 4]] for name in ("H", "error_variance")}
    for label, own in {"blocks": {"subcarriers_per_block": 3}, "centre": centres}.items():
        sent = rzf(regularized=True)(**call | own, **problem).beamformers[:, [0, 0, 0, 1, 1]]
        rates = torchia.user_rates(drop.channels[:3], sent, drop.noise, serving=call["serving"])
        expected = rates.mean(1) @ torch.tensor(problem["weights"]).double()
        assert_close(load_results(run, label)["sum_rate"], expected, 1e-6)


def test_without_blocks_any_solver_designs_for_each_subcarrier_of_a_model():
    solver = {"solver": "max_sinr", "streams": 1, "max_iterations": 2, "backend": "torch"}
    run = swept(grid={"size": "2x2x2", **BAND}, solvers={"a": solver}, history=True)
    generator = keyed_rng(0, 0, 0)
    H = torchia.ricean_channels(16, 2, 2, 2, 1, 0, generator, torch.complex128, **BAND)[:3]
    expected = torchia.MaxSINRPrecoder(streams=1, max_iterations=2, backend="torch")(H, 100.0)
    assert_close(load_results(run, "a")["rates"], expected.rates.mean(1), 1e-9)
    assert (run / "history.csv").exists()


def test_the_ricean_model_is_estimated_with_its_known_gains_in_db_or_dbm():
    common = {"size": "2x1x2", "alpha": 0.5, "subcarriers": 3, "subcarriers_per_block": 2}
    solvers = ["own_precoders.Recorder"]
    in_db = swept(grid=common | {"snr_db": 20, "pilot_snr_db": 10}, solvers=solvers, output="db")
    H, variance, size = Recorder.last
    gains = torch.tensor([[1, 0.25], [0.25, 1]]).double()
    assert (H.shape, size) == ((3, 3, 2, 2, 1, 2), 2)
    assert_close(variance, (gains / (1 + 2 * 10 * gains)).expand(3, 2, 2), 1e-12)
    grid = common | {"power_dbm": -70, "pilot_power_dbm": -80}
    (row,) = table(swept(grid=grid, noise_dbm=-90, solvers=solvers))
    assert (row["sum_rate"], row["pilot_power_dbm"]) == (table(in_db)[0]["sum_rate"], "-80")


def test_a_files_frequency_axis_is_used_wherever_it_lies():
    H = channels((4, 2, 5), 2, 1, 2)
    np.save("h.npy", H.permute(3, 2, 4, 5, 6, 0, 1))
    source = {"file": "h.npy", "layout": "rx freq tx nr nt drop time"}
    run = swept(
        channels=source, count=None, grid={"subcarriers_per_block": 2}, solvers={"a": WMMSE}
    )
    expected = torchia.WMMSEPrecoder(3, backend="torch")(H, 100.0, subcarriers_per_block=2).sum_rate
    assert_close(load_results(run, "a")["sum_rate"], expected.flatten(), 1e-9)
    means = expected.mean(1).numpy()
    _, high = scipy.stats.t.interval(0.95, 3, means.mean(), scipy.stats.sem(means))
    assert_close(float(table(run)[0]["ci95_high"]), high, 1e-6)


@pytest.mark.parametrize("is_file", [False, True])
def test_results_depend_on_neither_the_chunks_nor_the_count_nor_interruptions(is_file):
    config = {
        "channels": {"model": "cellular", **CELLS, **BAND},
        "grid": {"pilot_power_dbm": 0, "time_correlation": 0.9, "subcarriers_per_block": 2},
        "solvers": {"a": WMMSE, "b": WMMSE | {"told_blocks": False}},
        "init": "random",
        "count": 20,
    }
    if is_file:  # with unequal antennas
        cell = np.empty((2, 2), object)
        for k, l in np.ndindex(2, 2):
            cell[k, l] = channels((20, 5), 1, k + 1, l + 2, seed=2 * k + l)[:, :, 0, 0].numpy()
        scipy.io.savemat("h.mat", {"H": cell})
        config["channels"] = {"file": "h.mat", "layout": "drop freq nr nt"}
        config |= {"noise_dbm": -10, "grid": config["grid"] | {"power_dbm": 0}}
    whole, cut = swept(**config, output="whole"), swept(**config, chunk_size=1)
    (cut / "pieces" / "0-0-16-20.npz").unlink()
    swept(**config)
    fewer = swept(**config | {"count": 2}, output="fewer")
    for label in "ab":
        expected = load_results(whole, label)["rates"]
        assert_close(load_results(cut, label)["rates"], expected, 0)
        assert_close(load_results(fewer, label)["rates"], expected[:2], 1e-9)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"grid": {"pilot_snr_db": 0}}, "solvers.mmse must take error_variance or have told_error"),
        ({"grid": {"subcarriers": 2, "subcarriers_per_block": 2}}, "or have told_blocks: false"),
        ({"grid": {"pilot_snr_db": 0}, "solvers": ["own_precoders.Matched"]}, "got Matched"),
        ({"grid": {"subcarriers_per_block": 2}}, "grid.subcarriers must be given"),
        ({"grid": {"subcarriers": 2, "subcarriers_per_block": 0}}, "per_block must .* got 0"),
        ({"grid": {"pilot_power_dbm": 0}}, "must be grid.pilot_snr_db without"),
        ({"grid": {"pilot_snr_db": 0}, "channels": {"model": "iid"}}, "grid.pilot_power_dbm with"),
        ({"channels": {"model": "iid", "pilots": 2}}, "pilots must be a key of grid"),
        ({"grid": {"pilots": 2}}, "grid.pilots must go with"),
        ({"grid": {"pilot_snr_db": 0, "time_correlation": [2, 1]}}, "at most 1, got 2"),
        ({"grid": {"pilot_snr_db": 0, "estimation_error": 0.1}}, "must be 0 with a pilot power"),
        ({"solvers": {"a": {"solver": "mmse", "told_error": "no"}}}, "a.told_error must be True"),
        ({"channels": {"file": "h.npy"}, "grid": {"subcarriers_per_block": 2}}, "one axis freq"),
    ],
)
def test_a_mistake_is_refused_before_any_work(config, message, tmp_path):
    np.save("h.npy", channels())
    with pytest.raises(ValueError, match=message):
        swept(**{"solvers": ["mmse"], **config})
    assert not (tmp_path / "runs").exists()


def test_the_stored_run_of_format_4_opens_whole_and_resumes_with_the_same_numbers():
    run = shutil.copytree(DATA / "run_v4", DATA.joinpath("run_v4").relative_to(DATA))
    plot(run)
    assert "Pilot" in (run / "results.tex").read_text()
    stored = load_results(run, "centre", pilot_power_dbm=10)
    (run / "pieces" / "1-1-0-3.npz").unlink()
    manifest = yaml.safe_load((run / "run.yaml").read_text())
    swept(**manifest["config"] | {"output": "run_v4"})
    assert_close(load_results(run, "centre", pilot_power_dbm=10)["rates"], stored["rates"], 1e-8)
    assert manifest["format_version"] == 4


@pytest.mark.parametrize("name", ["pilot_power", "block_size"])
def test_the_bundled_configs_are_valid(name):
    assert SweepConfig.of(read_config(find_config(name))).plot


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pilot_power", "block_size"])
def test_the_bundled_configs_run(name):
    assert (sweep(name, {"count": 2}) / "rate.pdf").exists()
