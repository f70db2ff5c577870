"""Sweeps and training over a file: its drops, its units, and its arrays gathered by pattern."""

import csv
import shlex
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
import yaml
from matplotlib.figure import Figure
from support import DATA, assert_close, channels, seeded

import torchia
from torchia.cli import main
from torchia.experiments import ChannelDataModule, load_results, plot, sweep

pytestmark = pytest.mark.own_device
# 8 drops of 14 x 12 resource elements, which differ far less within a drop than between drops.
GRID = channels((8, 1, 1), 2, 2, 2) + 0.1 * channels((8, 14, 12), 2, 2, 2, seed=1)
AXES = "drop time freq rx tx nr nt"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def swept(layout="sionna", stored="drop rx nr tx nt time freq", **config):
    np.save("h.npy", GRID.permute(*map(AXES.split().index, stored.split())))
    source = {"file": "h.npy", "layout": layout}
    return sweep({"channels": source, "solvers": ["maximum_ratio"], **config})


def first_row(run):
    with (run / "results.csv").open(encoding="utf-8", newline="") as file:
        return next(csv.DictReader(file))


def interval(row):
    return [float(row[edge]) for edge in ("ci95_low", "ci95_high")]


def expected_interval():
    means = torchia.MaximumRatioPrecoder()(GRID, 100.0).sum_rate.mean((1, 2)).numpy()
    return scipy.stats.t.interval(0.95, 7, means.mean(), scipy.stats.sem(means))


@pytest.mark.filterwarnings("error:.*drop")
@pytest.mark.parametrize(
    ("layout", "stored"),
    [
        ("sionna", "drop rx nr tx nt time freq"),
        ("subcarrier rx tx nr nt ... symbol", "freq rx tx nr nt drop time"),
        ("time d freq a b c e -> (freq d time) a b c e", "time drop freq rx tx nr nt"),
    ],
)
def test_the_interval_is_over_drops(layout, stored):
    row = first_row(swept(layout, stored))
    assert (row["channels"], row["drops"]) == ("1344", "8")
    assert_close(interval(row), expected_interval(), 1e-4)


@pytest.mark.parametrize(("count", "drops"), [(100, 1), (400, 3)])
def test_a_count_says_how_few_drops_it_is(count, drops):
    with pytest.warns(
        UserWarning, match=rf"{count} channels .* only {drops} drop\(s\) of the file's 8"
    ):
        row = first_row(swept(count=count))
    assert row["drops"] == str(drops)
    assert bool(row["ci95_low"]) == (drops > 1)


def test_an_older_run_gets_its_drops_from_the_file_or_no_interval():
    run = swept()
    manifest = yaml.safe_load((run / "run.yaml").read_text()) | {"format_version": 2}
    del manifest["batch_axes"], manifest["noise_dbm"]
    (run / "run.yaml").write_text(yaml.safe_dump(manifest, sort_keys=False))
    assert_close(interval(first_row(swept())), expected_interval(), 1e-4)
    shutil.move("h.npy", "gone.npy")
    with pytest.warns(UserWarning, match="no confidence intervals"):
        assert plot(run).exists()


def test_training_holds_out_whole_drops():
    marked = GRID.clone()
    marked[..., 0, 0, 0, 0] = torch.arange(8.0).view(8, 1, 1)
    np.save("h.npy", marked.movedim(0, 2))
    data = ChannelDataModule(file="h.npy", layout="time freq drop rx tx nr nt", validation_size=50)
    assert data.held_out[:, 0, 0, 0, 0].tolist() == [7] * 50
    assert data.stored[:, 0, 0, 0, 0].real.unique().tolist() == [*range(7)]
    np.save("h.npy", GRID[0])
    with pytest.warns(UserWarning, match="single drop"):
        ChannelDataModule(file="h.npy", layout="time freq rx tx nr nt")


@pytest.mark.parametrize(("drops", "held"), [(2, 1), (4, 1), (5, 1), (9, 1), (10, 2)])
def test_training_holds_out_a_fifth_of_the_drops_but_at_least_one(drops, held):
    np.save("h.npy", np.arange(1.0, drops + 1).repeat(3).reshape(drops, 3, 1, 1))
    data = ChannelDataModule(file="h.npy", layout="drop freq rx tx")
    assert data.stored.real.unique().tolist() == [*range(1, drops - held + 1)]
    assert (len(data.stored), len(data.held_out)) == (3 * (drops - held), 3 * held)


