import re
import shlex

import numpy as np
import pytest
from support import assert_close, assert_same_solution, channels

import torchia
from torchia.cli import main
from torchia.io.channels import ChannelFile
from torchia.solvers.registry import NAMES, build

pytestmark = pytest.mark.own_device
BLOCK = 'block_3x4x4.npy --layout "(rx nr) (tx nt)" --axes rx=3,tx=3'
QUADRIGA = 'quadriga_uma.mat --layout "rx nr (tx nt) slice" --axes tx=4'
FIFTY = "--max-iterations 50 --tolerance 0"


@pytest.mark.parametrize(
    ("arguments", "known"),
    [
        (f"{BLOCK} {FIFTY}", "31.049955"),
        (BLOCK, "33.04"),
        (f"{QUADRIGA} {FIFTY}", "76.049831"),
        (QUADRIGA, "78.97"),
    ],
)
def test_known_values_of_real_files(arguments, known, shared_channels, monkeypatch, capsys):
    monkeypatch.chdir(shared_channels)
    assert main(shlex.split(f"solve {arguments} --snr-db 20 --backend fused")) == 0
    printed = capsys.readouterr().out
    rate = float(re.search(r"sum rate +(\S+)", printed)[1])
    assert round(rate, len(known) - 3) == float(known)
    assert arguments != BLOCK or "streams     2  2  2\n" in printed


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    H = channels().numpy()
    np.savez("h.npz", H=H)
    np.save("empty.npy", H[:0])
    np.save("pickled.npy", np.array([{}]))
    H[1, 0, 0, 0, 0] = np.nan
    np.save("nan.npy", H)
    (tmp_path / "text.mat").write_text("not a matrix")
    return tmp_path


def test_the_output_file_holds_the_solution(folder, capsys):
    assert main(shlex.split("solve h.npz --snr-db -10 --myopic --output s.npz")) == 0
    expected = torchia.ReconfigurablePrecoder(myopic=True)(channels(), 0.1)
    assert_same_solution(torchia.load_solution("s.npz"), expected)
    assert f"converged   {expected.converged.sum()} of 4" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.npy --snr-db 0", "missing.npy"),
        ("text.mat --snr-db 0", "text.mat"),
        ("pickled.npy --snr-db 0", "pickle"),
        ("empty.npy --snr-db 0", "no channels"),
        ("nan.npy --snr-db 0", "H[1, 0, 0, 0, 0]"),
        ("h.npz", "snr"),
        ("h.npz --snr-db loud", "loud"),
        ("h.npz --snr-db 1e9", "--snr-db"),
        ("h.npz --snr-db 0 --axes rx:3", "--axes"),
        ("h.npz --snr-db 0 --layout 'rx tx'", "does not fit"),
        ("h.npz --snr-db 0 --variable G", "H [4, 3, 3, 4, 4]"),
        ("h.npz --snr-db 0 --max-iterations 0", "max_iterations"),
        ("h.npz --snr-db 0 --output nowhere/s.npz", "writable folder"),
        ("h.npz --snr-db 0 --output ./h.npz", "must differ"),
        ("h.npz --snr-db 0 --power-dbm 3", "--noise-dbm"),
        ("h.npz --snr-db 0 --streams 0", "streams must"),
        ("h.npz --snr-db 0 --serving 0,0,1 --solver max_sinr", "--solver sum_rate"),
        ("h.npz --snr-db 0 --colour red", "--colour"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, folder, capsys):
    assert main(["solve", *shlex.split(arguments)]) != 0
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert message in printed.err


@pytest.mark.parametrize("name", NAMES)
def test_every_solver_is_on_offer(name, folder):
    assert main(shlex.split(f"solve h.npz --snr-db 0 --solver {name} --output s.mat")) == 0
    assert_same_solution(torchia.load_solution("s.mat"), build(name)(channels()), 1e-9)


@pytest.mark.filterwarnings("always::UserWarning")
def test_physical_units_and_absurd_ones(folder, capsys):
    np.save("far.npy", channels().numpy() * 1e-6)
    assert main(shlex.split("solve far.npy --power-dbm 30 --noise-dbm -90 --output s.npz")) == 0
    assert capsys.readouterr().err == ""
    solution = torchia.load_solution("s.npz")
    assert_close(solution.sum_rate, torchia.ReconfigurablePrecoder()(channels()).sum_rate, 1e-6)
    assert_close(solution.powers.sum(-1), 1000.0, 1e-9)
    assert main(shlex.split("solve far.npy --snr-db 20")) == 0
    assert (
        "torchia: warning: the direct links have a mean gain of -121 dB" in capsys.readouterr().err
    )


def test_a_file_is_solved_in_chunks(folder, monkeypatch, capsys):
    H, chunks = channels((3, 2), 3, 1, 4, serving=[0, 0, 0]), ChannelFile.chunks
    monkeypatch.setattr(ChannelFile, "chunks", lambda file: chunks(file, 50))
    np.save("cell.npy", H[..., 0, 0, :])
    command = "solve cell.npy --layout 'a b rx nt' --snr-db 0 --solver sum_rate --weights 1,2,3"
    assert main(shlex.split(f"{command} --output s.npz")) == 0
    expected = torchia.SumRatePrecoder()(H, serving=[0, 0, 0], weights=[1, 2, 3])
    assert_same_solution(torchia.load_solution("s.npz"), expected, 1e-12)
    H[2, 1, 0, 0, 0, 3] = np.inf
    np.save("cell.npy", H[..., 0, 0, :])
    assert main(shlex.split(command)) == 2
    assert "H[2, 1, 0, 0, 0, 3]" in capsys.readouterr().err
