"""The models and presets by the names that configs use. The manual gives their sources."""

import difflib
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torchia.channels.cell_free import cell_free_channels
from torchia.channels.cellular import cellular_channels
from torchia.channels.d2d import d2d_channels
from torchia.channels.drop import Drop
from torchia.channels.iid import iid_channels
from torchia.problem.arguments import one_of

MODELS: dict[str, Callable[..., Drop]] = {
    "cellular": cellular_channels,
    "d2d": d2d_channels,
    "cell_free": cell_free_channels,
    "iid": iid_channels,
    "deepfp": partial(
        cellular_channels,
        users_per_cell=6,
        rx_antennas=4,
        tx_antennas=64,
        spacing=800.0,
        min_distance=300 / 3**0.5,
        fading="phase",
        power_dbm=20.0,
        noise_dbm=-80.0,
    ),
    "gnn_d2d": partial(d2d_channels, noise_dbm=-169 + 10 * math.log10(5e6)),
    "cell_free_book": partial(
        cell_free_channels, power_dbm=10 * math.log10(200), noise_dbm=-167 + 10 * math.log10(20e6)
    ),
    "gcn_wmmse": partial(
        iid_channels, users_per_cell=3, rx_antennas=2, tx_antennas=12, power_dbm=20.0
    ),
    "gnn4com": partial(iid_channels, cells=20, root=True, noise_dbm=-10.0),
    "mixed_monotonic": partial(iid_channels, cells=10, noise_dbm=-20.0),
}
_NOT_SETTINGS = ("batch", "generator", "dtype", "device")


def preset_channels(name: str, batch: int | Sequence[int] = (), **changes: Any) -> Drop:
    """Draw networks in a published setting.

    Args:
        name: `"deepfp"`, `"gnn_d2d"`, `"cell_free_book"`, `"gcn_wmmse"`, `"gnn4com"` or
            `"mixed_monotonic"`; or a plain model: `"cellular"`, `"d2d"`, `"cell_free"` or
            `"iid"`.
        batch: how many networks, or the batch shape.
        changes: any arguments of its model, such as `generator` or `tx_antennas`.

    Example:
        >>> preset_channels("gcn_wmmse", 5)
        Drop(batch=[5], users=9, transmitters=3, links=2x12)
    """
    require_settings(name, [key for key in changes if key not in _NOT_SETTINGS])
    return MODELS[name](batch, **changes)


def require_settings(name: str, keys: Sequence[str]) -> None:
    parameters = inspect.signature(MODELS[one_of("model", name, list(MODELS))]).parameters
    known = [key for key in parameters if key not in _NOT_SETTINGS]
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(known)}"
            raise ValueError(f"model {name!r} has no setting {key!r}; {hint}")
