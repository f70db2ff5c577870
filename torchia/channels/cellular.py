"""Hexagonal cells."""

import cmath
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.channels.delays import DelayProfile, checked_taps
from torchia.channels.drop import (
    MAX_DB,
    Drop,
    directions,
    distances,
    make_drop,
    rejection_sample,
    uniform,
)
from torchia.channels.fading import draw_fading
from torchia.problem.arguments import real_number, true_or_false, whole_number
from torchia.system.pytorch import entry_point

_TURN_60 = cmath.exp(1j * math.pi / 3)  # multiplying by it rotates a position by 60 degrees


@entry_point
def cellular_channels(
    batch: int | Sequence[int] = (),
    cells: int = 7,
    users_per_cell: int = 4,
    rx_antennas: int = 1,
    tx_antennas: int = 8,
    *,
    spacing: float = 500.0,
    min_distance: float = 35.0,
    wrap_around: bool = False,
    loss_at_1km_db: float = 128.1,
    exponent: float = 3.76,
    shadowing_db: float = 8.0,
    fading: str = "rayleigh",
    kappa: float = 0.0,
    angular_spread: float | None = None,
    subcarriers: int | None = None,
    subcarrier_spacing: float = 30e3,
    delay_spread: float | None = None,
    delay_profile: DelayProfile | None = None,
    power_dbm: float = 43.0,
    noise_dbm: float = -95.0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
    uplink: bool = False,
) -> Drop:
    """Draw downlink cells on a hexagonal grid, each with users that are uniform in its hexagon.

    A link of `d` metres loses `loss_at_1km_db + 10 exponent log10(d / 1000)` dB, plus independent
    log-normal shadowing. Users are listed cell by cell, and served by the nearest site.

    Args:
        batch: how many networks, or the batch shape.
        cells: the number of sites, which are placed from the centre outwards.
        spacing: the distance between neighbouring sites, in metres.
        min_distance: the least distance from a user to its site, in metres; below half the spacing.
        wrap_around: repeat the grid, so that every cell is a central one; for 7, 19, 37, ... cells.
        shadowing_db: the standard deviation of the shadowing.
        fading: `"rayleigh"`, or `"phase"` for entries of modulus 1.
        kappa: adds a line of sight, as in `ricean_channels`.
        angular_spread: correlates each site's antennas by local scattering. Paths leave at Gaussian
            angles around the user's direction, with this standard deviation in degrees. A line of
            sight then leaves in that direction.
        generator, dtype, device: as for `ricean_channels`.
        subcarriers, subcarrier_spacing, delay_spread, delay_profile: as for `ricean_channels`.
        uplink: reverse the links, so that the users transmit, each with `power_dbm`. They still
            have `rx_antennas`, and the sites `tx_antennas`.

    Example:
        >>> cellular_channels(10, cells=3, users_per_cell=2)
        Drop(batch=[10], users=6, transmitters=3, links=1x8)
    """
    cells = whole_number("cells", cells, 1)
    per_cell = whole_number("users_per_cell", users_per_cell, 1)
    spacing = real_number("spacing", spacing, 1e-3)
    if not real_number("min_distance", min_distance, 1e-3) < spacing / 2:
        raise ValueError(
            f"min_distance must be below half of spacing={spacing:g}, got {min_distance}"
        )
    shifts = (
        _wrap_around_shifts(cells, spacing) if true_or_false("wrap_around", wrap_around) else []
    )
    counts = (cells * per_cell, cells, rx_antennas, tx_antennas)
    taps = checked_taps(subcarriers, subcarrier_spacing, delay_spread, delay_profile)
    unit_fading, normal = draw_fading(batch, counts, fading, kappa, taps, generator, dtype)

    def in_hexagon() -> Tensor:
        """A uniform point in a hexagon: pick one of its three rhombi, then a point in that."""
        first, second, rhombus = (uniform(normal[..., 0], generator) for _ in range(3))
        corner = (1j * math.pi * (1 / 6 + 2 / 3 * (3 * rhombus).floor())).exp()
        return spacing / 3**0.5 * corner * (first + second * _TURN_60**2)

    sites = spacing * torch.tensor(_sites(cells), dtype=torch.complex128, device=normal.device)
    offsets = rejection_sample(in_hexagon, lambda points: points.abs() >= min_distance)
    users = sites.repeat_interleave(per_cell) + offsets
    decades = (distances(users, sites, shifts) / 1000).log10()
    gains_db = (
        real_number("shadowing_db", shadowing_db, 0) * normal
        - real_number("loss_at_1km_db", loss_at_1km_db, -MAX_DB)
        - 10 * real_number("exponent", exponent, 0) * decades
    )
    serving = tuple(k // per_cell for k in range(cells * per_cell)) if per_cell > 1 else None
    positions = (users, sites.expand(*users.shape[:-1], -1))
    angles = None if angular_spread is None else directions(users, sites, shifts)
    drop = make_drop(
        unit_fading,
        gains_db,
        positions,
        serving,
        power_dbm,
        noise_dbm,
        device,
        angles,
        angular_spread,
    )
    return drop.reversed() if true_or_false("uplink", uplink) else drop


def _sites(count: int) -> list[complex]:
    """The first `count` positions `x + jy` of a hexagonal grid of unit spacing, ring by ring."""
    sites, ring = [0j], 0
    while len(sites) < count:
        ring += 1
        sites += [
            (ring + step * _TURN_60**2) * _TURN_60**side
            for side in range(6)
            for step in range(ring)
        ]
    return sites[:count]


def _wrap_around_shifts(cells: int, spacing: float) -> list[complex]:
    """The offsets of the six copies around a grid of `3 rings (rings + 1) + 1` cells."""
    rings = round((math.sqrt(12 * cells - 3) - 3) / 6)
    if not rings or 3 * rings * (rings + 1) + 1 != cells:
        raise ValueError(f"cells must be 7, 19, 37, ... for wrap_around, got {cells}")
    return [spacing * ((rings + 1 + rings * _TURN_60) * _TURN_60**side) for side in range(6)]
