"""Config files, ours and users'."""

import pytest
import torch
from support import assert_close, channels

from torchia.cli import main
from torchia.experiments import ChannelDataModule, load_results, sweep
from torchia.io.configs import bundled_configs, read_config
from torchia.solvers.registry import build

pytestmark = pytest.mark.own_device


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
