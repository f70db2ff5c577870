"""The tables of docs/validation.md: figures that others store, certified optima, and the traps."""

import dataclasses
import math

import numpy as np
import torch
from optima import certified

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder

WMMSE = WMMSEPrecoder(100, tolerance=0)
FEEDBACK_ERROR = 0.539  # the variance that the source gives for its codebook size


def draw(name: str, count: int, **changes: object) -> torchia.Drop:
    generator = torch.Generator().manual_seed(0)
    return torchia.preset_channels(
        name, count, generator=generator, dtype=torch.complex128, **changes
    )


def from_random_powers(drop: torchia.Drop, starts: int = 1) -> torch.Tensor:
    """The best of so many runs, each from powers that are uniform within the budgets."""
    generator, full = torch.Generator().manual_seed(1), WMMSEPrecoder(1)(**drop)
    best = torch.zeros_like(full.sum_rate)
    for _ in range(starts):
        powers = torch.rand(full.powers.shape, generator=generator)
        start = dataclasses.replace(full, precoders=torch.ones_like(full.precoders), powers=powers)
        best = best.maximum(WMMSE(**drop, init=start, revive=False).sum_rate)
    return best


def limited_feedback(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Channels of 4 users with 2x8 links, and their estimates from 10 bits of feedback each."""
    generator = torch.Generator().manual_seed(0)
    H = torch.randn(count, 4, 1, 2, 8, dtype=torch.complex128, generator=generator)
    chosen = []
    for part in H.split(50):  # each has a codebook of its own, since the mean is over those too
        drawn = torch.randn(4, 1024, 8, 2, dtype=H.dtype, generator=generator)
        codebooks, rows = torch.linalg.qr(drawn)[0], torch.linalg.qr(part.mH)[0].mH
        nearest = (rows @ codebooks).abs().square().sum((-2, -1)).argmax(-1)
        chosen.append(codebooks[range(4), nearest].mH.unsqueeze(2))
    return H, math.sqrt(8 * (1 - FEEDBACK_ERROR)) * torch.cat(chosen)


def stored_figures() -> None:
    """The last column is the difference, in its standard errors: theirs is a sample mean too."""
    print("\n| Setting | Method | Theirs | Networks | Ours | Apart |\n" + "|---" * 6 + "|")

    def row(setting: str, method: str, theirs: float, count: int, rates: torch.Tensor) -> None:
        mean, spread = rates.mean().item(), rates.std().item()
        apart = (mean - theirs) / (spread * math.sqrt(1 / count + 1 / len(rates)))
        ours = f"{mean:.3f} ± {1.96 * spread / math.sqrt(len(rates)):.3f}"
        print(f"| {setting} | {method} | {theirs} | {count} | {ours} | {apart:+.1f} |", flush=True)

    pairs, quiet = draw("gnn4com", 10_000), draw("gnn4com", 10_000, noise_dbm=0.0)
    row("A", "WMMSE from random powers", 4.326, 1000, from_random_powers(pairs))
    row("A", "The best of 100 such runs", 4.652, 1000, from_random_powers(pairs, 100))
    row("B", "WMMSE from full power", 2.356, 2000, WMMSE(**quiet).sum_rate)
    row("C", "WMMSE from random powers", 200.16, 500, from_random_powers(draw("gnn_d2d", 4000)))
    for count, theirs in {5: 7.743, 10: 8.42, 20: 9.555}.items():
        rates = SumRatePrecoder()(**draw("mixed_monotonic", 10_000, cells=count)).sum_rate
        row(
            f"D, {count} pairs", "Their global optimum; our `SumRatePrecoder()`", theirs, 100, rates
        )

    H, X = limited_feedback(10_000)
    for method, solver, snr_db, theirs in [
        ("WMMSE, told the error", WMMSE, 10, 8.39),
        ("WMMSE, told the error", WMMSE, 20, 10.39),
        ("WMMSE, told the error", WMMSE, 30, 10.72),
        ("Maximum ratio", torchia.MaximumRatioPrecoder(), 30, 7.77),
        ("Zero-forcing", torchia.ZeroForcingPrecoder(), 30, 6.93),
    ]:
        found = solver(X, 10 ** (snr_db / 10), serving=[0] * 4, error_variance=FEEDBACK_ERROR)
        rates = torchia.sum_rate(H, found.beamformers, serving=[0] * 4)
        row(f"E, {snr_db} dB", method, theirs, 1000, rates)


def optima() -> None:
    print("\n| Case | Mean optimum | Ours | Largest shortfall |\n" + "|---" * 4 + "|")
    for name, solver, H, call, optimum in certified():
        solution = solver(H, **call)
        ours = (solution.sum_rate if solution.objective is None else solution.objective).numpy()
        shortfall = np.max(1 - ours / optimum, initial=0)
        print(f"| `{name}` | {optimum.mean():.6f} | {ours.mean():.6f} | {shortfall:.0e} |")


def targets() -> None:
    print("\n| Case | Feasible | Mean optimum | Ours | Largest difference |\n" + "|---" * 5 + "|")
    for name, solver, H, call, optimum in certified("targets"):
        ours, is_feasible = solver(H, **call), np.isfinite(optimum)
        if not torch.is_tensor(ours):
            assert ours.feasible is None or (ours.feasible.numpy() == is_feasible).all()
            ours = ours.sum_rate if ours.objective is None else ours.objective
        ours, optimum = ours.numpy()[is_feasible], optimum[is_feasible]
        values = f"{optimum.mean():.6f} | {ours.mean():.6f} | {abs(ours / optimum - 1).max():.0e}"
        print(f"| `{name}` | {is_feasible.sum()} | {values} |")


def traps() -> None:
    drop = draw("mixed_monotonic", 10_000, cells=20, noise_dbm=-10.0)
    H, noise = drop.channels, drop.noise
    plain = WMMSE(H, noise=noise).sum_rate.mean()
    variants = {
        "None": plain,
        "Nats": plain * math.log(2),
        "`CN(0, 2)`": WMMSE(H * math.sqrt(2), noise=noise).sum_rate.mean(),
        "Amplitude taken for power": WMMSE(H.abs().sqrt(), noise=noise).sum_rate.mean(),
        "Power taken for amplitude": WMMSE(H.abs().square(), noise=noise).sum_rate.mean(),
        "A random start": from_random_powers(drop).mean(),
    }
    print("\n| Trap | Sum rate |\n|---|---|")
    for name, rate in variants.items():
        print(f"| {name} | {rate:.2f} |")


if __name__ == "__main__":
    stored_figures()
    optima()
    targets()
    traps()
