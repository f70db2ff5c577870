"""Budgets, fair solvers and fairness metrics in `solve`, `sweep` and `fit`."""

import csv
import shlex
import shutil

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from support import DATA, assert_close, assert_same_solution, channels, quick_and_slow

import torchia
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule, load_results, plot, sweep
from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.solvers.own_module import as_solver

pytestmark = pytest.mark.own_device
MASK = [[True, True, False], [False, True, True], [True, True, True]]
SMALL = {"model": "cell_free", "access_points": 5, "users": 3, "tx_antennas": 2, "side": 300.0}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", channels(5, 3, 1, 2))
    return tmp_path


def table(run, name="results.csv"):
    with (run / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("options", "solver", "call"),
    [
        ("--solver max_min --serving all", torchia.MaxMinPrecoder(), {"serving": [[True] * 3] * 3}),
        ("--serving [[1,1,0],[0,1,1],[1,1,1]]", torchia.SumRatePrecoder(), {"serving": MASK}),
        ("--per-antenna", torchia.SumRatePrecoder(), {"per_antenna": True}),
        (
            "--solver zero_forcing --regularized --waterfilling",
            torchia.ZeroForcingPrecoder(True, True),
            {},
        ),
    ],
)
def test_solve_gives_what_the_call_gives(options, solver, call, capsys):
    assert main(shlex.split(f"solve h.npy --snr-db 10 {options} --output s.npz")) == 0
    expected, printed = solver(np.load("h.npy"), 10.0, **call), capsys.readouterr().out
    assert_same_solution(torchia.load_solution("s.npz"), expected, 1e-12)
    assert f"worst rate {expected.rates.amin(-1).mean():.4f}" in printed
    assert ("objective" in printed) == (expected.objective is not None)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve h.npy --snr-db 0 --per-antenna --solver max_sinr", "need --solver sum_rate, wmmse"),
        ("solve h.npy --snr-db 0 --serving [[1,2],[0,1]]", "rows of 0 and 1"),
        ("solve h.npy --snr-db 0 --serving [[1,1],[0,1]]", "[rx, tx] = [3, 3]"),
        ("sweep figure1 --per_antenna true", "got per_antenna=True"),
        ("sweep figure1 --metrics fairness", "metrics must be one of"),
        ("sweep cell_free --channels.cluster_size 3", "cluster_size must be None with pooled"),
    ],
)
def test_mistakes_are_named(command, message, capsys):
    assert main(shlex.split(command)) == 2
    assert message in capsys.readouterr().err


def test_a_sweep_of_a_file_reports_fairness():
    config = {"channels": {"file": "h.npy"}, "serving": MASK, "per_antenna": True, "history": True}
    config |= {"precision": "complex128", "solvers": ["max_min", "wmmse"], "init": "random"}
    run = sweep(config, {"metrics": ["worst_rate", "jain_index"], "grid.snr_db": [0, 10]})
    expected = torchia.MaxMinPrecoder()(np.load("h.npy"), 10.0, serving=MASK, per_antenna=True)
    assert_close(load_results(run, "max_min", snr_db=10)["objective"], expected.objective, 1e-4)
    *_, fair, plain = table(run)
    rates = load_results(run, "wmmse", snr_db=10)["rates"]
    jain = rates.sum(1) ** 2 / (3 * (rates**2).sum(1))
    found = [float(plain[name]) for name in ("worst_rate", "fifth_percentile", "jain_index")]
    assert_close(found, [rates.min(1).mean(), np.percentile(rates, 5), jain.mean()], 1e-7)
    assert plain["objective"] == ""
    assert_close(float(fair["objective"]), float(fair["worst_rate"]), 1e-7)
    histories = table(run, "history.csv")
    assert all(
        bool(x["objective"]) == (x["solver"] == "max_min") != bool(x["sum_rate"]) for x in histories
    )


@pytest.mark.parametrize("source", ["clusters", "ricean"])
def test_sweeps_of_models_do_not_depend_on_their_pieces(source):
    config = {"channels": SMALL | {"cluster_size": 2}}
    config = config if source == "clusters" else {"serving": "all", "grid": {"size": "3x1x2"}}
    config |= {"count": 130, "solvers": ["proportional_fair", "maximum_ratio"]}
    runs = [sweep(config, {"chunk_size": size, "output": f"run{size}"}) for size in (128, 4096)]
    first, second = (load_results(run, "proportional_fair")["rates"] for run in runs)
    assert_close(first, second, 0)
    matched = load_results(runs[0], "maximum_ratio")["rates"]
    assert (np.log(first).sum(1) > np.log(matched).sum(1)).all()


