"""The fair solvers and the budgets beside certified optima and CVXPY, which it needs installed.

Arguments choose tables: "optima", "fresh", "cell_free" and "rivals".
"""

import sys
import time
import warnings
from pathlib import Path

import convex
import numpy as np
import torch
from timing import best_times, machine

import torchia
from torchia import MaxMinPrecoder, ProportionalFairPrecoder, SumRatePrecoder
from torchia.problem.serving import own_links
from torchia.solvers.registry import build

STORED = np.load(Path(__file__).parents[1] / "tests" / "data" / "optima.npz")
CASES = {
    "max_min_cells": (MaxMinPrecoder(), {"serving": [0, 0, 1, 1, 2, 2]}),
    "max_min_joint": (MaxMinPrecoder(), {"serving": np.ones((4, 4), bool)}),
    "max_min_per_antenna": (MaxMinPrecoder(), {"serving": [0] * 4, "per_antenna": True}),
    "capacity_per_antenna": (SumRatePrecoder(), {"per_antenna": True}),
    "proportional_pairs": (ProportionalFairPrecoder(), {}),
}


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def bisected(H: torch.Tensor, serving, per_antenna: bool = False) -> np.ndarray:
    masks = own_links(serving, H).expand(H.shape[:3]).numpy()
    pairs = zip(H.numpy(), masks, strict=True)
    return np.array([convex.max_min_rate(links, mask, per_antenna) for links, mask in pairs])


def optima() -> None:
    print("\n| Case | Largest gap | ms per network | CVXPY, ms |\n|---|---|---|---|")
    for name, (solver, call) in CASES.items():
        H, optimum = torch.tensor(STORED[f"{name}_H"]), STORED[f"{name}_optimum"]
        solution = solver(H, **call)
        value = solution.sum_rate if solution.objective is None else solution.objective
        ours = best_times({0: lambda solver=solver, H=H, call=call: solver(H, **call)})[0] / len(H)
        theirs = ""
        if name.startswith("max_min"):
            began = time.perf_counter()
            bisected(H, **call)
            seconds = (time.perf_counter() - began) / len(H)
            theirs = f"{1e3 * seconds:.0f} ({seconds / ours:.0f}x)"
        gap = (1 - value.numpy() / optimum).max()
        print(f"| `{name}` | {gap:.0e} | {1e3 * ours:.2f} | {theirs} |", flush=True)


def fresh(count: int = 8) -> None:
    print("\n| Fresh networks | Largest gap |\n|---|---|")
    small = {"access_points": 8, "users": 6, "tx_antennas": 2, "side": 400.0}
    settings = {
        "3 cells of 3 users, 1x4": (
            "cellular",
            {"cells": 3, "users_per_cell": 3, "tx_antennas": 4},
        ),
        "8 single-antenna pairs": ("d2d", {"pairs": 8, "side": 200.0, "power_dbm": 0.0}),
        "8 access points, 6 users": ("cell_free", small),
        "The same, 3 for each user": ("cell_free", small | {"cluster_size": 3}),
    }
    for name, (model, changes) in settings.items():
        drop = torchia.preset_channels(
            model, count, generator=seeded(), dtype=torch.complex128, **changes
        )
        H, gaps = drop.channels * (drop.power / drop.noise) ** 0.5, []
        for per_antenna in (False, True):
            call = {"serving": drop.serving, "per_antenna": per_antenna}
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


if __name__ == "__main__":
    print(machine())
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    tables = {"optima": optima, "fresh": fresh, "cell_free": cell_free}
    for table in sys.argv[1:] or tables:
        tables[table]()
