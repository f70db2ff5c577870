import os
import runpy
import shlex
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from support import DATA, assert_close, channels, seeded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule
from torchia.experiments.training.exploration import explored
from torchia.learning.settings import Conditioner

pytestmark = pytest.mark.own_device
SMALL = shlex.split(
    "fit --config unfold --model.layers 2 --data.batch_size 16 --data.steps_per_epoch 10 "
    "--data.validation_size 32 --data.validation_snr_db [10,20] --data.alpha 1 "
    "--trainer.max_epochs 4 --trainer.accelerator cpu --trainer.enable_progress_bar false"
)
RUN = "lightning_logs/version_0"
LAST = "checkpoints/last.ckpt"


def fit(folder, *arguments):
    return [*SMALL, "--trainer.default_root_dir", str(folder), *map(str, arguments)]


def weights(checkpoint):
    return torch.nn.utils.parameters_to_vector(torchia.load_precoder(checkpoint).parameters())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    assert main(fit(folder)) == 0
    return folder / RUN


def test_tensorboard_holds_the_true_figures(run):
    events = EventAccumulator(str(run)).Reload()

    def last(tag):
        return events.Scalars(tag)[-1].value

    H = ChannelDataModule(validation_size=32).held_out
    trained = [torchia.load_precoder(run / LAST)(H, power) for power in (10.0, 100.0)]
    assert_close(last("val_sum_rate/20dB"), trained[1].sum_rate.mean(), 1e-3)
    assert_close(last("val_streams/10dB"), trained[0].streams.float().mean(), 1e-6)
    history = torch.cat([solution.history for solution in trained]).mean(0)
    assert_close([last("val_layer/01"), last("val/sum_rate")], history, 1e-3)
    exact = torchia.ReconfigurablePrecoder()(H, 100.0).sum_rate.mean()
    assert_close(last("val_exact_sum_rate/20dB"), exact, 1e-3)
    assert len(events.Scalars("train/sum_rate")) == 4
    assert last("learned_receiver.loading/01") != 1
    assert events.Tags()["histograms"] == ["weights/01", "weights/02"]
    assert b"learning_rate" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_training_raises_the_rate_on_fresh_channels(run):
    H, untrained = channels(200, seed=5), torchia.ReconfigurablePrecoder.unfolded(2)
    trained = torchia.load_precoder(run / LAST)
    gain = trained(H, 100.0).sum_rate - untrained(H, 100.0).sum_rate
    assert gain.mean() > 3 * gain.std() / len(gain) ** 0.5
    assert torch.load(run / LAST, weights_only=True)["global_step"] == 40


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(run, tmp_path):
    checkpoint = tmp_path / RUN / LAST
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    command = [sys.executable, "-m", "torchia", *fit(tmp_path)]
    with subprocess.Popen(command, env=os.environ | threads) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert torch.load(checkpoint, weights_only=True)["global_step"] < 40
    assert main(fit(tmp_path, "--ckpt_path", checkpoint)) == 0
    assert_close(weights(tmp_path / "lightning_logs/version_1" / LAST), weights(run / LAST), 1e-6)


@pytest.mark.slow
def test_two_processes_average_the_gradients_of_distinct_batches(tmp_path):
    options = "--trainer.devices 2 --trainer.strategy ddp --trainer.max_epochs 1"
    command = [sys.executable, "-m", "torchia", *fit(tmp_path, *options.split())]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    subprocess.run(command, check=True, timeout=240, env=os.environ | loopback)

    class BothRanks(ChannelDataModule):
        def training_batch(self, step, index, rank):
            return super().training_batch(step, *divmod(index, 2))

    module = UnfoldingModule(layers=2)
    data = BothRanks(batch_size=16, steps_per_epoch=20, validation_size=2)
    assert not torch.equal(*(data.training_batch(0, i, 0).channels for i in (0, 1)))
    quiet_trainer(accumulate_grad_batches=2).fit(module, data)
    expected = torch.nn.utils.parameters_to_vector(module.parameters())
    assert_close(weights(tmp_path / RUN / LAST), expected, 1e-3)


def quiet_trainer(**options):
    return Trainer(
        accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False, **options
    )