@pytest.mark.parametrize(
    "figure", quick_and_slow(["rate", "map"], "convergence", "time", "user_rates")
)
def test_the_stored_run_of_format_2_opens_whole(figure, folder):
    run = shutil.copytree(DATA / "run_v2", folder / "old")
    assert plot(run, figure).read_bytes().startswith(b"\x89PNG")
    results = load_results(run, "max_min")
    assert_close(results["objective"], results["rates"].min(1), 1e-5)
    assert_close(results["objective"].mean(), float(table(run)[0]["objective"]), 1e-6)
    assert not RunFolder(run).missing(100)


def test_a_run_of_format_1_can_show_the_new_metrics(folder):
    run = shutil.copytree(DATA / "run_v1", folder / "old")
    before = plot(run, "regime_map").read_bytes()
    assert main(shlex.split("plot old --figure regime_map --metrics sum_rate,worst_rate")) == 0
    assert (run / "regime_map.png").read_bytes() != before


class Matched(torch.nn.Module):
    """Matched filters, whose power follows a learned exponent of the gain."""

    def __init__(self, excess=1.0):
        super().__init__()
        self.exponent, self.excess = torch.nn.Parameter(torch.ones(())), excess

    def forward(self, H, power, serving, per_antenna=False):
        rows = H.transpose(-3, -2).flatten(-2)
        sizes = rows.norm(dim=-1, keepdim=True)
        shares = (self.exponent * sizes.log()).softmax(1)
        sent = 1e3 * power.sqrt()[..., None, None] * shares * rows.mH / sizes
        call = {"serving": serving, "per_antenna": per_antenna}
        return self.excess * torchia.layers.BudgetProjection()(sent, power, **call)


def test_a_module_of_ones_own_is_held_to_every_budget():
    H, call = channels(4, 3, 1, 2), {"serving": torch.tensor(MASK), "per_antenna": True}
    solution = as_solver(Matched())(H, 2.0, **call)
    assert_close(torchia.user_rates(H, solution.beamformers, serving=MASK), solution.rates, 1e-9)
    assert_close(solution.beamformers.abs().square().sum((1, 3)), 2.0, 1e-9)
    with pytest.raises(ValueError, match="BudgetProjection"):
        as_solver(Matched(excess=1.01))(H, 2.0, **call)


@pytest.mark.parametrize(("loss", "is_own"), [("max_min", True), ("proportional_fair", False)])
def test_training_on_a_fair_loss_under_many_budgets(loss, is_own):
    settings = {name: x for name, x in SMALL.items() if name != "model"} | {"cluster_size": 3}
    sizes = {"batch_size": 16, "steps_per_epoch": 12, "validation_size": 32}
    data = ChannelDataModule(model="cell_free", model_settings=settings, per_antenna=True, **sizes)
    module = UnfoldingModule("wmmse", 2, {}, 0.03, Matched() if is_own else None, loss)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_epochs=1, **quiet)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    (after,) = trainer.validate(module, data, verbose=False)
    assert after["val/loss"] < before["val/loss"]
    assert after["val/exact_worst_rate"] > after["val/worst_rate"] > 0
    assert (after["val/exact_jain_index"] > 0.999) == (loss == "max_min")


@pytest.mark.slow
@pytest.mark.parametrize("serving", ["all", "[[1,1,0],[0,1,1],[1,1,1]]"])
def test_fit_takes_a_mask_for_a_file(serving):
    command = (
        f"fit --model.solver wmmse --model.layers 1 --data.file h.npy --data.serving {serving} "
        "--data.per_antenna true --model.loss max_min --data.steps_per_epoch 2 "
        "--trainer.max_epochs 1 --trainer.accelerator cpu"
    )
    assert main(shlex.split(command)) == 0


@pytest.mark.slow
def test_the_bundled_cell_free_figure_ranks_its_solvers():
    rows = table(sweep("cell_free_fairness", {"count": 2}))
    best = {
        x: max(rows, key=lambda row: float(row[x]))["solver"] for x in ("sum_rate", "worst_rate")
    }
    assert best == {"sum_rate": "Sum rate", "worst_rate": "Max-min"}
