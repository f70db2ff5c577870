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
