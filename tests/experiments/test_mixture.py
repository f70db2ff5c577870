"""Training the general design, on several channel models at once."""

import collections

import pytest
import torch
from lightning.pytorch import Trainer
from support import assert_close, channels, learned

import torchia
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule
from torchia.experiments.training.clipping import clipped_per_network
from torchia.io.configs import find_config, read_config

pytestmark = pytest.mark.own_device
MIXTURE = {
    "pairs": {"model": "iid", "share": 3, "cells": [2, 4], "extra_db": [0, 20], "alpha": [1, 0]},
    "cells": {"model": "cellular", "cells": 3, "users_per_cell": 2, "weights_db": 10},
    "unseen": {"model": "d2d", "pairs": 5, "share": 0},
}


def test_steps_follow_the_shares_and_the_ranges():
    data = ChannelDataModule(mixture=MIXTURE, batch_size=4, validation_size=2)
    by_users = collections.defaultdict(list)
    for index in range(400):
        batch = data.training_batch(0, index, 0)
        by_users[batch.channels.shape[1]].append(batch)
    assert_close(
        [len(by_users[users]) / 400 for users in (2, 4, 6, 5)], [3 / 8, 3 / 8, 0.25, 0], 0.08
    )
    snr_db = torch.cat([batch.snr_db for batch in by_users[2]])
    assert_close([*snr_db.aminmax()], [0.25, 19.75], 0.25)
    cross = torch.cat([batch.channels[:, 0, 1] for batch in by_users[2]])
    assert_close((cross == 0).double().mean(), 0.5, 0.08)
    weights = torch.cat([batch.weights for batch in by_users[6]])
    assert_close([*weights.aminmax()], [0.11, 0.99], 0.01)
    assert [(x.name, x.channels.shape[1]) for x in data.val_dataloader()] == [
        ("pairs", 2),
        ("cells", 6),
        ("unseen", 5),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixture": {}}, "at least one model"),
        ({"mixture": {"a": {"model": "iid", "share": 0}}}, "with a share"),
        ({"mixture": {"a": "iid"}}, "mixture.a must be a mapping"),
        ({"mixture": {"a": {"model": "idd"}}}, "'idd'"),
        ({"mixture": {"a": {"model": "iid", "cels": 2}}}, "did you mean cells"),
        ({"mixture": {"a": {"model": "iid", "cells": []}}}, "mixture.a.cells must list"),
        ({"mixture": {"a": {"model": "iid", "cells": [2, 0]}}}, "cells must"),
        ({"mixture": {"a": {"model": "iid", "share": -1}}}, "mixture.a.share must"),
        ({"mixture": {"a": {"model": "iid", "extra_db": [9, 0]}}}, "mixture.a.extra_db must"),
        ({"mixture": MIXTURE, "model": "iid"}, "only source"),
        ({"mixture": MIXTURE, "users": 4}, "mixture takes its sizes"),
    ],
)
def test_a_mistake_is_named_before_training(options, message):
    with pytest.raises(ValueError, match=message):
        ChannelDataModule(validation_size=2, **options)


def test_training_notes_the_range_that_it_sees_and_a_checkpoint_keeps_it(tmp_path):
    mixture = {"pairs": MIXTURE["pairs"], "unseen": MIXTURE["unseen"]}
    data = ChannelDataModule(mixture=mixture, batch_size=8, steps_per_epoch=6, validation_size=2)
    module = UnfoldingModule("wmmse", 2, {"design": "general"}, loss="log_sum_rate")
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, data)
    assert {"val_sum_rate/unseen", "learned_priority/02"} <= set(trainer.callback_metrics)
    batches = [data.training_batch(0, index, 0) for index in range(6)]
    gains = [x.channels[..., 0, 0].diagonal(dim1=1, dim2=2).abs() ** 2 * x.power for x in batches]
    seen = torch.cat([x.flatten() for x in gains]).log1p() / 5 - 1
    trainer.save_checkpoint(tmp_path / "net.ckpt")
    loaded = torchia.load_precoder(tmp_path / "net.ckpt")
    assert_close(loaded.stages[0].survey.trust.trusted_range[:, 0], [*seen.aminmax()], 1e-5)
    assert_close(loaded(channels()).rates, module.precoder(channels()).rates, 0)


def test_one_wild_network_cannot_rule_the_gradient():
    network, H = learned("general_unfolded_wmmse", 2), channels(8)

    def gradient(scale, share=0.25):
        with clipped_per_network(network, share):
            rates = network(H, 10.0).sum_rate
        loss = scale * rates[0] + rates[1:].sum()
        return torch.cat([x.flatten() for x in torch.autograd.grad(loss, network.parameters())])

    assert gradient(1e9).norm() < 10 * gradient(1).norm()
    assert gradient(1e9, share=0).norm() > 1e6 * gradient(1).norm()
    with pytest.raises(ValueError, match="clipped_share must be below 1, got 1"):
        UnfoldingModule(clipped_share=1)


@pytest.mark.parametrize("name", ["general", "general_wmmse", "gcn_wmmse", "gnn4com"])
def test_the_bundled_configs_train(name, tmp_path):
    small = "--data.steps_per_epoch 2 --data.validation_size 2 --trainer.max_epochs 1"
    folder = ["--trainer.default_root_dir", str(tmp_path), "--trainer.accelerator", "cpu"]
    assert main(["fit", "--config", name, *small.split(), *folder]) == 0
    network = torchia.load_precoder(next(tmp_path.rglob("last.ckpt")))
    assert len(network.stages) == read_config(find_config(name))["model"]["layers"]
    assert network.recipe["design"] == "general"
