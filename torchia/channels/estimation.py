"""`estimate_channels` and its result: the channels as transmitters learn them from pilots."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchia.channels.drop import Drop, SolverArguments, pool, reversed_links, reversed_serving
from torchia.channels.fading import Statistics
from torchia.channels.mmse import sound_and_estimate
from torchia.channels.pilots import assign_pilots, checked_pilot_power
from torchia.linalg import abs2
from torchia.problem.arguments import (
    ArrayLike,
    broadcast,
    complex_dtype,
    non_negative,
    real_number,
    require_entries,
    true_or_false,
)
from torchia.problem.channel_array import Channels, checked_channels
from torchia.problem.joint import checked_mask, is_mask
from torchia.problem.serving import own_links
from torchia.problem.topology import checked_serving, first
from torchia.system.memory import require_memory
from torchia.system.pytorch import entry_point

_MAX_PILOT_SNR = 1e100  # far beyond any link, and its products still fit double precision


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(SolverArguments):
    """Estimated channels. `solver(**estimate)` designs precoders that allow for the error.

    Attributes:
        channels: the estimate, in the shape and the precision of the true channels.
        error_variance: the mean of `E|h - estimate|^2` over each link's entries, in float64. It is
            `[*batch, rx, tx]`, or `[*batch, subcarriers, rx, tx]`.
        power, noise, serving: those of the true network.
        assignment: `[*batch, rx]`, each user's pilot.
        uplink: as for a `Drop`.
    """

    channels: Tensor | list[list[Tensor]]
    error_variance: Tensor
    power: ArrayLike
    noise: float
    serving: ArrayLike | None
    assignment: Tensor
    uplink: bool = False

    def keys(self) -> tuple[str, ...]:
        return "H", "error_variance", "power", "noise", "serving", *["uplink"] * self.uplink

    def __repr__(self) -> str:
        *batch, rx, tx = self.error_variance.shape
        nodes = f"users={tx}, receivers={rx}" if self.uplink else f"users={rx}, transmitters={tx}"
        return f"Estimate(batch={batch}, {nodes})"


@entry_point
def estimate_channels(
    H: Drop | ArrayLike,
    *,
    pilot_power: ArrayLike | None = None,
    pilot_power_dbm: ArrayLike | None = None,
    pilots: int | None = None,
    assignment: ArrayLike | None = None,
    time_correlation: float = 1.0,
    generator: torch.Generator | None = None,
    power: ArrayLike | None = None,
    noise: float | None = None,
    serving: ArrayLike | None = None,
    gains: ArrayLike | None = None,
    frequency_axis: bool | None = None,
) -> Estimate:
    """Draw the MMSE estimate that transmitters form of the channels `H` from uplink pilots.

    A pilot has one orthogonal sequence of `pilots Nr` symbols for each antenna of a user, and the
    antennas share the user's pilot power `p` equally. For each row `h_k` of its link to user `k`, a
    transmitter thus has `y = sum_i sqrt(pilots p_i) h_i + n`, summed over the users `i` of that
    pilot, with `n` of variance `noise`. Each subcarrier is sounded with the power `p`, and is
    estimated from its own `y` alone.

    A `Drop` knows its line of sight and spatial correlation, and the estimate is the conditional
    mean. With `fading="phase"` or `root`, which are not Gaussian, it is the linear MMSE estimate.
    Plain channels get the linear MMSE estimate for uncorrelated entries of zero mean.

    Args:
        H: the true, present channels: a `Drop`, or plain channels as a solver takes them.
        pilot_power: linear, in the units of `noise`; broadcasts to `[*batch, rx]`.
        pilot_power_dbm: the same in dBm, for a `Drop`. Give one of the two.
        pilots: the number of orthogonal pilots; by default one per user, or those of `assignment`.
        assignment: each user's pilot, from 0; broadcasts to `[*batch, rx]`. By default, users in
            turn take the pilot that is weakest at their strongest serving transmitter, and avoid
            those of their own cell.
        time_correlation: the correlation coefficient, from -1 to 1, between the scattered part of
            the channels when they were sounded and now.
        generator: draws the noise and the ageing. A seed gives the same at every pilot power.
        power, noise, serving: for plain channels, as in a solver's call. `noise` is one number, for
            both directions. Both powers are 1 by default.
        gains: for plain channels, each link's mean `|h|^2`; broadcasts to `[*batch, rx, tx]`. By
            default it is measured over the link's antennas and subcarriers.
        frequency_axis: for plain channels, whether their last batch axis is frequency. It then
            does not count to `*batch` above.

    Example:
        >>> from torchia import cellular_channels
        >>> drop = cellular_channels(10, cells=3, users_per_cell=2)
        >>> estimate_channels(drop, pilot_power_dbm=20.0, pilots=2)
        Estimate(batch=[10], users=6, transmitters=3)
    """
    statistics, is_uplink = None, isinstance(H, Drop) and H.uplink
    if isinstance(H, Drop):
        H = H.reversed() if is_uplink else H
        _require_none(
            power=power, noise=noise, serving=serving, gains=gains, frequency_axis=frequency_axis
        )
        power, noise, serving, gains = H.power, H.noise, H.serving, H.gains
        statistics, frequency_axis = H.statistics, H.subcarriers is not None
        H = H.channels
    elif pilot_power_dbm is not None:
        raise ValueError(
            "pilot_power_dbm needs a Drop, got plain channels; give pilot_power, in noise's units"
        )
    power = 1.0 if power is None else power
    non_negative("power", power)
    noise = 1.0 if noise is None else real_number("noise", noise, 1e-300)
    rho = real_number("time_correlation", time_correlation, -1)
    if rho > 1:
        raise ValueError(f"time_correlation must be at most 1, got {time_correlation!r}")
    has_frequency = frequency_axis is not None and true_or_false("frequency_axis", frequency_axis)
    given = checked_channels(H)
    truth = _frequency_first(given.matrices, has_frequency)
    serving, own = _checked_serving(serving, truth, has_frequency)
    if statistics is None:
        statistics = Statistics(_mean_gains(gains, truth, given))
    sites = statistics.variances.shape[-1]
    if is_pooled := truth.shape[-3] == 1 and sites > 1:
        truth = truth.squeeze(-3).unflatten(-1, (sites, -1)).transpose(-3, -2)
    if truth.shape[1:-2] != statistics.variances.shape:
        raise ValueError(
            f"H.channels must have the links {list(statistics.variances.shape)} of H.statistics, "
            f"got shape {list(given.matrices.shape)}"
        )

    pilots, assignment = assign_pilots(pilots, assignment, statistics.variances, own)
    energy = pilots * checked_pilot_power(pilot_power, pilot_power_dbm, assignment.shape)
    snr = energy.to(truth.device) / noise
    strongest = snr * statistics.variances.amax(-1)
    require_entries("the pilots' SNR", strongest, strongest <= _MAX_PILOT_SNR, "at most 1e100")
    has_antenna = first(given.rx_antennas, truth.shape[-2], truth.device)
    found, errors = sound_and_estimate(
        truth, statistics, snr, assignment, has_antenna, rho, generator
    )

    if is_pooled:
        found, errors = pool(found), errors.mean(-1, keepdim=True)
    found = found.movedim(0, -5) if has_frequency else found[0]
    errors = errors.unsqueeze(-3).expand(found.shape[:-2]) if has_frequency else errors
    channels = _shaped_like(given, found)
    if is_uplink:
        channels, errors, serving = reversed_links(channels), errors.mT, reversed_serving(serving)
    return Estimate(channels, errors, power, noise, serving, assignment, is_uplink)


def _require_none(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            kind = type(value).__name__
            raise ValueError(f"{name} must be None for a Drop, which has its own, got a {kind}")


def _frequency_first(H: Tensor, has_frequency: bool) -> Tensor:
    """`[F, *batch, rx, tx, Nr, Nt]` in double precision, with `F` = 1 for flat channels."""
    if has_frequency and (H.ndim < 5 or not H.shape[-5]):
        raise ValueError(
            "H must have shape [*batch, subcarriers, rx, tx, Nr, Nt] with frequency_axis=True, "
            f"got {list(H.shape)}"
        )
    require_memory(f"estimating channels of shape {list(H.shape)}", 64 * H.numel(), H.device)
    return (H.movedim(-5, 0) if has_frequency else H.unsqueeze(0)).to(torch.complex128)


def _checked_serving(serving: Any, truth: Tensor, has_frequency: bool) -> tuple[Any, Tensor]:
    """`serving` for a solver's call, and the links that it marks, without a frequency axis."""
    batch, (rx, tx) = truth.shape[1:-4], truth.shape[-4:-2]
    if is_mask(serving):
        mask = own_links(serving, truth)
        if has_frequency and mask.ndim == len(batch) + 3:
            mask = mask.squeeze(-3)
        mask = checked_mask(mask, batch, rx, tx)
        if has_frequency and mask.ndim > 2:
            return mask.expand(*batch, rx, tx).unsqueeze(-3), mask.to(truth.device)
        return mask, mask.to(truth.device)
    if serving is None and rx != tx:
        raise ValueError(f"serving must be given for {rx} users and {tx} transmitters, got None")
    serving = None if serving is None else checked_serving(serving, rx, tx)
    return serving, own_links(serving, truth)


def _mean_gains(gains: ArrayLike | None, truth: Tensor, given: Channels) -> Tensor:
    if gains is not None:
        gains = non_negative("gains", gains).to(truth.device)
        return broadcast("gains", gains, truth.shape[1:-2], "[*batch, rx, tx]")
    nr, nt = (torch.tensor(x, device=truth.device) for x in (given.rx_antennas, given.tx_antennas))
    return abs2(truth).sum((-2, -1)).mean(0) / nr.outer(nt)


def _shaped_like(given: Channels, found: Tensor) -> Tensor | list[list[Tensor]]:
    found = found.to(complex_dtype(given.matrices.dtype)).contiguous()
    if len(set(given.rx_antennas)) == len(set(given.tx_antennas)) == 1:
        return found
    return [
        [found[..., k, l, :nr, :nt] for l, nt in enumerate(given.tx_antennas)]
        for k, nr in enumerate(given.rx_antennas)
    ]