def test_every_step_has_fresh_channels_and_a_file_is_split(tmp_path):
    model = ChannelDataModule(rx_antennas=[1, 2, 3], batch_size=2, steps_per_epoch=3)
    assert len({batch.channels.sum().item() for batch in model.train_dataloader()}) == 3
    np.save(tmp_path / "h.npy", np.arange(10.0).reshape(2, 5, 1, 1, 1, 1))
    stored = ChannelDataModule(file=str(tmp_path / "h.npy"), batch_size=500)
    assert stored.held_out.real.flatten().tolist() == [8, 9]
    assert stored.training_batch(0, 0, 0).channels.real.unique().tolist() == list(range(8))


def test_a_network_with_own_layers_trains_and_loads(tmp_path):
    def build():
        own = torchia.layers.SoftplusWaterfilling(torch.nn.Parameter(torch.tensor(0.1)))
        return torchia.ReconfigurablePrecoder.unfolded(2, waterfilling=own)

    trainer, module = quiet_trainer(), UnfoldingModule(precoder=build())
    trainer.fit(module, ChannelDataModule(batch_size=4, steps_per_epoch=3, validation_size=2))
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(ValueError, match="into=network"):
        torchia.load_precoder(tmp_path / "own.ckpt")
    loaded = torchia.load_precoder(tmp_path / "own.ckpt", into=build())
    assert_close(loaded(channels()).rates, module.precoder(channels()).rates, 0)


def test_streams_reach_the_checkpoint_and_the_reference_solver(tmp_path):
    assert main(fit(tmp_path, "--model.options", "{streams: [1, 2, 1]}")) == 0
    (path,) = tmp_path.rglob("last.ckpt")
    assert torch.load(path, weights_only=True)["torchia"]["format_version"] == 5
    for solver in (
        torchia.load_precoder(path),
        UnfoldingModule.load_from_checkpoint(path)._exact(),
    ):
        assert solver(channels(alpha=0.1), 100.0).streams.amax(0).tolist() == [1, 2, 1]


@pytest.mark.parametrize("version", [1, 3, 5])
def test_a_stored_checkpoint_gives_its_stored_solution(version):
    H, path = np.load(DATA / "steps.npz")["strong.channels"], DATA / f"checkpoint_v{version}.ckpt"
    expected = torchia.load_solution(DATA / f"checkpoint_v{version}_solution.npz")
    found = torchia.load_precoder(path)(H, 100.0)
    assert torch.load(path, weights_only=True)["torchia"]["format_version"] == version
    assert_close(found.history, expected.history, 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--config nowhere.yaml", "nowhere.yaml"),
        ("--model.layerz 3", "layerz"),
        ("--trainer.devices 0", "devices"),
        ("--config figure1", "for torchia sweep"),
        ("--trainer.precision 16-true", "precision must be 32-true or 64-true"),
        ("--model.layers 0", "layers must"),
        ("--model.solver magic", "'magic'"),
        ('--data.model iid --data.model_settings {"subcarriers":3}', "must be given together"),
        ("--data.snr_db [30,0]", "snr_db must"),
        (f"--ckpt_path {DATA / 'steps.npz'}", "not a checkpoint"),
        (f"--ckpt_path {DATA / 'checkpoint_v1.ckpt'} --model.layers 7", "this run has"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, tmp_path, capsys):
    assert main(fit(tmp_path, *arguments.split())) == 2
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert last_line.startswith("torchia: error:")
    assert message in last_line


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true"])
def test_other_precisions_train_too(precision):
    module = UnfoldingModule(layers=1)
    data = ChannelDataModule(batch_size=4, steps_per_epoch=2, validation_size=2)
    quiet_trainer(precision=precision).fit(module, data)
    weights = torch.nn.utils.parameters_to_vector(module.parameters())
    assert weights.isfinite().all()
    assert module.precoder.stages[0].receiver.loading.exponent.output_bias != 0


def test_exploration_finds_the_slope_of_a_jump():
    conditioner, features = Conditioner(1, abrupt=True), torch.zeros(20_000, 1, 1)
    value = explored(
        conditioner, lambda x: (conditioner(x)[:, 0] > 0).double(), (features,), seeded()
    )
    value.mean().backward()
    assert_close(value.mean(), 0.5, 1e-12)
    assert_close(conditioner.output_bias.grad, 1 / (0.1 * np.sqrt(2 * np.pi)), 0, rtol=0.03)


def test_the_script_to_copy_runs(tmp_path):
    script = runpy.run_path(str(DATA.parents[1] / "train" / "fit.py"))
    script["main"](epochs=1, steps_per_epoch=2, folder=str(tmp_path))
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert len(torchia.load_precoder(checkpoint).stages) == 6
