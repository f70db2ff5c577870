"""Learn power control for single-antenna pairs with a plain perceptron.

Run it, and then: tensorboard --logdir runs/perceptron
"""

import lightning
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchia
from torchia.experiments import ChannelDataModule, UnfoldingModule

USERS = 5


class Perceptron(nn.Module):
    def __init__(self, width: int = 128) -> None:
        super().__init__()
        hidden = [nn.Linear(USERS**2, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
        self.shares = nn.Sequential(*hidden, nn.LayerNorm(width), nn.Linear(width, USERS))

    def forward(self, H, power):
        """From `H` `[B, K, K, 1, 1]` and `power` `[B, 1]` to beamformers `[B, K, 1, 1]`."""
        gains = H.flatten(1).abs().square() * power
        amplitudes = self.shares(gains.log1p() - 2).sigmoid() * power**0.5
        return amplitudes[..., None, None]


def main(epochs: int = 10, steps: int = 300, folder: str = "runs/perceptron") -> None:
    network, snr = Perceptron(), {"snr_db": (10, 10), "validation_snr_db": [10]}
    data = ChannelDataModule(USERS, 1, 1, batch_size=256, steps_per_epoch=steps, **snr)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, default_root_dir=folder)
    trainer.fit(UnfoldingModule(precoder=network, loss="sum_rate", exact="wmmse"), data)

    H, (figure, axes) = torchia.ricean_channels(2000, USERS, 1, 1), plt.subplots()
    beamformers = {
        "Perceptron": network(H, 10.0).detach(),
        "WMMSE": torchia.WMMSEPrecoder()(H, 10.0).beamformers,
        "Full power": torch.full((USERS, 1, 1), 10**0.5),
    }
    for label, W in beamformers.items():
        rates = torchia.sum_rate(H, W)
        axes.plot(rates.sort().values, torch.linspace(0, 1, len(rates)), label=label)
        print(f"{label}: {rates.mean():.2f} bit/s/Hz")
    axes.set(xlabel="Sum rate, bit/s/Hz", ylabel="Share of networks", title="5 pairs, 10 dB")
    axes.legend()
    figure.savefig(f"{folder}/comparison.png")


if __name__ == "__main__":
    main()
