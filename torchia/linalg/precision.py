"""How much dynamic range each precision can carry. docs/accuracy.md has the measurements."""

import math
import warnings

import torch
from torch import Tensor

# The largest link gain over the noise, `|H_kl|_F^2 P_l / noise_k`, at which rates are accurate.
DYNAMIC_RANGE = {torch.complex64: 1e12, torch.complex128: 1e14}

# A unit vector counts as linearly dependent if its squared distance from a span is below this.
DEPENDENCE = {torch.complex64: 1e-11, torch.complex128: 1e-24}

# Two gains are tied (equal) if their relative gap is below this, which is well above rounding.
TIE = {dtype: torch.finfo(dtype).eps ** (2 / 3) for dtype in DYNAMIC_RANGE}

# A link this far below the noise counts as absent. Its squares and reciprocals would not fit.
FAINTEST = {torch.complex64: 1e-30, torch.complex128: 1e-60}
# The lowest temperature of a soft waterfilling: dividing by it must not overflow.
MIN_TEMPERATURE = 1e-30

# For work in double precision, shared by the torch path and the kernels:
ZERO_ENERGY = 1e-200  # a squared norm that counts as zero, well clear of underflow
ZERO_GAIN = 1e-100  # a stream's gain that counts as zero, so that `1 / gain^2` stays finite
NEGLIGIBLE_POWER = 1e-14  # a share of the budget that soft waterfilling counts as none
MIN_LOADING = 1e-14  # times the received power; with less, rounding makes a covariance indefinite
EIGENVALUE_ERROR = 1e-15  # times the largest eigenvalue: the rounding error of all the others


def link_gains(channels: Tensor) -> Tensor:
    """Each `|H_kl|_F^2` `[B, K, K]` of normalised networks `[B, K, K, Nr, Nt]`, in float64."""
    parts = torch.view_as_real(channels.detach())
    if not channels.is_cpu:  # the two forms below are for the speed of a CPU
        return parts.square().sum((-3, -2, -1)).double()
    if channels.shape[-2:] == (1, 1):
        return (parts[..., 0, 0, 0].square() + parts[..., 0, 0, 1].square()).double()
    return torch.linalg.vector_norm(parts, dim=(-3, -2, -1)).double().square()


def require_resolvable(strongest: float, dtype: torch.dtype, name: str = "H") -> None:
    """Refuse a network whose noise would drown in rounding errors, and warn close to that."""
    if strongest <= DYNAMIC_RANGE[dtype]:
        return
    found = f"the strongest link is {10 * math.log10(strongest):.0f} dB above the noise"
    limit = DYNAMIC_RANGE[torch.complex128]
    if not strongest <= limit:
        raise ValueError(
            f"{name}, power and noise must keep every link within {10 * math.log10(limit):.0f} dB "
            f"of the noise, but {found}; check their units"
        )
    warnings.warn(
        f"{found}, where rates in complex64 can be off by more than 0.01 bit/s/Hz; "
        "pass H as complex128",
        RuntimeWarning,
        stacklevel=2,
    )
