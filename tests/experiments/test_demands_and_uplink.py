"""Least rates, efficiency, the uplink and the capacity in `solve`, `sweep` and `fit`."""

import csv
import shutil

import numpy as np
import pytest
import torch
import yaml
from support import DATA, assert_close, channels

import torchia
from torchia.cli import main
from torchia.experiments import ChannelDataModule, load_results, plot, sweep, sweeps
from torchia.experiments.seeds import keyed_rng
from torchia.experiments.training.scoring import scored

pytestmark = pytest.mark.own_device
CELLS = {"cells": 3, "users_per_cell": 2, "tx_antennas": 4}
H = channels(3, 4, 1, 3, serving=[0, 0, 1, 1])
LAYOUT = "drop rx tx nr nt"
UPLINK = H.permute(0, 2, 1, 4, 3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweeps.sweeping, "plot", lambda *_: None)
    np.save("down.npy", H.numpy())
    np.save("up.npy", UPLINK.numpy())


def solved(words):
    return main(["solve", *words.split(), "--layout", LAYOUT]) == 0


def swept(**config):
    return sweep({"count": 3, "precision": "complex128", **config})


def test_solve_reports_the_power_the_efficiency_and_what_is_feasible(capsys):
    words = "down.npy --power-dbm 10 --noise-dbm -10 --serving 0,0,1,1 --min-rates 1,2,1,2"
    assert solved(f"{words} --circuit-power 3 --output s.npz")
    call = {"serving": [0, 0, 1, 1], "min_rates": [1, 2, 1, 2]}
    found, printed = (
        torchia.EnergyEfficiencyPrecoder(3)(H, 10.0, 0.1, **call),
        capsys.readouterr().out,
    )
    assert f"efficiency  {found.objective[found.feasible].mean():.6g}" in printed
    assert f"total power {found.powers[found.feasible].sum((1, 2)).mean():.6g} mW" in printed
    assert f"feasible    {found.feasible.sum()} of 3" in printed
    assert torch.equal(torchia.load_solution("s.npz").feasible, found.feasible)


def test_solve_takes_an_uplink_and_antenna_shares(capsys):
    assert solved("up.npy --snr-db 10 --uplink --serving all")
    found = torchia.SumRatePrecoder()(UPLINK, 10.0, serving=torch.ones(2, 4) > 0, uplink=True)
    assert f"sum rate    {found.sum_rate.mean():.6f}" in capsys.readouterr().out
    assert solved("down.npy --snr-db 10 --serving 0,0,1,1 --antenna-shares 0.5,0.3,0.2")
    found = torchia.SumRatePrecoder()(H, 10.0, serving=[0, 0, 1, 1], per_antenna=[5.0, 3, 2])
    assert f"sum rate    {found.sum_rate.mean():.6f}" in capsys.readouterr().out


def test_a_sweep_has_the_powers_and_efficiencies_of_direct_calls_in_milliwatts():
    run = swept(
        channels={"model": "cellular", **CELLS},
        grid={"min_rate": [1, 30]},
        circuit_power=2000,
        amplifier_efficiency=0.5,
        solvers=["min_power", "energy_efficiency", "maximum_ratio"],
        history=True,
    )
    drop = torchia.cellular_channels(
        128, generator=keyed_rng(0, 0, 0), dtype=torch.complex128, **CELLS
    )
    call = {**drop, "H": drop.channels[:3], "min_rates": 1}
    least, best = (
        x(**call) for x in (torchia.MinPowerPrecoder(), torchia.EnergyEfficiencyPrecoder(2000, 0.5))
    )
    assert_close(
        load_results(run, "min_power", min_rate=1)["total_power"], least.objective, 0, 1e-6
    )
    assert_close(
        load_results(run, "energy_efficiency", min_rate=1)["efficiency"], best.objective, 0, 1e-5
    )
    assert_close(load_results(run, "min_power", min_rate=1)["objective"], least.objective, 0, 1e-6)
    steps = list(csv.DictReader((run / "history.csv").read_text().splitlines()))
    steps = [x for x in steps if x["solver"] == "energy_efficiency" and float(x["min_rate"]) == 1]
    assert_close(float(steps[-1]["objective"]), best.objective.mean(), 0, 1e-5)
    rows = list(csv.DictReader((run / "results.csv").read_text().splitlines()))
    assert [float(row["feasible"]) for row in rows[::3]] == [1, 0]
    assert_close(float(rows[2]["total_power"]), 3 * drop.power, 0, 1e-6)


