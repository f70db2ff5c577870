"""`torchia solve` with streams, errors and blocks, against direct calls."""

import shlex

import numpy as np
import pytest
import scipy.io
import torch
from support import assert_same_solution, channels

import torchia
from torchia.cli import main
from torchia.io.channels import ChannelFile

pytestmark = pytest.mark.own_device
H = channels((3, 5), 2, 2, 3)
ERRORS = torch.linspace(0.01, 0.2, 60, dtype=torch.float64).reshape(3, 5, 2, 2)
SOLVE = 'solve h.mat --variable H --layout "nr nt freq rx tx drop" --snr-db 10'
RZF = "--solver zero_forcing --regularized"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = {"H": H.permute(4, 5, 1, 2, 3, 0), "E": ERRORS.permute(2, 3, 1, 0)}
    stored |= {"links": ERRORS[0, 0], "drops": ERRORS[:, 0], "negative": -ERRORS[0, 0]}
    stored["first"] = H
    scipy.io.savemat("h.mat", {name: x.numpy() for name, x in stored.items()})
    chunks = ChannelFile.chunks
    monkeypatch.setattr(ChannelFile, "chunks", lambda file: chunks(file, 250))


@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize(
    ("flags", "variance"),
    [
        ("", None),
        ("--error-variance 0.1", 0.1),
        ("--error-variance links", ERRORS[0, 0]),
        ('--error-variance drops --error-layout "drop rx tx"', ERRORS[:, :1]),
        ('--error-variance E --error-layout "rx tx freq drop"', ERRORS),
    ],
)
def test_the_saved_solution_is_that_of_a_direct_call(flags, variance, size, capsys):
    flags += f" --subcarriers-per-block {size}" if size else ""
    assert main(shlex.split(f"{SOLVE} {RZF} --streams 1,2 {flags} --output s.mat")) == 0
    solver = torchia.ZeroForcingPrecoder(regularized=True, streams=[1, 2])
    expected = solver(H, 10.0, error_variance=variance, subcarriers_per_block=size)
    if size is None:  # the batch keeps the file's order
        expected = expected[np.arange(3)[None], np.arange(5)[:, None]]
    assert_same_solution(torchia.load_solution("s.mat"), expected, 1e-9)
    printed = capsys.readouterr().out
    assert f"{expected.sum_rate.mean():.6f}" in printed
    assert "streams     1  2\n" in printed
    assert ("lower bounds" in printed) == (variance is not None)


def test_a_users_class_gets_the_variance_as_a_tensor():
    from own_precoders import Recorder

    flags = "--solver own_precoders.Recorder --error-variance 0.5 --subcarriers-per-block 5"
    assert main(shlex.split(f"{SOLVE} {flags}")) == 0
    assert Recorder.last[1].tolist() == [[[0.5, 0.5], [0.5, 0.5]]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--error-variance nan", "--error-variance must be a finite"),
        ("--error-variance negative", "negative must be"),
        ("--error-variance nothing", "got 'nothing'"),
        ("--error-variance E", "fits --error-layout"),
        ('--error-variance E --error-layout "rx tx drop freq"', "no other axes than"),
        ('--error-layout "rx tx"', "needs a variable"),
        ("--error-variance 0 --solver max_sinr", "--error-variance needs --solver sum_rate"),
        (
            '--layout "... rx tx nr nt" --variable first --error-variance drops '
            '--error-layout "... rx tx"',
            "must stand for 2 axes",
        ),
        ("--subcarriers-per-block 0", "--subcarriers-per-block must"),
        ('--subcarriers-per-block 2 --layout "nr nt f rx tx drop"', "must name one axis freq"),
    ],
)
def test_a_mistake_gets_one_line(flags, message, capsys):
    assert main(shlex.split(f"{SOLVE} {flags}")) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
