"""Train an unfolded precoder. Copy this and change the network, the channels or the trainer."""

import lightning

import torchia
from torchia.experiments import ChannelDataModule, UnfoldingModule, launch_options


def main(epochs: int = 10, steps_per_epoch: int = 100, folder: str = "runs/my_network") -> None:
    # Pass receiver=, reverse_link=, svd= or waterfilling= to try a layer of your own.
    network = torchia.ReconfigurablePrecoder.unfolded(layers=6)
    data = ChannelDataModule(
        users=4, rx_antennas=2, tx_antennas=4, alpha=[0.3, 1.0], steps_per_epoch=steps_per_epoch
    )
    trainer = lightning.Trainer(
        **launch_options(devices=1),
        max_epochs=epochs,
        default_root_dir=folder,
        log_every_n_steps=10,
    )
    trainer.fit(UnfoldingModule(precoder=network), data)
    print(f"load it with torchia.load_precoder({trainer.checkpoint_callback.best_model_path!r})")


if __name__ == "__main__":
    from jsonargparse import auto_cli

    auto_cli(main)
