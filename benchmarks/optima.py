"""The networks whose global optima are certified, each with its solver and its call."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchia import MaxMinPrecoder, ProportionalFairPrecoder, SumRatePrecoder

CASES = {
    "max_min_cells": (MaxMinPrecoder(), {"serving": [0, 0, 1, 1, 2, 2]}),
    "max_min_joint": (MaxMinPrecoder(), {"serving": np.ones((4, 4), bool)}),
    "max_min_per_antenna": (MaxMinPrecoder(), {"serving": [0] * 4, "per_antenna": True}),
    "capacity_per_antenna": (SumRatePrecoder(), {"per_antenna": True}),
    "proportional_pairs": (ProportionalFairPrecoder(), {}),
}


def certified() -> Iterator[tuple]:
    """The name, the solver, the channels, the call and the optima."""
    stored = np.load(Path(__file__).parents[1] / "tests" / "data" / "optima.npz")
    for name, (solver, call) in CASES.items():
        yield name, solver, torch.tensor(stored[f"{name}_H"]), call, stored[f"{name}_optimum"]
