"""Least rates, energy efficiency and the uplink, beside CVXPY, searches and copied receivers.

Arguments choose tables: "speed" and "fresh", which need CVXPY, "pairs" and "uplink".
"""

import sys
from functools import partial

import link_search
import numpy as np
import torch
from optima import certified, fresh_networks
from timing import best_times, machine

import torchia
from torchia import EnergyEfficiencyPrecoder, MinPowerPrecoder, SumRatePrecoder
from torchia.problem.serving import own_links


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def cone_programs(H: torch.Tensor, serving, min_rates: float, per_antenna=False) -> np.ndarray:
    import convex

    networks = zip(H.numpy(), own_links(serving, H).expand(H.shape[:3]).numpy(), strict=True)
    return np.array([convex.min_power(*x, per_antenna, min_rates) for x in networks])


def speed() -> None:
    print("\n| Case | CVXPY, ms | In a call of 12 | In a call of 1200 |\n|---|---|---|---|")
    for name, solver, H, call, _ in certified("targets"):
        if name.startswith("min_power"):
            runs = {len(x): partial(solver, x, **call) for x in (H, H.repeat(100, 1, 1, 1, 1))}
            seconds = best_times(runs | {0: partial(cone_programs, H, **call)}, 2)
            theirs = seconds.pop(0) / len(H)
            cells = [f"{1e3 * x / n:.3f} ({theirs * n / x:.0f}x)" for n, x in seconds.items()]
            print(f"| `{name}` | {1e3 * theirs:.0f} | {' | '.join(cells)} |", flush=True)


def fresh(count: int = 25) -> None:
    """Half of each model's networks are feasible, with and without budgets per antenna."""
    print(
        "\n| Fresh networks | Feasible | Verdicts that differ | Largest excess |\n|---|---|---|---|"
    )
    for name, H, serving in fresh_networks(count):
        results = []
        for per_antenna in (False, True):
            call = {"serving": serving, "per_antenna": per_antenna}
            limits = torchia.MaxMinPrecoder()(H, **call).objective
            call["min_rates"] = 0.99 * limits.median().item()
            found = MinPowerPrecoder()(H, **call)
            results.append((found.feasible, found.objective, cone_programs(H, **call)))
        feasible, ours, theirs = (np.concatenate(x) for x in zip(*results, strict=True))
        differing, excess = (feasible != np.isfinite(theirs)).sum(), (ours / theirs - 1).max()
        print(f"| {name} | {feasible.sum()} of {len(ours)} | {differing} | {excess:.0e} |")


def pairs(count: int = 12) -> None:
    print("\n| 10 pairs | SNR | Feasible | Largest shortfall |\n|---|---|---|---|")
    efficient, least = EnergyEfficiencyPrecoder(3, 0.25), link_search.best_with_least_rate
    cases = {
        "Efficiency": (efficient, None, lambda x: link_search.best_of_all_choices(x, 3, 4)),
        "Efficiency, rates of 0.1": (efficient, 0.1, lambda x: least(x, 3, 4, 0.1)),
        "Sum rate, rates of 0.1": (SumRatePrecoder(), 0.1, lambda x: least(x, 1, 0, 0.1)),
    }
    for name, (solver, rate, search) in cases.items():
        for snr_db in (15, 30):
            H = torchia.ricean_channels(count, 10, 1, 1, alpha=0.5, generator=seeded(snr_db))
            H = H.to(torch.complex128) * 10 ** (snr_db / 20)
            found = solver(H, min_rates=rate)
            ours = (found.sum_rate if found.objective is None else found.objective).numpy()
            ours = ours if rate is None else ours * found.feasible.numpy()
            best = np.array([search(x) for x in H[..., 0, 0].abs().square().numpy()])
            shortfall = (1 - ours[best > 0] / best[best > 0]).max()
            print(f"| {name} | {snr_db} dB | {(best > 0).sum()} | {shortfall:.0e} |", flush=True)


def uplink() -> None:
    print(
        "\n| 7 cells of 10 users, 64 antennas | ms | With copies, ms | Ratio |\n|---|---|---|---|"
    )
    drop = torchia.cellular_channels(8, 7, 10, 1, 64, uplink=True, generator=seeded())
    copies = drop.channels[:, list(drop.serving)]
    solvers = {
        "50 iterations of WMMSE": torchia.WMMSEPrecoder(50, 0),
        "`SumRatePrecoder`": SumRatePrecoder(),
        "`FractionalPowerPrecoder`": torchia.FractionalPowerPrecoder(),
    }
    for name, solver in solvers.items():
        runs = {0: partial(solver, **drop), 1: partial(solver, copies, drop.power, drop.noise)}
        ours, copied = best_times(runs, 2).values()
        print(f"| {name} | {ours * 1e3:.0f} | {copied * 1e3:.0f} | {copied / ours:.1f}x |")


TABLES = {"speed": speed, "fresh": fresh, "pairs": pairs, "uplink": uplink}

if __name__ == "__main__":
    print(machine())
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
