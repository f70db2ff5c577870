"""I.i.d. Rayleigh links without path loss, as many papers on learned precoding use."""

from collections.abc import Sequence

import torch

from torchia.channels.drop import Drop, draw_fading, milliwatts
from torchia.problem.arguments import true_or_false, whole_number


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
    """Draw entries `h` from CN(0, 1). With `root`, their power gain is `|h|` and not `|h|^2`."""
    cells = whole_number("cells", cells, 1)
    per_cell = whole_number("users_per_cell", users_per_cell, 1)
    counts = (cells * per_cell, cells, rx_antennas, tx_antennas)
    H = draw_fading(batch, counts, "rayleigh", 0.0, generator, dtype)[0].to(device)
    return Drop(
        H.sgn() * H.abs().sqrt() if true_or_false("root", root) else H,
        tuple(k // per_cell for k in range(cells * per_cell)) if per_cell > 1 else None,
        milliwatts("power_dbm", power_dbm),
        milliwatts("noise_dbm", noise_dbm),
    )
