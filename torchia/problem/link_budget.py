"""Physical units: gains in dB, powers in dBm, and whether the SNR that they give makes sense."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchia.linalg import abs2
from torchia.problem.arguments import is_validated
from torchia.problem.network import Network
from torchia.problem.serving import own_links
from torchia.problem.topology import Topology
from torchia.system.pytorch import seen

_SLACK = 1e-4  # of a budget, for rounding in single precision
_PLAUSIBLE_SNR_DB = (-40, 90)
_PROJECTION = "torchia.layers.BudgetProjection"


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def mean_gains(network: Network, serving: Any) -> tuple[float, float]:
    """The mean `|h|^2` of an antenna pair on the direct links and on the cross links."""
    channels = network.channels.to(torch.complex128)
    energies = abs2(channels).reshape(-1, *channels.shape[-4:]).mean(0).sum((-2, -1))
    counts = network.antenna_mask().sum((-2, -1))
    direct = own_links(serving, channels)
    first, second = (
        float(energies[m].sum() / counts[m].sum().clamp_min(1)) for m in (direct, ~direct)
    )
    return first, second


def warn_of_absurd_snr(network: Network, serving: Any, lowest_db: float, highest_db: float) -> None:
    """For budgets so far above the noise. It is nearly always a mix-up of units."""
    gain = decibels(mean_gains(network, serving)[0])
    if highest_db + gain < _PLAUSIBLE_SNR_DB[0] or lowest_db + gain > _PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"the direct links have a mean gain of {gain:.0f} dB, so the received SNR is "
            f"{highest_db + gain:.0f} dB; channels with path loss need a power and a noise in dBm, "
            "and normalised ones an SNR in dB",
            stacklevel=2,
        )


def require_within_budget(powers: Tensor, budgets: Tensor | float, topology: Topology) -> None:
    if complaint := overspending(powers, budgets, topology):
        raise ValueError(complaint)


def require_within_budgets(network: Network, beamformers: Tensor) -> None:
    """For `[*batch, K, Nt, d]` in the user's units, on the transmitters of `network`."""
    sent, rows = beamformers.detach(), slice(0, network.batch_shape.numel())
    if (budgets := network.budgets_of(rows)) is None:
        return require_within_budget(abs2(sent).sum((-2, -1)), network.power, network.topology)
    shares = sent / network.power.detach().clamp_min(1e-300).sqrt()[..., None, None]
    require_loads(budgets.loads(network.take(shares, rows), network.topology.compact()))


def require_loads(loads: Tensor, projection: str = _PROJECTION) -> None:
    """For the shares of their budgets that beamformers spend."""
    if complaint := _overloading(loads, projection):
        raise ValueError(complaint)


def overspending(powers: Tensor, budgets: Tensor | float, topology: Topology) -> str | None:
    """Each user's `powers` `[..., K]` against the `budgets` of their transmitters, by user."""
    return _overloading(topology.per_transmitter(powers.detach()) / budgets)


def _overloading(loads: Tensor, projection: str = _PROJECTION) -> str | None:
    if not is_validated(loads) or not seen(is_over := loads > 1 + _SLACK).any():
        return None
    worst = seen(torch.where(is_over, loads, 0)).max().item()
    return (
        f"beamformers must keep each budget, but a transmitter or antenna spends {worst:.4g} times "
        f"its own; pass them through {projection}"
    )