@pytest.mark.parametrize("serving", [[0, 0, 1, 1], "all"], ids=str)
def test_a_sweep_of_an_uplink_file(serving):
    run = swept(
        channels={"file": "up.npy", "layout": LAYOUT},
        uplink=True,
        serving=serving,
        solvers=["fractional_power"],
        init="random",
    )
    given = torch.ones(2, 4) > 0 if serving == "all" else serving
    expected = torchia.FractionalPowerPrecoder()(UPLINK, 100.0, serving=given, uplink=True)
    assert_close(load_results(run, "fractional_power")["rates"], expected.rates, 1e-8)


@pytest.mark.parametrize("uplink", [False, True])
def test_the_capacity_is_a_curve_above_solvers_that_see_estimates(uplink):
    settings = CELLS | {"cells": 1, "uplink": uplink}
    run = swept(
        channels={"model": "cellular", **settings},
        grid={"pilot_power_dbm": 0},
        solvers=["sum_capacity", "wmmse"],
    )
    drop = torchia.cellular_channels(
        128, generator=keyed_rng(0, 0, 0), dtype=torch.complex128, **settings
    )
    capacity, delivered = (load_results(run, x)["sum_rate"] for x in ("sum_capacity", "wmmse"))
    assert_close(capacity, torchia.sum_capacity(drop.channels[:3], drop.power, drop.noise), 1e-6)
    assert (capacity > delivered).all()
    row = next(csv.DictReader((run / "results.csv").read_text().splitlines()))
    assert row["worst_rate"] == row["streams"] == ""


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"solvers": ["min_power"]}, "must be given to MinPowerPrecoder"),
        ({"solvers": ["energy_efficiency"]}, "keys of the config itself"),
        ({"solvers": ["sum_capacity"]}, "one transmitter or one receiver"),
        ({"solvers": ["sum_capacity"], "weights": [1, 2, 3]}, "takes no weights"),
        ({"solvers": ["sum_capacity"], "metrics": "jain_index"}, "users' rates"),
        ({"metrics": "efficiency"}, "circuit_power must be given"),
        ({"min_rates": 1, "grid": {"min_rate": 1}}, "min_rates must be unset"),
        ({"min_rates": [1, 2]}, "min_rates must broadcast"),
        ({"channels": {"model": "cellular"}, "uplink": True}, "a key of channels"),
    ],
)
def test_a_sweep_refuses(config, message):
    with pytest.raises(ValueError, match=message):
        swept(**{"solvers": ["maximum_ratio"], **config})


def test_the_stored_run_of_format_6_opens_whole_and_resumes_with_the_same_numbers():
    run = shutil.copytree(DATA / "run_v6", DATA.joinpath("run_v6").relative_to(DATA))
    plot(run)
    assert "Total power" in (run / "results.tex").read_text()
    stored = load_results(run, "min_power", min_rate=2)
    manifest = yaml.safe_load((run / "run.yaml").read_text())
    (run / "pieces" / "1-0-0-3.npz").unlink()
    sweep(manifest["config"] | {"output": "run_v6"})
    assert_close(
        load_results(run, "min_power", min_rate=2)["total_power"], stored["total_power"], 0, 1e-6
    )
    assert manifest["format_version"] == 6


@pytest.mark.parametrize(
    "source",
    [
        {"file": "up.npy", "layout": LAYOUT, "serving": [0, 0, 1, 1], "estimation_error": 0.1},
        {"model": "cellular", "model_settings": CELLS, "pilot_power_dbm": 0},
        {"users": 4, "rx_antennas": 3, "tx_antennas": 1, "serving": [0] * 4},
    ],
    ids=["file", "model", "ricean"],
)
def test_training_on_an_uplink(source):
    batch = ChannelDataModule(uplink=True, batch_size=2, **source).training_batch(0, 0, 0)
    network = torchia.WMMSEPrecoder.unfolded(2)
    found = scored(network, batch)
    truth = batch.channels.permute(0, 2, 1, 4, 3)
    assert found.solution.precoders.shape[-2] == 1
    assert_close(
        found.rates,
        torchia.user_rates(truth, found.solution.beamformers, serving=batch.serving, uplink=True),
        1e-4,
    )
    found.rates.sum().backward()


@pytest.mark.slow
def test_the_bundled_config_runs():
    assert plot(sweep("least_power", {"count": 2})).exists()
