"""The sum capacity as an entry of a sweep's `solvers`."""

import time

import torch
from torch import Tensor

from torchia.experiments.sweeps.channels import Truth
from torchia.experiments.sweeps.config import SweepConfig
from torchia.solvers.capacity import capacity_rates

NAME = "sum_capacity"
# These depend on the order of decoding, so its rows leave them empty.
NOT_UNIQUE = ("worst_rate", "fifth_percentile", "jain_index", "streams")


class CapacityCurve(torch.nn.Module):
    """It sees the true channels, whatever the other solvers do. It has no streams or iterations."""

    def __init__(self, config: SweepConfig, options: dict[str, object]) -> None:
        super().__init__()
        lacks = {
            "options": options,
            "weights": config.weights,
            "budgets per antenna": config.per_antenna or config.antenna_shares,
            "least rates or a circuit power": config.has_demands,
            "figures of users' rates": config.figure in ("user_rates", "map")
            or set(config.metrics) & set(NOT_UNIQUE),
        }
        for what in filter(lacks.get, lacks):
            raise ValueError(f"{NAME} takes no {what}, but this sweep has them")

    def forward(self, truth: Truth, power: float, device: torch.device) -> dict[str, Tensor]:
        """A piece's results."""
        if truth.has_subcarriers:
            raise ValueError(f"{NAME} takes flat channels, but this sweep has subcarriers")
        H, began = truth.network.channels.to(device), time.perf_counter()
        rates = capacity_rates(H, power).double().cpu()
        ones = torch.ones(len(rates), dtype=torch.float64, device="cpu")
        return {
            "sum_rate": rates.sum(-1),
            "rates": rates,
            "streams": torch.zeros_like(rates),
            "seconds": ones * (time.perf_counter() - began) / len(rates),
            "iterations": 0 * ones,
            "converged": ones > 0,
            "total_power": ones * power * H.shape[-3],
            "history": rates.sum(-1, keepdim=True),
        }
