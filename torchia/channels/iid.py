"""Links that are all alike, as the learning literature often has them."""

from collections.abc import Sequence

import torch

from torchia.channels.drop import Drop, milliwatts, small_scale
from torchia.problem.arguments import flag, whole_number


def iid_channels(
    batch: int | Sequence[int] = (),
    cells: int = 3,
    users_per_cell: int = 1,
    rx_antennas: int = 1,
    tx_antennas: int = 1,
    *,
    root: bool = False,
    power_dbm: float = 0.0,
    noise_dbm: float = 0.0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
) -> Drop:
    """CN(0, 1) entries; with `root`, their modulus is the power gain instead of the amplitude."""
    cells, each = whole_number("cells", cells, 1), whole_number("users_per_cell", users_per_cell, 1)
    counts = (cells * each, cells, rx_antennas, tx_antennas)
    H = small_scale(batch, counts, "rayleigh", 0.0, generator, dtype)[0].to(device)
    return Drop(
        H.sgn() * H.abs().sqrt() if flag("root", root) else H,
        tuple(k // each for k in range(cells * each)) if each > 1 else None,
        milliwatts("power_dbm", power_dbm),
        milliwatts("noise_dbm", noise_dbm),
    )
