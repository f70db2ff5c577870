"""Learn a 12-bit code for channel feedback, through `SumRatePrecoder`, by the rate it delivers."""

import copy
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchia

USERS, ANTENNAS, PATHS, BITS = 3, 8, 2, 12


def channels(batch: int) -> torch.Tensor:
    """`[batch, rx, 1, 1, Nt]`: a few paths from a uniform linear array to each user."""
    sines = 2 * torch.rand(batch, USERS, 1, PATHS, 1) - 1
    steering = torch.exp(1j * torch.pi * sines * torch.arange(ANTENNAS))
    return torch.randn(batch, USERS, 1, 1, PATHS, dtype=torch.complex64) @ steering / PATHS**0.5


def perceptron(m: int, n: int) -> nn.Module:
    hidden = nn.Linear(m, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(128, n))


class Feedback(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = perceptron(2 * ANTENNAS, BITS), perceptron(BITS, 2 * ANTENNAS)

    def forward(self, H: torch.Tensor) -> torch.Tensor:
        soft = self.encoder(torch.view_as_real(H).flatten(-2)).tanh()
        bits = soft + (soft.sign() - soft).detach()  # the gradient passes straight through the sign
        return torch.view_as_complex(self.decoder(bits).unflatten(-1, (ANTENNAS, 2)))


def true_rate(estimate: torch.Tensor, H: torch.Tensor) -> torch.Tensor:
    solver = torchia.SumRatePrecoder(starts=1, gradient="implicit")
    solution = solver(estimate, power=10.0, error_variance=0.2, serving=[0] * USERS)
    return torchia.sum_rate(H, solution.beamformers, serving=[0] * USERS).mean()


LOSSES = {
    "Squared error": lambda estimate, H: (estimate - H).abs().square().mean(),
    "True rate": lambda estimate, H: -true_rate(estimate, H),
}


def trained(code: Feedback, loss: str, steps: int, learning_rate: float = 3e-4) -> Feedback:
    optimizer = torch.optim.Adam(code.parameters(), learning_rate)
    for H in (channels(128) for _ in range(steps)):
        optimizer.zero_grad()
        LOSSES[loss](code(H), H).backward()
        optimizer.step()
    return code


def main(rounds: int = 10, steps: int = 100, folder: str = "runs/learned_feedback") -> dict:
    torch.manual_seed(0)
    start = trained(Feedback(), "Squared error", 30 * steps, learning_rate=2e-3)
    H, rates = channels(2000), {}
    figure, axes = plt.subplots()
    for loss in LOSSES:
        code = copy.deepcopy(start)
        estimates = [trained(code, loss, n)(H).detach() for n in [0] + [steps] * rounds]
        rates[loss] = [true_rate(estimate, H).item() for estimate in estimates]
        axes.plot(range(0, rounds * steps + 1, steps), rates[loss], marker="o", label=loss)
    axes.set(xlabel="Steps after training on the squared error", ylabel="True sum rate, bit/s/Hz")
    axes.legend(title="Loss")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{folder}/comparison.png")
    return {loss: curve[-1] for loss, curve in rates.items()}


if __name__ == "__main__":
    print(main())
