"""Access points that serve all users together."""

import dataclasses
from collections.abc import Sequence

import torch

from torchia.channels.delays import DelayProfile, checked_taps
from torchia.channels.drop import MAX_DB, Drop, directions, distances, in_square, make_drop, pool
from torchia.channels.fading import draw_fading
from torchia.linalg.basic import eigh
from torchia.problem.arguments import real_number, true_or_false, whole_number
from torchia.system.pytorch import entry_point


@entry_point
def cell_free_channels(
    batch: int | Sequence[int] = (),
    access_points: int = 100,
    users: int = 40,
    rx_antennas: int = 1,
    tx_antennas: int = 4,
    *,
    pooled: bool = False,
    cluster_size: int | None = None,
    side: float = 1000.0,
    height: float = 10.0,
    wrap_around: bool = True,
    loss_at_1m_db: float = 30.5,
    exponent: float = 3.67,
    shadowing_db: float = 4.0,
    decorrelation: float = 9.0,
    fading: str = "rayleigh",
    kappa: float = 0.0,
    angular_spread: float | None = None,
    subcarriers: int | None = None,
    subcarrier_spacing: float = 30e3,
    delay_spread: float | None = None,
    delay_profile: DelayProfile | None = None,
    power_dbm: float = 23.0,
    noise_dbm: float = -94.0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
    uplink: bool = False,
) -> Drop:
    """Draw access points and users that are uniform in a square. `serving` is a mask.

    A link of `d` metres loses `loss_at_1m_db + 10 exponent log10(d)` dB. Its log-normal shadowing
    is independent between access points, and has the correlation `2^(-x / decorrelation)` between
    users that are `x` metres apart.

    Args:
        batch: how many networks, or the batch shape.
        pooled: make the access points one transmitter, with all their antennas and budgets.
        cluster_size: serve each user only by this many access points, those of largest mean gain.
        side: the square's side length, in metres.
        height: the access points' height above the users, in metres.
        wrap_around: repeat the square, so that it has no edge.
        shadowing_db, fading, kappa, angular_spread, uplink: as for `cellular_channels`.
        generator, dtype, device: as for `ricean_channels`.
        subcarriers, subcarrier_spacing, delay_spread, delay_profile: as for `ricean_channels`.

    Example:
        >>> cell_free_channels(10, access_points=16, users=5, pooled=True)
        Drop(batch=[10], users=5, transmitters=1, links=1x64)
    """
    sites, users = whole_number("access_points", access_points, 1), whole_number("users", users, 1)
    side, height = real_number("side", side, 1e-3), real_number("height", height, 1e-3)
    steps = (-side, 0, side) if true_or_false("wrap_around", wrap_around) else ()
    shifts = [complex(x, y) for x in steps for y in steps if x or y]
    counts = (users, sites, rx_antennas, tx_antennas)
    taps = checked_taps(subcarriers, subcarrier_spacing, delay_spread, delay_profile)
    unit_fading, normal = draw_fading(batch, counts, fading, kappa, taps, generator, dtype)
    receivers = in_square(normal[..., 0], side, generator)
    transmitters = in_square(normal[..., 0, :], side, generator)

    decorrelation = real_number("decorrelation", decorrelation, 1e-9)
    correlation = 2 ** -(distances(receivers, receivers, shifts) / decorrelation)
    values, vectors = eigh(correlation)  # not Cholesky: wrap-around can make it slightly indefinite
    shadowing = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ (vectors.mT @ normal)
    metres = (distances(receivers, transmitters, shifts).square() + height**2).sqrt()
    gains_db = (
        real_number("shadowing_db", shadowing_db, 0) * shadowing
        - real_number("loss_at_1m_db", loss_at_1m_db, -MAX_DB)
        - 10 * real_number("exponent", exponent, 0) * metres.log10()
    )
    mask = torch.ones(users, sites, dtype=torch.bool, device="cpu")
    if cluster_size is not None:
        if pooled:
            raise ValueError(f"cluster_size must be None with pooled=True, got {cluster_size!r}")
        best = gains_db.topk(whole_number("cluster_size", cluster_size, 1, sites)).indices
        mask = torch.zeros_like(gains_db, dtype=torch.bool).scatter(-1, best, True)
        mask = mask if taps is None else mask.unsqueeze(-3)
    positions = (receivers, transmitters)
    angles = None if angular_spread is None else directions(receivers, transmitters, shifts)
    drop = make_drop(
        unit_fading, gains_db, positions, mask, power_dbm, noise_dbm, device, angles, angular_spread
    )
    uplink = true_or_false("uplink", uplink)
    if true_or_false("pooled", pooled):
        power = drop.power if uplink else sites * drop.power
        drop = dataclasses.replace(
            drop, channels=pool(drop.channels), serving=(0,) * users, power=power
        )
    return drop.reversed() if uplink else drop
