import csv
import os
import runpy
import shlex
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.stats
import torch
import yaml
from support import DATA, assert_close, channels
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia.cli import main
from torchia.experiments import load_results, plot, sweep
from torchia.experiments.sweeps.run_folder import RunFolder

pytestmark = pytest.mark.own_device
CONFIG = {
    "count": 600,
    "init": "random",
    "history": True,
    "grid": {"size": "3x2x2", "snr_db": [0, 15], "estimation_error": [0, 0.1]},
    "solvers": {
        "fused": {"solver": "reconfigurable", "max_iterations": 40},
        "torch": {"solver": "mmse", "max_iterations": 8},
    },
}


def table(run, name="results.csv"):
    with (run / name).open(encoding="utf-8", newline="") as file:
        return [{**row, "seconds_per_channel": None} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return sweep(CONFIG, {"output": tmp_path_factory.mktemp("whole")})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(CONFIG, sort_keys=False))
    return tmp_path


def test_the_folder_holds_true_summaries(whole):
    results = load_results(whole, "fused", snr_db=15, estimation_error=0)
    row, rates = table(whole)[2], results["sum_rate"]
    interval = scipy.stats.t.interval(0.95, 599, rates.mean(), scipy.stats.sem(rates))
    names = ["sum_rate", "ci95_low", "ci95_high", "streams", "iterations", "converged"]
    expected = [rates.mean(), *interval, *(results[name].mean() for name in names[3:])]
    assert_close([float(row[name]) for name in names], expected, 1e-6)
    curve = [
        r
        for r in table(whole, "history.csv")
        if r["solver"] == "fused" and r["snr_db"] == "15" and r["estimation_error"] == "0"
    ]
    assert_close(float(curve[-1]["sum_rate"]), rates.mean(), 1e-4)

    events = EventAccumulator(str(whole / "tensorboard" / "0_fused")).Reload()
    logged = events.Scalars(events.Tags()["scalars"][0])
    assert [event.step for event in logged] == [0, 15]
    assert_close(logged[1].value, rates.mean(), 1e-5)
    assert (
        yaml.safe_load((whole / "run.yaml").read_text())["versions"]["torch"] == torch.__version__
    )
    assert (whole / "rate.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_chunk_size_changes_nothing_and_the_seed_does(whole):
    assert table(sweep(CONFIG, {"chunk_size": 25})) == table(whole)
    double = {"precision": "complex128", "solvers.fused.max_iterations": 300, "count": 301}
    a, b = (sweep(CONFIG, {"chunk_size": n, "output": f"by{n}", **double}) for n in (128, 4096))
    assert table(a) == table(b)
    assert table(sweep(CONFIG, {"seed": 1, "output": "other"})) != table(whole)


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_table(whole, folder):
    command = ["sweep", "small.yaml", "--chunk_size", "128"]
    with subprocess.Popen([sys.executable, "-m", "torchia", *command]) as process:
        while len(list(folder.glob("runs/small/pieces/*.npz"))) < 3 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    done = {path: path.stat().st_mtime_ns for path in folder.glob("runs/small/pieces/*.npz")}
    with pytest.raises(ValueError, match="unfinished"):
        plot("runs/small")
    assert main([*command, "--chunk-size=256"]) == 0
    assert table(folder / "runs/small") == table(whole)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in done.items())


