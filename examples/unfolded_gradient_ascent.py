"""Unfold projected gradient ascent on the sum rate, and learn its step sizes.

Run it, and then: tensorboard --logdir runs/gradient_ascent
"""

import lightning
import matplotlib.pyplot as plt
import torch

import torchia
from torchia.experiments import ChannelDataModule, UnfoldingModule


class GradientStep(torch.nn.Module):
    """`W <- project(W + step * gradient)`. Budgets and noise are 1 inside a network."""

    def __init__(self) -> None:
        super().__init__()
        self.log_step = torch.nn.Parameter(torch.tensor(-1.0))
        self.project = torchia.layers.BudgetProjection()

    def forward(self, problem, state, reception):
        H, W, U = problem.channels, state.beamformers, reception.estimators()
        matched = U @ torchia.layers.MSEWeights()(reception).to(U.dtype)  # Q^-1 S
        harm = (H.mH @ (matched @ U.mH)[:, :, None] @ H).sum(1)  # to all receivers
        gradient = problem.direct_links.mH @ matched - harm @ W
        return self.project(W + self.log_step.exp() * gradient, serving=problem.serving)


def main(epochs: int = 5, steps: int = 60, folder: str = "runs/gradient_ascent") -> None:
    network = torchia.UnfoldedPrecoder(GradientStep(), layers=10)
    data = ChannelDataModule(snr_db=(10, 10), validation_snr_db=[10], steps_per_epoch=steps)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, default_root_dir=folder, log_every_n_steps=10
    )
    trainer.fit(UnfoldingModule(precoder=network, learning_rate=0.05, exact="wmmse"), data)

    H, (figure, axes) = torchia.ricean_channels(1000), plt.subplots()
    solvers = {
        "Learned steps": network,
        "Fixed steps": torchia.UnfoldedPrecoder(GradientStep(), layers=10),
        "WMMSE": torchia.WMMSEPrecoder(10, 0, history=True),
    }
    for label, solver in solvers.items():
        rates = solver(H, power=10.0).detach().history.mean(0)
        axes.plot(range(1, 11), rates, marker="o", label=label)
        print(f"{label}: {rates[-1]:.2f} bit/s/Hz")
    axes.set(xlabel="Layer", ylabel="Sum rate, bit/s/Hz", title="3 users, 4x4, 10 dB")
    axes.legend()
    figure.savefig(f"{folder}/comparison.png")


if __name__ == "__main__":
    main()
