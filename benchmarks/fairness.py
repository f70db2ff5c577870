"""The fair solvers and the budgets beside CVXPY, which it needs installed, and other solvers.

Arguments choose tables: "speed", "fresh", "cell_free" and "other_solvers".
"""

import contextlib
import functools
import sys
import warnings

import convex
import numpy as np
import torch
from optima import certified, fresh_networks
from timing import best_times, machine

import torchia
from torchia import MaxMinPrecoder
from torchia.problem.serving import own_links
from torchia.solvers.registry import NAMES, build


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def bisected(H: torch.Tensor, serving, per_antenna: bool = False) -> np.ndarray:
    masks = own_links(serving, H).expand(H.shape[:3]).numpy()
    pairs = zip(H.numpy(), masks, strict=True)
    return np.array([convex.max_min_rate(links, mask, per_antenna) for links, mask in pairs])


def speed() -> None:
    """CVXPY compiles each network's program once, and then only changes its parameter."""
    print("\n| Case | CVXPY, ms | In a call of 12 | In a call of 1200 |\n|---|---|---|---|")
    for name, solver, H, call, _ in certified():
        if name.startswith("max_min"):
            many = H.repeat(100, 1, 1, 1, 1)
            runs = {len(x): functools.partial(solver, x, **call) for x in (H, many)}
            runs[0] = functools.partial(bisected, H, **call)
            seconds = best_times(runs, 2)
            theirs = seconds.pop(0) / len(H)
            cells = [f"{1e3 * x / n:.2f} ({theirs * n / x:.0f}x)" for n, x in seconds.items()]
            print(f"| `{name}` | {1e3 * theirs:.0f} | {' | '.join(cells)} |", flush=True)


def fresh(count: int = 8) -> None:
    print("\n| Fresh networks | Largest gap |\n|---|---|")
    for name, H, serving in fresh_networks(count):
        gaps = []
        for per_antenna in (False, True):
            call = {"serving": serving, "per_antenna": per_antenna}
            gaps.append(1 - MaxMinPrecoder()(H, **call).objective.numpy() / bisected(H, **call))
        print(f"| {name} | {np.max(gaps):.0e} |", flush=True)


def cell_free() -> None:
    print("\n| Seconds per drop | All access points | 10 for each user |\n|---|---|---|")
    drops = [
        torchia.preset_channels("cell_free_book", 4, generator=seeded(), cluster_size=size)
        for size in (None, 10)
    ]
    solvers = {
        "max_min": {},
        "proportional_fair": {},
        "sum_rate": {},
        "wmmse": {},
        "zero_forcing": {"regularized": True},
    }
    for name, options in solvers.items():
        solver = build(name, **options)
        runs = {i: lambda solver=solver, drop=drop: solver(**drop) for i, drop in enumerate(drops)}
        cells = " | ".join(f"{x / 4:.3f}" for x in best_times(runs, 1).values())
        print(f"| `{name}` | {cells} |", flush=True)


def other_solvers() -> None:
    """On how many networks any other solver is fairer, and by how much at most."""
    print("\n| Network | Worst rate | Geometric mean |\n|---|---|---|")
    sizes = [(3, 2, 2, 30), (3, 4, 4, 20), (3, 4, 4, 40), (5, 3, 3, 30)]
    networks = {
        "{} users, {}x{}, {} dB".format(*size): {
            "H": torchia.ricean_channels(100, *size[:3], generator=seeded(1)).cdouble(),
            "power": 10 ** (size[3] / 10),
        }
        for size in sizes
    }
    cells = {"cells": 3, "users_per_cell": 3, "rx_antennas": 2, "tx_antennas": 12}
    networks["3 cells of 3 users, 2x12"] = torchia.cellular_channels(
        100, generator=seeded(1), dtype=torch.complex128, **cells
    )
    scores = {
        "max_min": lambda r: r.amin(-1),
        "proportional_fair": lambda r: r.log().mean(-1).exp(),
    }
    for name, call in networks.items():
        rates, results = {}, []
        for solver in NAMES:
            with contextlib.suppress(ValueError), torch.no_grad():
                rates[solver] = build(solver)(**call).rates
        for own, score in scores.items():
            excess = torch.stack([score(x) for x in rates.values()]).amax(0) / score(rates[own]) - 1
            lead = f", by {100 * excess.max():.2f}%" * bool(excess.max() > 1e-6)
            results.append(f"{(excess > 1e-6).sum()}{lead}")
        print(f"| {name} | {' | '.join(results)} |", flush=True)


if __name__ == "__main__":
    print(machine())
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    tables = {f.__name__: f for f in (speed, fresh, cell_free, other_solvers)}
    for table in sys.argv[1:] or tables:
        tables[table]()
