"""How much dynamic range each precision can carry. docs/conventions.md has the measurements."""

import math
import warnings

import torch
from torch import Tensor

# Strongest link over the noise, `|H_kl|_F^2 P_l / noise_k`, up to which rates are accurate.
DYNAMIC_RANGE = {torch.complex64: 1e12, torch.complex128: 1e14}

# What is left of a unit vector outside a span, squared, below which it counts as inside.
DEPENDENCE = {torch.complex64: 1e-11, torch.complex128: 1e-24}


# The relative gap up to which two gains are equal: what rounding can open, with room to spare.
TIE = {dtype: torch.finfo(dtype).eps ** (2 / 3) for dtype in DYNAMIC_RANGE}

# A link this far below the noise counts as absent. Its squares and reciprocals would not fit.
FAINTEST = {torch.complex64: 1e-30, torch.complex128: 1e-60}
# The lowest temperature of a soft waterfilling: dividing by it must not overflow.
MIN_TEMPERATURE = 1e-30


def link_gains(channels: Tensor) -> Tensor:
    """Each `|H_kl|_F^2` `[B, K, K]` of normalised networks `[B, K, K, Nr, Nt]`, in float64."""
    parts = torch.view_as_real(channels.detach())
    return parts.square().sum((-3, -2, -1)).double()


def require_resolvable(strongest: float, dtype: torch.dtype) -> None:
    """Refuse a network whose noise would drown in rounding errors, and warn close to that."""
    if strongest <= DYNAMIC_RANGE[dtype]:
        return
    found = f"the strongest link is {10 * math.log10(strongest):.0f} dB above the noise"
    limit = DYNAMIC_RANGE[torch.complex128]
    if not strongest <= limit:
        raise ValueError(
            f"H, power and noise must keep every link within {10 * math.log10(limit):.0f} dB of "
            f"the noise, but {found}; check their units"
        )
    warnings.warn(
        f"{found}, where rates in complex64 can be off by more than 0.01 bit/s/Hz; "
        "pass H as complex128",
        RuntimeWarning,
        stacklevel=2,
    )
