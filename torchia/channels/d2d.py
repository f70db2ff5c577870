"""Device-to-device pairs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.channels.delays import DelayProfile, checked_taps
from torchia.channels.drop import (
    MAX_DB,
    Drop,
    distances,
    in_square,
    make_drop,
    rejection_sample,
    uniform,
)
from torchia.channels.fading import draw_fading
from torchia.problem.arguments import real_number, whole_number
from torchia.system.pytorch import entry_point

_SPEED_OF_LIGHT = 299_792_458.0  # m/s
_MIN_LINK_LENGTH = 1.0  # m; the path-loss formula does not hold for shorter links


@entry_point
def d2d_channels(
    batch: int | Sequence[int] = (),
    pairs: int = 50,
    rx_antennas: int = 1,
    tx_antennas: int = 1,
    *,
    side: float = 1000.0,
    min_distance: float = 2.0,
    max_distance: float = 65.0,
    frequency: float = 2.4e9,
    height: float = 1.5,
    direct_gain_db: float = 2.5,
    shadowing_db: float = 8.0,
    fading: str = "rayleigh",
    kappa: float = 0.0,
    subcarriers: int | None = None,
    subcarrier_spacing: float = 30e3,
    delay_spread: float | None = None,
    delay_profile: DelayProfile | None = None,
    power_dbm: float = 40.0,
    noise_dbm: float = -102.0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
) -> Drop:
    """Draw transmitters that are uniform in a square, each with a receiver nearby and inside it.

    The path loss has two slopes, with a breakpoint at the distance `4 height^2 / wavelength`. It is
    `20 log10(8 pi height^2 / wavelength^2) + 6` dB there, and grows by 20 dB a decade before and by
    40 dB after. Shadowing is log-normal and independent.

    Args:
        batch: how many networks, or the batch shape.
        side: the square's side length, in metres.
        min_distance, max_distance: a pair's distance is uniform between them, in metres.
        frequency: the carrier frequency, in hertz.
        height: the height of all antennas, in metres.
        direct_gain_db: the antennas' gain, on the direct links only.
        shadowing_db, fading, kappa, generator, dtype, device: as for `cellular_channels`.
        subcarriers, subcarrier_spacing, delay_spread, delay_profile: as for `ricean_channels`.

    Example:
        >>> d2d_channels(10, pairs=20)
        Drop(batch=[10], users=20, transmitters=20, links=1x1)
    """
    pairs, side = whole_number("pairs", pairs, 1), real_number("side", side, _MIN_LINK_LENGTH)
    shortest = real_number("min_distance", min_distance, 0)
    longest = real_number("max_distance", max_distance, shortest)
    if shortest > side / 2:
        raise ValueError(f"min_distance must be at most half of side={side:g}, got {min_distance}")
    counts = (pairs, pairs, rx_antennas, tx_antennas)
    taps = checked_taps(subcarriers, subcarrier_spacing, delay_spread, delay_profile)
    unit_fading, normal = draw_fading(batch, counts, fading, kappa, taps, generator, dtype)
    transmitters = in_square(normal[..., 0], side, generator)

    def nearby() -> Tensor:
        radius = shortest + (longest - shortest) * uniform(transmitters, generator)
        angle = 2 * math.pi * uniform(transmitters, generator)
        return transmitters + torch.polar(radius, angle)

    def is_inside(points: Tensor) -> Tensor:
        return ((torch.view_as_real(points) - side / 2).abs() <= side / 2).all(-1)

    receivers = rejection_sample(nearby, is_inside)
    wavelength = _SPEED_OF_LIGHT / real_number("frequency", frequency, 1)
    height = real_number("height", height, 1e-3)
    metres = distances(receivers, transmitters).clamp_min(_MIN_LINK_LENGTH)
    decades = (metres / (4 * height**2 / wavelength)).log10()
    breakpoint_loss_db = 20 * math.log10(8 * math.pi * height**2 / wavelength**2) + 6
    gains_db = (
        real_number("shadowing_db", shadowing_db, 0) * normal
        + real_number("direct_gain_db", direct_gain_db, -MAX_DB)
        * torch.eye(pairs, device=normal.device).double()
        - (breakpoint_loss_db + 20 * (decades + decades.relu()))
    )
    positions = (receivers, transmitters)
    return make_drop(unit_fading, gains_db, positions, None, power_dbm, noise_dbm, device)