def test_a_full_disk_loses_nothing(whole, folder, monkeypatch, capsys):
    save, calls = np.savez, iter(range(100))

    def fill_the_disk(file, **arrays):
        if next(calls) == 3:
            file.write(b"half a piece")
            raise OSError(28, "No space left on device")
        save(file, **arrays)

    monkeypatch.setattr(np, "savez", fill_the_disk)
    assert main(["sweep", "small.yaml"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert len(os.listdir("runs/small/pieces")) == 3
    assert main(["sweep", "small.yaml"]) == 0
    assert table(folder / "runs/small") == table(whole)


@pytest.mark.parametrize("launcher", ["torchrun", "devices"])
@pytest.mark.slow
def test_two_processes_give_the_table_of_one(launcher, whole, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = "-m torchia sweep small.yaml --chunk_size 30 --device cpu"
    if launcher == "torchrun":
        place = f"--master-addr 127.0.0.1 --master-port {port}"
        command = f"-m torch.distributed.run --nproc-per-node 2 {place} {command}"
    else:
        command += " --devices 2"
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        [sys.executable, *command.split()],
        env=os.environ | loopback,
        timeout=240,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "2 processes" in done.stderr
    assert table(folder / "runs/small") == table(whole)


@pytest.mark.parametrize("change", [{"seed": 1}, {"solvers.fused.myopic": True}, {"count": 601}])
def test_another_config_never_touches_a_run(whole, change):
    before = {path: path.stat().st_mtime_ns for path in whole.rglob("*")}
    with pytest.raises(FileExistsError, match=f"differs in {next(iter(change)).split('.')[0]}"):
        sweep(CONFIG, {"output": whole, **change})
    assert {path: path.stat().st_mtime_ns for path in whole.rglob("*")} == before


def test_a_file_a_checkpoint_and_a_class_of_the_users(folder):
    H = channels(9, dtype=torch.complex64)
    np.save("h.npy", H)
    (folder / "my_solvers.py").write_text(
        "class MatchedFilter:\n"
        "    def __init__(self, antenna):\n"
        "        self.antenna = antenna\n"
        "    def __call__(self, H, power):\n"
        "        w = H.diagonal(dim1=1, dim2=2)[:, self.antenna].mH\n"
        "        return (w / w.norm(dim=-1, keepdim=True) * power**0.5)[..., None]\n"
    )
    checkpoint = DATA / "checkpoint_v1.ckpt"
    solvers = {
        "net": {"checkpoint": str(checkpoint)},
        "=1+$x": {"solver": "my_solvers.MatchedFilter", "antenna": 1},
    }
    config = {"channels": {"file": "h.npy"}, "solvers": solvers, "grid": {"snr_db": 10}}
    (folder / "own.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert main(["sweep", "own.yaml"]) == 0

    expected = torchia.load_precoder(checkpoint)(H, 10.0).sum_rate
    assert_close(load_results("runs/own", "net")["sum_rate"], expected, 1e-4)
    W = torch.nn.functional.normalize(H[:, range(3), range(3), 1].conj(), dim=-1)[..., None]
    assert_close(load_results("runs/own", "=1+$x")["sum_rate"], torchia.sum_rate(H, W, 0.1), 1e-4)
    assert table(folder / "runs/own")[1]["solver"] == "'=1+$x"
    np.save("h.npy", 2 * H)
    with pytest.raises(FileExistsError, match="content of its input files"):
        sweep("own.yaml")


def test_it_designs_on_the_estimate_and_scores_on_the_truth():
    """With no knowledge, beamforming from 4 antennas to 1 gains nothing over one antenna."""
    grid = {"size": "1x1x4", "snr_db": 0, "estimation_error": [0, 0.5, 1]}
    run = sweep({"count": 20_000, "grid": grid, "solvers": ["reconfigurable"]})
    gains = [
        2 ** load_results(run, "reconfigurable", estimation_error=e)["sum_rate"] - 1
        for e in (0, 0.5, 1)
    ]
    assert_close([gains[0].mean(), gains[2].mean()], [4, 1], 0.05)
    assert gains[2].mean() + 1 < gains[1].mean() < gains[0].mean() - 1


def test_every_solver_sees_the_same_channels_with_cells_and_weights():
    solver = {"solver": "wmmse", "max_iterations": 5}
    config = {
        "serving": [0, 0, 1],
        "weights": [1, 2, 3],
        "count": 5,
        "solvers": {"a": solver, "b": solver},
    }
    a, b = (load_results(sweep(config), label) for label in "ab")
    assert_close(a["rates"], b["rates"], 0)
    assert_close(a["sum_rate"], a["rates"] @ [1, 2, 3], 1e-10)


@pytest.mark.parametrize("figure", ["rate", "convergence", "regime_map", "time"])
def test_the_stored_run_of_format_1_opens_whole(figure, folder):
    run = shutil.copytree(DATA / "run_v1", folder / "old")
    assert main(["plot", "old", "--figure", figure]) == 0
    assert (run / f"{figure}.png").read_bytes().startswith(b"\x89PNG")
    rates = load_results(run, "wmmse", snr_db=10)["sum_rate"]
    assert_close(rates.mean(), float(table(run)[1]["sum_rate"]), 1e-6)
    assert not RunFolder(run).missing(100)


def test_a_run_goes_on_with_the_shipped_weights_that_it_began_with(tmp_path):
    def rates(name, solver="unfolded_wmmse"):
        config = {"count": 3, "grid": {"size": "2x2x2"}, "solvers": {"net": solver}}
        return load_results(sweep(config, {"output": tmp_path / name}), "net")["rates"].tolist()

    today, manifest = rates("run"), tmp_path / "run" / "run.yaml"
    shutil.rmtree(tmp_path / "run" / "pieces")
    assert rates("run") == today
    shutil.rmtree(tmp_path / "run" / "pieces")
    manifest.write_text(manifest.read_text().replace("pretrained: general\n", ""))  # as in 0.1
    named = rates("named", {"solver": "unfolded_wmmse", "pretrained": "rayleigh"})
    assert rates("run") == named != today


@pytest.mark.slow
def test_the_script_to_copy_runs():
    runpy.run_path(str(DATA.parents[1] / "train" / "sweep.py"))["main"](count=3, output="mine")
    assert len(load_results("mine", "WMMSE", alpha=1, snr_db=0)["sum_rate"]) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--cuont 3", "'cuont'; did you mean count?"),
        ("--grid.snr 3", "'grid.snr'"),
        ("--grid.snr_db [1,1]", "distinct"),
        ("--grid.size 4x4", "grid.size"),
        ("--grid.estimation_error 2", "at most 1"),
        (
            "--solvers.fused.starts 2",
            "solvers.fused: solver 'reconfigurable' got an unexpected keyword argument 'starts'",
        ),
        ("--solvers.new magic", "'magic'"),
        ("--solvers.new no_such.Solver", "cannot be imported"),
        ("--solvers.new subspace_ia --grid.size 3x2x3", "3 users"),
        ("--count", "followed by a value"),
        ("--device cuda:99", "'cuda:99'"),
        ("--output .", "empty folder"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(arguments, message, capsys):
    assert main(["sweep", "small.yaml", *shlex.split(arguments)]) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert printed.count("\n") == 1
    assert os.listdir() == ["small.yaml"]
