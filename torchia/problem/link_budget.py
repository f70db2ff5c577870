"""Physical units: gains in dB, powers in dBm, and whether the SNR that they give makes sense."""

import math
import warnings
from typing import Any

import torch

from torchia.linalg import abs2
from torchia.problem.network import Network
from torchia.problem.serving import own_links

_PLAUSIBLE_SNR_DB = (-40, 90)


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
    """For `power / noise` from `lowest_db` to `highest_db`. It is nearly always a unit mix-up."""
    gain = decibels(mean_gains(network, serving)[0])
    if highest_db + gain < _PLAUSIBLE_SNR_DB[0] or lowest_db + gain > _PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"the direct links have a mean gain of {gain:.0f} dB, so the received SNR is "
            f"{highest_db + gain:.0f} dB; channels with path loss need a power and a noise in dBm, "
            "and normalised ones an SNR in dB",
            stacklevel=2,
        )
