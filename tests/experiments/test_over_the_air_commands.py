"""`OverTheAirPrecoder` in `solve`, `sweep` and `fit`."""

import csv
import shlex
import shutil

import numpy as np
import pytest
import torch
import yaml
from support import DATA, assert_close, channels, seeded

import torchia
from torchia import OverTheAirPrecoder
from torchia.cli import main
from torchia.experiments import load_results, plot, sweep, sweeps

pytestmark = pytest.mark.own_device
AIR = {"solver": "reconfigurable", "over_the_air": {"pilots": 8, "rounds": 3}}
CONFIG = {"count": 130, "grid": {"size": "3x2x2"}, "solvers": {"air": AIR, "exact": "wmmse"}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", channels(3).numpy())


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_solve_prints_the_rate_the_overhead_and_the_net_rate(capsys):
    words = "solve h.npy --snr-db 20 --myopic --rounds 2 --reverse-power 0.5 --coherence-time 1000"
    assert main(words.split()) == 0
    solver = OverTheAirPrecoder(
        torchia.ReconfigurablePrecoder(myopic=True), 16, 2, reverse_power=0.5
    )
    rate, printed = (
        solver(channels(3), 100.0, generator=seeded()).sum_rate.mean(),
        capsys.readouterr().out,
    )
    assert f"sum rate    {rate:.6f}" in printed
    assert "112 pilot symbols, and 192 numbers fed back" in printed
    assert f"net rate    {rate * (1 - 0.208):.6f}" in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--solver sum_rate", "global knowledge"),
        ("--max-iterations 3", "set rounds"),
        ("--error-variance 0.1", "must be unset"),
        ("--pilots 2", "pilots must be at least"),
    ],
)
def test_solve_refuses(words, message, capsys):
    assert main(f"solve h.npy --snr-db 20 --over-the-air {words}".split()) != 0
    assert message in capsys.readouterr().err


def test_a_sweep_s_net_rates_follow_from_its_history_however_it_is_split(monkeypatch):
    run = sweep(CONFIG | {"figure": "net_rate", "coherence_times": [100, 1e6], "output": "a"})
    monkeypatch.setattr(sweeps.sweeping, "plot", lambda *_: None)
    split = sweep(CONFIG | {"chunk_size": 1, "output": "b"})
    assert_close(*(load_results(x, "air")["rates"] for x in (run, split)), 0)
    air, exact = rows(run / "results.csv")
    assert (air["symbols"], air["feedback"], exact["symbols"]) == ("80", "108", "")
    history = [float(x["sum_rate"]) for x in rows(run / "history.csv") if x["solver"] == "air"]
    short, long, free, _ = rows(run / "net_rates.csv")
    assert (short["rounds"], long["rounds"], free["rounds"]) == ("1", "3", "")
    assert_close(float(short["net_rate"]), history[0] * (1 - (8 + 24 + 18) / 100), 1e-6)
    assert_close(float(free["net_rate"]), float(exact["sum_rate"]), 1e-6)
    assert (run / "net_rate.pdf").exists()


def test_a_sweep_names_a_wrong_setting():
    with pytest.raises(ValueError, match=r"solvers\.air: over_the_air must be true, or map"):
        sweep(CONFIG | {"solvers": {"air": AIR | {"over_the_air": {"pilot": 8}}}})


@pytest.mark.parametrize(
    "grid", [{"estimation_error": 0.1}, {"subcarriers": 4, "subcarriers_per_block": 2}], ids=str
)
def test_a_sweep_refuses_to_send_pilots_over_anything_but_the_true_channels(grid):
    with pytest.raises(ValueError, match="must be unset over the air"):
        sweep(CONFIG | {"grid": grid, "solvers": {"air": AIR | {"told_blocks": False}}})


def test_a_checkpoint_runs_over_the_air_unless_told_otherwise(monkeypatch):
    path, own = str(DATA / "checkpoint_v7.ckpt"), torchia.ReconfigurablePrecoder.unfolded(2)
    loaded = torchia.load_precoder(path, into=own)
    assert (loaded.solver, loaded.pilots, loaded.rounds) == (own, 12, 2)
    monkeypatch.setattr(sweeps.sweeping, "plot", lambda *_: None)
    solvers = {"air": {"checkpoint": path}, "exact": {"checkpoint": path, "over_the_air": False}}
    run = sweep({"count": 2, "history": True, "coherence_times": 500, "solvers": solvers})
    assert [bool(row["rounds"]) for row in rows(run / "net_rates.csv")] == [True, False]


def test_the_stored_run_of_format_5_opens_whole_and_resumes_with_the_same_numbers():
    run = shutil.copytree(DATA / "run_v5", DATA.joinpath("run_v5").relative_to(DATA))
    assert plot(run).name == "net_rate.png"
    stored, manifest = load_results(run, "air"), yaml.safe_load((run / "run.yaml").read_text())
    (run / "pieces" / "0-0-0-3.npz").unlink()
    sweep(manifest["config"] | {"output": "run_v5"})
    assert_close(load_results(run, "air")["rates"], stored["rates"], 1e-5)
    assert (manifest["format_version"], stored["symbols"][0]) == (5, 80)


def test_fit_trains_over_the_air_and_its_checkpoint_runs_there(tmp_path, capsys):
    words = shlex.split(
        "fit --config over_the_air --model.layers 2 --model.over_the_air '{pilots: 12}' "
        "--data.batch_size 16 --data.steps_per_epoch 20 --data.validation_size 8 --data.alpha 1 "
        "--trainer.max_epochs 1 --trainer.accelerator cpu --trainer.default_root_dir ."
    )
    assert main(words) == 0
    path = "lightning_logs/version_0/checkpoints/last.ckpt"
    trained = torchia.load_precoder(path)
    untrained = OverTheAirPrecoder(torchia.ReconfigurablePrecoder.unfolded(2), 12, 2)
    assert (trained.pilots, trained.rounds) == (12, 2)
    after, before = (
        x(channels(200), 100.0, generator=seeded()).sum_rate for x in (trained, untrained)
    )
    assert after.mean() > before.mean()
    assert main(["solve", "h.npy", "--snr-db", "20", "--checkpoint", path, "--rounds", "3"]) == 0
    assert "120 pilot symbols" in capsys.readouterr().out
    assert main([*words, "--trainer.max_epochs", "2", "--ckpt_path", path]) == 0
    assert main(["fit", "--model.layers", "2", "--ckpt_path", path]) != 0
    assert "the checkpoint has over_the_air=" in capsys.readouterr().err


def test_the_stored_checkpoint_gives_its_stored_solution():
    H, path = np.load(DATA / "steps.npz")["strong.channels"], DATA / "checkpoint_v7.ckpt"
    found = torchia.load_precoder(path)(H, 100.0, generator=seeded())
    assert torch.load(path, weights_only=True)["torchia"]["format_version"] == 7
    expected = torchia.load_solution(DATA / "checkpoint_v7_solution.npz")
    assert_close(found.history, expected.history, 1e-4)  # the noise is drawn in single precision


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "figure"), [("rate_against_rounds", "convergence"), ("net_rate", "net_rate")]
)
def test_the_bundled_configs_run(name, figure):
    assert (sweep(name, {"count": 2}) / f"{figure}.pdf").exists()
