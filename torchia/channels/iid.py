"""I.i.d. Rayleigh links without path loss, as many papers on learned precoding use."""

import math
from collections.abc import Sequence

import torch

from torchia.channels.delays import DelayProfile, checked_taps
from torchia.channels.drop import Drop, milliwatts
from torchia.channels.fading import draw_fading
from torchia.problem.arguments import true_or_false, whole_number


def iid_channels(
    batch: int | Sequence[int] = (),
    cells: int = 3,
    users_per_cell: int = 1,
    rx_antennas: int = 1,
    tx_antennas: int = 1,
    *,
    root: bool = False,
    subcarriers: int | None = None,
    subcarrier_spacing: float = 30e3,
    delay_spread: float | None = None,
    delay_profile: DelayProfile | None = None,
    power_dbm: float = 0.0,
    noise_dbm: float = 0.0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
) -> Drop:
    """Draw entries `h` from CN(0, 1). With `root`, their power gain is `|h|` and not `|h|^2`."""
    cells = whole_number("cells", cells, 1)
    per_cell = whole_number("users_per_cell", users_per_cell, 1)
    counts = (cells * per_cell, cells, rx_antennas, tx_antennas)
    taps = checked_taps(subcarriers, subcarrier_spacing, delay_spread, delay_profile)
    fading, normal = draw_fading(batch, counts, "rayleigh", 0.0, taps, generator, dtype)
    H, statistics = fading.channels(torch.ones_like(normal), device)
    if true_or_false("root", root):
        H = H.sgn() * H.abs().sqrt()
        statistics = statistics._replace(variances=statistics.variances * math.gamma(1.5))  # E|h|
    return Drop(
        H,
        tuple(k // per_cell for k in range(cells * per_cell)) if per_cell > 1 else None,
        milliwatts("power_dbm", power_dbm),
        milliwatts("noise_dbm", noise_dbm),
        subcarriers=None if taps is None else taps.subcarriers,
        statistics=statistics,
    )
