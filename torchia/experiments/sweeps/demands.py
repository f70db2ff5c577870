"""A sweep's least rates, antenna limits and consumption, and the results that go with them."""

from typing import Any

import torch
from torch import Tensor

from torchia.experiments.sweeps.config import Point, SweepConfig
from torchia.linalg import abs2
from torchia.metrics import energy_efficiency, meets
from torchia.problem.arguments import broadcast
from torchia.problem.blocks import Blocks


def min_rates_at(config: SweepConfig, point: Point) -> Any:
    return point.get("min_rate", config.min_rates)


def antenna_budgets(config: SweepConfig, power: float) -> Any:
    """A call's `per_antenna`, or `None`."""
    if config.antenna_shares is None:
        return config.per_antenna or None
    return power * torch.tensor(config.antenna_shares, dtype=torch.float64, device="cpu")


def power_results(
    config: SweepConfig,
    point: Point,
    sent: Tensor,
    blocks: Blocks | None,
    unit: float,
    rates: Tensor,
) -> dict[str, Tensor]:
    """Of beamformers that are `sent` at unit noise, where that is `unit` in the config's terms."""
    power = abs2(sent).double().sum((-3, -2, -1))
    results = {"total_power": unit * (power if blocks is None else power @ blocks.shares(power))}
    if config.circuit_power is not None:
        sum_rate = (rates * rates.new_tensor(config.weights or 1.0)).sum(-1)
        consumption = config.circuit_power, config.amplifier_efficiency
        results["efficiency"] = energy_efficiency(sum_rate, results["total_power"], *consumption)
    if (least := min_rates_at(config, point)) is not None:
        least = broadcast("min_rates", rates.new_tensor(least), rates.shape[-1:], "[K]")
        results["feasible"] = meets(rates, least)
    return results
