"""The options of `torchia solve` for least rates, antenna limits and consumption."""

from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor

from torchia.commands.options import add_option, parse_numbers
from torchia.metrics import energy_efficiency
from torchia.problem.arguments import real_number
from torchia.solvers.energy_efficiency import checked_consumption


def add_demand_options(parser: ArgumentParser) -> None:
    add_option(parser, "min-rates", help="in bit/s/Hz, for all users or for each, such as 1,2,1")
    add_option(
        parser, "antenna-shares", help="the most of its budget that each antenna sends, as 0.5,0.3"
    )
    add_option(parser, "circuit-power", type=float, help="in mW; with --snr-db, over the noise")
    add_option(parser, "amplifier-efficiency", type=float, help="at most 1, which is the default")


def demand_keywords(arguments: Namespace, power: float) -> dict[str, Any]:
    """Those of the solver's call."""
    keywords = {}
    if (rates := parse_numbers("--min-rates", arguments.min_rates, float)) is not None:
        keywords["min_rates"] = rates
    if (shares := parse_numbers("--antenna-shares", arguments.antenna_shares, float)) is not None:
        if arguments.per_antenna:
            raise ValueError("--per-antenna must be unset with --antenna-shares")
        checked = [
            real_number("--antenna-shares", share, 0, 1) for share in np.ravel(shares).tolist()
        ]
        keywords["per_antenna"] = [power * share for share in checked]
    return keywords


def consumption_of(arguments: Namespace) -> dict[str, float]:
    """The arguments of `EnergyEfficiencyPrecoder`, if any is given."""
    circuit, share = arguments.circuit_power, arguments.amplifier_efficiency
    if circuit is None and share is None:
        return {}
    if circuit is None:
        raise ValueError("--circuit-power must be given with --amplifier-efficiency, got none")
    checked = checked_consumption(circuit, 1.0 if share is None else share)
    return dict(zip(("circuit_power", "amplifier_efficiency"), checked, strict=True))


def power_report(fields: dict[str, Tensor], total_power: Tensor, arguments: Namespace) -> str:
    """Means over the feasible networks, if there are any."""
    unit = "times the noise" if arguments.power_dbm is None else "mW"
    counted, lines = fields.get("feasible", total_power >= 0), []
    if "feasible" in fields:
        note = ", over which the next means are taken" * bool(counted.any() and not counted.all())
        lines.append(f"feasible    {counted.sum()} of {len(counted)}{note}")
    sum_rate, total_power = (x[counted | ~counted.any()] for x in (fields["sum_rate"], total_power))
    lines.append(f"total power {total_power.mean():.6g} {unit}")
    if consumption := consumption_of(arguments):
        efficiency = energy_efficiency(sum_rate, total_power, **consumption).mean()
        lines.append(f"efficiency  {efficiency:.6g} bit/s/Hz per unit of that power")
    return "\n".join(lines)
