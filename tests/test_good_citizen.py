"""Solvers behave like any other module, and configs like any other text file."""

import copy
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ONE_STEP, assert_close, assert_same_solution, channels, run_python

from torchia.cli import main
from torchia.experiments import ChannelDataModule, load_results, sweep
from torchia.io.configs import bundled_configs, read_config
from torchia.solvers.registry import NAMES, PRETRAINED, build

pytestmark = pytest.mark.own_device
H = channels(3, dtype=torch.complex64)


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


def short(name, **options):
    is_fixed = name in PRETRAINED or name in ONE_STEP
    return build(name, **options if is_fixed else {"max_iterations": 4})


def test_copies_give_the_same_solution(name):
    solver = short(name)
    expected = solver(H, 10.0)
    blank = short(name, **{"pretrained": False} if name in PRETRAINED else {})
    blank.load_state_dict(solver.state_dict())
    copies = [pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver), blank]
    for twin in [*copies, short(name).to("cpu", torch.float64)]:
        assert_same_solution(twin(H, 10.0), expected)


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_modes_and_views_change_nothing(name, needs_gradient):
    solver, given = short(name), H.clone().requires_grad_(needs_gradient)
    expected = solver(given, 10.0)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same_solution(solver(given, 10.0), expected)
    with torch.inference_mode():
        assert_close(solver(H.clone(), 10.0).rates, expected.rates, 1e-3)
    for view in (given.mT.contiguous().mT, given.conj().resolve_conj().conj()):
        solution = solver(view, 10.0)
        assert_close(solution.rates, expected.rates, 1e-3)
        assert not any(getattr(field, "is_conj", bool)() for field in vars(solution).values())


def test_inputs_and_global_state_are_left_alone(name):
    def state():
        seeds = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        denormal = (torch.tensor(1e-39) * 1).item()
        return seeds, torch.get_num_threads(), torch.is_grad_enabled(), denormal

    inputs = [
        H.clone(),
        torch.ones(3),
        torch.ones(3),
        torch.eye(4, dtype=H.dtype).repeat(3, 3, 1, 1),
    ]
    originals, before = copy.deepcopy(inputs), state()
    short(name)(*inputs)
    assert state() == before
    assert all(map(torch.equal, inputs, originals))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_configs_read_the_same_in_any_encoding(encoding, tmp_path, capsys):
    text = "# \N{DEGREE SIGN}\r\nmodel:\r\n  learning_rate: 1e-4\r\n"
    mark = "\N{ZERO WIDTH NO-BREAK SPACE}" if encoding == "utf-16-be" else ""
    (tmp_path / "a.yaml").write_bytes((mark + text).encode(encoding))
    assert read_config(tmp_path / "a.yaml") == {"model": {"learning_rate": 1e-4}}
    with pytest.raises(SystemExit):
        main(["fit", "--config", str(tmp_path / "a.yaml"), "--print_config"])
    assert "learning_rate: 0.0001" in capsys.readouterr().out


def test_a_repeated_key_is_refused(tmp_path):
    (tmp_path / "a.yaml").write_text("seed: 1\ncount: 2\nseed: 3\n")
    with pytest.raises(ValueError, match="line 3 repeats the key 'seed'"):
        read_config(tmp_path / "a.yaml")


def test_sweeps_and_training_take_unequal_antennas_in_physical_units(tmp_path):
    nested = channels(10, 2, [2, 3], [3, 1])
    torch.save([[link * 1e-6 for link in row] for row in nested], tmp_path / "h.pt")
    source = {"file": str(tmp_path / "h.pt")}
    config = {"channels": source, "noise_dbm": -90, "grid": {"power_dbm": 30}, "init": "random"}
    run = sweep(config, {"solvers": ["waterfilling"], "output": tmp_path / "run"})
    assert_close(
        load_results(run, "waterfilling")["sum_rate"], build("waterfilling")(nested).sum_rate, 1e-2
    )
    batch = ChannelDataModule(**source, snr_db=(30, 30), noise_dbm=-90).training_batch(0, 0, 0)
    assert_close(batch.power, 1e12, 0, rtol=1e-5)


@pytest.mark.parametrize("config", ["regime_map", "rate_against_time"])
@pytest.mark.slow
def test_the_other_bundled_sweeps_run(config, tmp_path):
    small = {"count": 2, "grid.snr_db": 10, "grid.alpha": 1, "output": tmp_path}
    assert config in bundled_configs()
    assert len(list(sweep(config, small).glob("*.png"))) == 1


@pytest.mark.slow
def test_sionnas_sinr_agrees_with_ours():
    pytest.importorskip("sionna", reason="needs the extra [sionna]")
    example = Path(__file__).parents[1] / "examples" / "sionna_multicell.py"
    printed = run_python(  # Sionna has global settings, so it gets a process of its own
        f"import runpy; theirs, ours = runpy.run_path({str(example)!r})['main']()\n"
        "print(((theirs - ours).abs() / (1 + ours)).max().item(), ours.max().item())"
    ).stdout
    error, largest = map(float, printed.splitlines()[-1].split())
    assert error < 1e-6
    assert largest > 10
