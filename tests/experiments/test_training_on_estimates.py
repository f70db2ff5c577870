"""Training on estimates and blocks, scored on the true channels."""

import shlex

import numpy as np
import pytest
import torch
from support import assert_close, channels
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule
from torchia.experiments.training.scoring import scored
from torchia.io.configs import find_config, read_config

pytestmark = pytest.mark.own_device
BLOCKS = {"subcarriers": 5, "subcarriers_per_block": 2}
CELLS = {"cells": 3, "users_per_cell": 2, "tx_antennas": 3, "alpha": [0.5, 2]}
SOURCES = {
    "error": {"estimation_error": 0.2, "rx_antennas": [1, 2, 2], "alpha": [0.3, 1]},
    "pilots": {"pilot_snr_db": 0, "pilots": 2, "time_correlation": 0.9, "alpha": 0.5, **BLOCKS},
    "model": {"model": "cellular", "model_settings": CELLS, "pilot_power_dbm": 0, **BLOCKS},
    "mask": {"model": "cell_free", "estimation_error": 0.3, **BLOCKS}
    | {"model_settings": {"access_points": 3, "users": 2, "cluster_size": 2}},
}


class Matched(torch.nn.Module):
    """It keeps what it was given."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(()))

    def forward(self, H, power):
        self.H, direct = H, H.diagonal(dim1=1, dim2=2).movedim(-1, 1).mH
        scales = power.sqrt()[..., None, None] * self.gain.sigmoid()
        return scales * direct / direct.norm(dim=(-2, -1), keepdim=True)


class Told(Matched):
    def forward(self, H, power, error_variance):
        self.error_variance = error_variance
        return super().forward(H, power)


@pytest.mark.parametrize("source", SOURCES)
def test_the_errors_have_the_variance_that_the_precoder_is_told(source):
    batch = ChannelDataModule(batch_size=2000, validation_size=1, **SOURCES[source]).training_batch(
        0, 0, 0
    )
    errors = (batch.channels - batch.shrinkage * batch.estimates).abs().square()
    errors = errors.mean(1) if errors.ndim == 6 else errors
    exists = (batch.channels != 0).flatten(0, -5).any(0)
    ratios = errors.sum((-2, -1)) / exists.sum((-2, -1)) / batch.error_variance
    assert_close(ratios.mean(0), 1, 0.06)


@pytest.mark.parametrize("source", SOURCES)
def test_the_loss_is_of_the_true_rates_and_reaches_every_parameter(source):
    batch = ChannelDataModule(batch_size=5, validation_size=1, **SOURCES[source]).training_batch(
        0, 0, 0
    )
    module = UnfoldingModule("wmmse", 2, {"design": "robust"})
    found = scored(module.precoder, batch)
    network = {"serving": batch.serving, "subcarriers_per_block": batch.subcarriers_per_block}
    assert_close(
        found.rates, torchia.user_rates(batch.channels, found.solution.beamformers, **network), 0
    )
    assert not torch.allclose(*found.sum_rates.values())
    module.log = lambda *_, **__: None
    module.training_step(batch, 0).backward()
    assert all(x.grad.isfinite().all() for x in module.parameters())


def test_only_a_module_that_takes_the_variance_gets_the_conditional_mean():
    batch = ChannelDataModule(estimation_error=0.36).training_batch(0, 0, 0)
    plain, told = Matched(), Told()
    assert_close(scored(plain, batch).rates, scored(told, batch).rates, 1e-3)
    assert_close(told.H, 0.8 * plain.H, 1e-6)
    assert_close(told.error_variance, batch.error_variance, 0)


def test_fit_on_a_file_logs_both_rates_and_raises_the_true_one(tmp_path):
    np.save(tmp_path / "h.npy", channels(40, 3, 2, 2, subcarriers=4).movedim(1, -1).numpy())
    words = shlex.split(
        f"fit --model.solver wmmse --model.layers 2 --data.file {tmp_path / 'h.npy'} "
        "--model.options '{design: robust}' --data.layout 'drop rx tx nr nt freq' "
        "--data.subcarriers_per_block 2 --data.pilot_snr_db [5,15] --data.snr_db [20,20] "
        "--data.validation_snr_db [20] --data.batch_size 8 --data.steps_per_epoch 20 "
        f"--trainer.max_epochs 1 --trainer.accelerator cpu --trainer.default_root_dir {tmp_path}"
    )
    assert main(words) == 0
    run = tmp_path / "lightning_logs" / "version_0"
    events = EventAccumulator(str(run)).Reload()
    assert {"train/sum_rate_on_estimates", "val/exact_sum_rate_on_estimates"} < {
        *events.Tags()["scalars"]
    }
    options = {
        "layout": "drop rx tx nr nt freq",
        "subcarriers_per_block": 2,
        "pilot_snr_db": [5, 15],
    }
    data = ChannelDataModule(file=str(tmp_path / "h.npy"), validation_snr_db=[20], **options)
    (batch,) = data.val_dataloader()
    trained = scored(torchia.load_precoder(run / "checkpoints" / "last.ckpt"), batch).sum_rates
    for name, rates in trained.items():
        assert_close(events.Scalars(f"val/{name}")[-1].value, rates.mean(), 1e-4)
    untrained = scored(torchia.WMMSEPrecoder.unfolded(2), batch).sum_rates
    assert trained["sum_rate"].mean() > untrained["sum_rate"].mean()


def test_the_bundled_config_is_valid():
    config = read_config(find_config("robust_wmmse"))
    assert UnfoldingModule(**config["model"]).recipe["design"] == "robust"
    batches = ChannelDataModule(**config["data"] | {"validation_size": 1}).validation
    assert all(x.estimates is not None or x.subcarriers_per_block for x in batches)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimation_error": 1.5}, "estimation_error must be at most 1"),
        ({"estimation_error": []}, "must list at least one value"),
        ({"estimation_error": 0.1, "pilot_snr_db": 0}, "must be 0 with a pilot power"),
        ({"pilots": 2}, "pilots must go with pilot_snr_db"),
        ({"pilot_power_dbm": 0}, "must be pilot_snr_db"),
        ({"model": "iid", "pilot_snr_db": 0}, "must be pilot_power_dbm"),
        ({"subcarriers": 4}, "must be given together"),
        (
            {"mixture": {"a": {"model": "iid", "subcarriers_per_block": 2}}},
            "must be given together",
        ),
        ({"file": "h.npy", "subcarriers": 4}, "subcarriers must be unset with a file"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ChannelDataModule(**options)
