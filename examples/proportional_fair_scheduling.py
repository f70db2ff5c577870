"""Proportional-fair scheduling over time slots, with each slot started from the last one's result.

Weighting each user by the inverse of its mean rate so far maximises, in the long run, the sum of
the logarithms of the mean rates. The precoder then also decides who is served in a slot.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchia

CORRELATION = 0.99  # of the fading from one slot to the next
MEMORY = 30  # slots, of the mean rate that sets a user's weight


def fading(drop, slots: int):
    """Each slot's channels: the drop's path gains, with first-order Gauss-Markov fading."""
    H, amplitudes = drop.channels, drop.gains.sqrt().to(drop.channels.dtype)[..., None, None]
    for _ in range(slots):
        yield H
        H = CORRELATION * H + (1 - CORRELATION**2) ** 0.5 * amplitudes * torch.randn_like(H)


def schedule(drop, slots: int, is_fair: bool, is_warm: bool) -> tuple[torch.Tensor, float]:
    """Each user's mean rate `[drops, K]`, and the mean number of iterations a slot."""
    torch.manual_seed(1)  # the same fading for every scheduler
    solver = torchia.WMMSEPrecoder(tolerance=1e-2)
    recent, rates, iterations, start = torch.ones(drop.channels.shape[:2]), [], [], {}
    for H in fading(drop, slots):
        weights = 1 / recent if is_fair else None
        solution = solver(H, drop.power, drop.noise, serving=drop.serving, weights=weights, **start)
        recent += (solution.rates + 1e-3 - recent) / MEMORY
        rates.append(solution.rates)
        iterations.append(solution.iterations)
        if is_warm:  # without `revive`, a user who was left out once would never return
            start = {"init": solution, "revive": True}
    return torch.stack(rates).mean(0), torch.stack(iterations).double().mean().item()


def main(drops: int = 32, slots: int = 200, folder: str = "runs/scheduling") -> dict:
    torch.manual_seed(0)
    drop = torchia.cellular_channels(drops, 3, users_per_cell=6, rx_antennas=1, tx_antennas=4)
    schedulers = {
        "Sum rate": (False, True),
        "Proportional fair, cold starts": (True, False),
        "Proportional fair, warm starts": (True, True),
    }
    (figure, axes), results = plt.subplots(), {}
    for label, (is_fair, is_warm) in schedulers.items():
        rates, iterations = schedule(drop, slots, is_fair, is_warm)
        results[label] = {"5th percentile": rates.quantile(0.05).item(), "iterations": iterations}
        shares = torch.linspace(0, 1, rates.numel())
        axes.plot(
            rates.flatten().sort().values, shares, label=f"{label}: {iterations:.0f} iterations"
        )
    axes.set(xlabel="A user's mean rate, bit/s/Hz", ylabel="Share of users below it")
    axes.legend()
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(f"{folder}/comparison.png")
    return results


if __name__ == "__main__":
    print(main())