@pytest.fixture
def drawn(monkeypatch):
    """The first panel of each figure that is saved."""
    panels, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda x, *a, **k: panels.append(x.axes[0]) or save(x, *a, **k)
    )
    return panels


def test_budgets_in_dbm_are_shown_in_dbm(drawn):
    np.save("h.npy", 1e-6 * channels(4))
    config = {"channels": {"file": "h.npy"}, "noise_dbm": -95, "grid": {"power_dbm": [20, 50]}}
    run = sweep(config | {"solvers": ["wmmse"], "history": True})
    assert (drawn[-1].get_xlabel(), drawn[-1].get_title()) == ("Transmit power (dBm)", "")
    assert drawn[-1].lines[0].get_xdata().tolist() == [20, 50]
    assert (first_row(run)["power_dbm"], first_row(run)["snr_db"]) == ("20", "115")
    by_power, by_snr = (
        load_results(run, "wmmse", **x) for x in ({"power_dbm": 50}, {"snr_db": 145})
    )
    assert_close(by_power["rates"], by_snr["rates"], 0)
    plot(run, "regime_map")
    assert drawn[-1].get_xlabel() == "Transmit power (dBm)"
    plot(run, "convergence")
    assert [text.get_text() for text in drawn[-1].figure.legends[0].texts] == ["20 dBm", "50 dBm"]
    plot(run, "user_rates")
    assert drawn[-1].get_title() == "20 dBm"


def test_the_stored_run_of_format_3_opens_whole_without_its_file(drawn):
    run = shutil.copytree(DATA / "run_v3", DATA.joinpath("run_v3").relative_to(DATA))
    plot(run)
    rates = load_results(run, "wmmse", power_dbm=20)["sum_rate"]
    means = rates.reshape(3, 2).mean(-1)
    expected = scipy.stats.t.interval(0.95, 2, means.mean(), scipy.stats.sem(means))
    band = drawn[-1].collections[0].get_paths()[0].vertices
    assert_close(np.unique(band[band[:, 0] == 20, 1]), expected, 1e-9)
    assert_close(interval(first_row(run)), expected, 1e-6)


def test_one_variable_gathers_nested_users_and_inspect_suggests_it(capsys):
    path, pattern = DATA / "nested_users.mat", "dataset{:}.user{:}.channel"
    H = torchia.load_channels(path, "tx rx nr nt freq", pattern)
    assert H.shape == (4, 3, 2, 1, 8)
    for l, station in enumerate(scipy.io.loadmat(path, simplify_cells=True)["dataset"]):
        for k, user in enumerate(station["user"]):
            assert_close(H[:, k, l, 0], user["channel"].T, 0)
    assert main(["inspect", str(path)]) == 0
    command = shlex.split(capsys.readouterr().out.partition("run: torchia ")[2])
    assert command[2:6] == ["--variable", pattern, "--layout", "tx rx nr nt freq"]
    assert main(command) == 0


def test_gathering_counts_in_numbers_reads_in_chunks_and_names_a_misfit():
    H = torch.randn(12, 2, 2, 1, 3, dtype=torch.complex128, generator=seeded())
    with h5py.File("h.h5", "w") as file:
        for i, links in enumerate(H.numpy()):
            file[f"drop_{i}/re"], file[f"drop_{i}/im"] = links.real, links.imag
    call = ("h.h5", "drop rx tx nr nt", "drop_*/re,drop_*/im")
    assert_close(torchia.load_channels(*call), H, 0)
    assert_close(torchia.io.channels.ChannelFile(*call).read(slice(9, 11)), H[9:11], 0)
    with h5py.File("h.h5", "a") as file:
        file["drop_12/re"] = np.ones(3)
    with pytest.raises(ValueError, match=r"one shape.*numbers \[12\] the file has \[3\]"):
        torchia.load_channels(*call)
    with pytest.raises(ValueError, match="variable must be in the file"):
        torchia.load_channels("h.h5", variable="user_*/H")
