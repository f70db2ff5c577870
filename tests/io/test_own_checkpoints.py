"""Checkpoints of networks with a user's layers, loss or subclass."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from support import DATA, assert_close, assert_same_solution, channels

import torchia
from torchia import ReconfigurablePrecoder, WMMSEPrecoder, layers
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule

pytestmark = pytest.mark.own_device
H = channels(5, dtype=torch.complex64)


def fitted(module, file=None):
    data = ChannelDataModule(
        file=file,
        snr_db=(10, 10),
        validation_snr_db=[10],
        validation_size=2,
        steps_per_epoch=1,
        batch_size=2,
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_epochs=1, enable_model_summary=False, **quiet)
    trainer.fit(module, data)
    return trainer


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)


class Halved(WMMSEPrecoder):
    def update(self, *arguments):
        return super().update(*arguments) / 2


class Unweighted(torch.nn.Module):
    def forward(self, reception, noise):
        return reception.signal.mH @ reception.signal * 0 + torch.eye(4)


def assigned_later():
    network = WMMSEPrecoder.unfolded(2)
    network.stages[1].weighting = Unweighted()
    return network


def unweighted():
    return WMMSEPrecoder.unfolded(2, weighting=Unweighted())


@pytest.mark.parametrize(
    "make",
    [
        unweighted,
        assigned_later,
        lambda: Halved.unfolded(2),
        lambda: ReconfigurablePrecoder.unfolded(
            2, svd=layers.PrewhitenedSVD(True, layers.LearnedLoading(True))
        ),
    ],
    ids=["no parameters", "assigned later", "subclass", "another option"],
)
def test_a_checkpoint_never_loads_as_another_network(make):
    network = make()
    fitted(UnfoldingModule(precoder=network)).save_checkpoint("own.ckpt")
    stock = torchia.solvers.registry.unfolded(**network.recipe)
    for into in (None, stock):
        with pytest.raises(ValueError, match=r"was trained with \w+ as stages\.\d.*into=network"):
            torchia.load_precoder("own.ckpt", into)
    with pytest.raises(ValueError, match="was trained with"):
        UnfoldingModule.load_from_checkpoint("own.ckpt", precoder=stock)
    assert_same_solution(torchia.load_precoder("own.ckpt", make())(H, 10.0), network(H, 10.0))


def test_the_stored_checkpoint_of_format_4_gives_its_stored_solution():
    np.save("h.npy", np.load(DATA / "steps.npz")["strong.channels"])
    words = ["solve", "h.npy", "--snr-db", "20", "--checkpoint", str(DATA / "checkpoint_v4.ckpt")]
    assert main(words) == 2
    assert main([*words, "--solver", "test_own_checkpoints.unweighted", "--output", "s.npz"]) == 0
    expected = torchia.load_solution(DATA / "checkpoint_v4_solution.npz")
    assert_same_solution(torchia.load_solution("s.npz"), expected, 1e-6)


@pytest.mark.parametrize("by_command", [False, True])
def test_lightning_restores_the_loss_and_the_weights(by_command):
    path = "runs/lightning_logs/version_0/checkpoints/last.ckpt"
    if by_command:
        model = "--model.solver wmmse --model.layers 1 --model.loss max_min --model.exact wmmse"
        short = "--data.validation_size 2 --data.steps_per_epoch 1 --trainer.max_epochs 1"
        assert main(f"fit {model} --model.weights [1,2,3] {short}".split()) == 0
    else:
        given = UnfoldingModule("wmmse", 1, loss="max_min", weights=[1, 2, 3], exact="wmmse")
        fitted(given).save_checkpoint(path)
    module, batch = (
        UnfoldingModule.load_from_checkpoint(path),
        ChannelDataModule(batch_size=2).training_batch(0, 0, 0),
    )
    assert module.weights == [1, 2, 3]
    assert isinstance(module._exact(), WMMSEPrecoder)
    rates = torch.tensor([[4.0, 2, 9], [1, 6, 6]])
    assert_close(module.loss(rates, module._weighted(batch)), [-1, -1], 1e-12)


def test_a_loss_that_a_checkpoint_cannot_hold_is_asked_for():
    fitted(UnfoldingModule("wmmse", 1, loss="own_precoders.second_user")).save_checkpoint("a.ckpt")
    with pytest.warns(UserWarning, match="trained with the loss own_precoders.second_user"):
        UnfoldingModule.load_from_checkpoint("a.ckpt")


class WithDefaults(WMMSEPrecoder):
    def __init__(self):
        super().__init__(200, 1e-6)

    def helper(self):
        return self.tolerance


class WithArguments(WMMSEPrecoder):
    def __init__(self, iterations):
        super().__init__(iterations)


class Renamed(ReconfigurablePrecoder):
    pass


@pytest.mark.parametrize("kind", [WithDefaults, WithArguments, Renamed])
def test_a_subclass_that_overrides_nothing_unfolds_and_loads_as_its_base(kind):
    network = kind.unfolded(2)
    assert_same_solution(network(H, 10.0), kind.__base__.unfolded(2)(H, 10.0), 0)
    fitted(UnfoldingModule(precoder=network)).save_checkpoint("own.ckpt")
    assert_same_solution(torchia.load_precoder("own.ckpt")(H, 10.0), network(H, 10.0), 0)


def test_weights_that_go_into_another_replaced_layer_give_a_warning():
    class Other(Unweighted):
        pass

    fitted(UnfoldingModule(precoder=unweighted())).save_checkpoint("own.ckpt")
    with pytest.warns(UserWarning, match="trained with Unweighted .* has Other"):
        torchia.load_precoder("own.ckpt", WMMSEPrecoder.unfolded(2, weighting=Other()))


def test_resuming_with_another_loss_or_other_weights_gives_a_warning():
    fitted(UnfoldingModule(layers=1, loss="max_min", weights=[1, 2, 3])).save_checkpoint("a.ckpt")
    with pytest.warns(UserWarning, match="was trained with") as caught:
        UnfoldingModule(layers=1).on_load_checkpoint(torch.load("a.ckpt"))
    assert len(caught) == 2
