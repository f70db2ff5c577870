"""The networks whose global optima are certified, each with its solver and its call."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchia import (
    EnergyEfficiencyPrecoder,
    MaxMinPrecoder,
    MinPowerPrecoder,
    ProportionalFairPrecoder,
    SumRatePrecoder,
    preset_channels,
    sum_capacity,
)

CASES = {
    "max_min_cells": (MaxMinPrecoder(), {"serving": [0, 0, 1, 1, 2, 2]}),
    "max_min_joint": (MaxMinPrecoder(), {"serving": np.ones((4, 4), bool)}),
    "max_min_per_antenna": (MaxMinPrecoder(), {"serving": [0] * 4, "per_antenna": True}),
    "capacity_per_antenna": (SumRatePrecoder(), {"per_antenna": True}),
    "proportional_pairs": (ProportionalFairPrecoder(), {}),
}
TARGETS = {
    "min_power_cells": (MinPowerPrecoder(), {"serving": [0, 0, 1, 1, 2, 2], "min_rates": 3}),
    "min_power_joint": (MinPowerPrecoder(), {"serving": np.ones((4, 4), bool), "min_rates": 2}),
    "min_power_per_antenna": (
        MinPowerPrecoder(),
        {"serving": [0] * 4, "per_antenna": True, "min_rates": 3.5},
    ),
    "sum_capacity": (sum_capacity, {}),
    "efficiency_pairs": (EnergyEfficiencyPrecoder(3, 0.25), {}),
    "floored_pairs": (SumRatePrecoder(), {"min_rates": 1}),
}


def certified(file: str = "optima") -> Iterator[tuple]:
    """The name, the solver, the channels, the call and the optima; or those of "targets"."""
    stored = np.load(Path(__file__).parents[1] / "tests" / "data" / f"{file}.npz")
    for name, (solver, call) in (CASES if file == "optima" else TARGETS).items():
        yield name, solver, torch.tensor(stored[f"{name}_H"]), call, stored[f"{name}_optimum"]


def fresh_networks(count: int) -> Iterator[tuple]:
    """The name, the channels at unit budgets and noise, and `serving`; small enough for CVXPY."""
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
        drop = preset_channels(
            model,
            count,
            generator=torch.Generator().manual_seed(0),
            dtype=torch.complex128,
            **changes,
        )
        yield name, drop.channels * (drop.power / drop.noise) ** 0.5, drop.serving
