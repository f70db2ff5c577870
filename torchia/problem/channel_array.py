"""The argument `H`: one array, or a nested list of links with unequal antennas."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia.problem.arguments import ArrayLike, as_tensor, complex_dtype, require_finite
from torchia.system.pytorch import of_fixed_shape


class Channels(NamedTuple):
    """`matrices` `[*batch, rx, tx, Nr, Nt]`, padded with zeros where antenna counts differ."""

    matrices: Tensor
    rx_antennas: tuple[int, ...]
    tx_antennas: tuple[int, ...]


def checked_channels(H: ArrayLike) -> Channels:
    return _padded(H) if _is_nested(H) else _dense(H)


def _dense(H: ArrayLike) -> Channels:
    channels = as_tensor("H", H)
    if channels.ndim < 4 or 0 in channels.shape[-4:]:
        raise ValueError(
            "H must have shape [*batch, rx, tx, Nr, Nt] with at least one user and antenna, "
            f"got {list(channels.shape)}"
        )
    require_finite("H", channels)
    rx, tx, nr, nt = map(int, channels.shape[-4:])
    return Channels(of_fixed_shape(channels), (nr,) * rx, (nt,) * tx)


def _is_nested(H: ArrayLike) -> bool:
    """Whether `H` lists links, `H[k][l]`. Lists of numbers all the way down may be a batch."""
    if isinstance(H, np.ndarray):
        return H.dtype == object and H.ndim == 2
    if not (isinstance(H, list | tuple) and H and all(isinstance(r, list | tuple) for r in H)):
        return False
    depth, item = 0, H
    while isinstance(item, list | tuple) and item:
        depth, item = depth + 1, item[0]
    return depth in (2, 4)


def _padded(H: ArrayLike) -> Channels:
    assert not isinstance(H, float)
    links = [
        [of_fixed_shape(as_tensor(f"H[{k}][{l}]", x)) for l, x in enumerate(row)]
        for k, row in enumerate(H)
    ]
    if len({len(row) for row in links}) > 1:
        raise ValueError(
            "H[k] must list one link per transmitter for every receiver, "
            f"got lengths {[len(row) for row in links]}"
        )
    first = links[0][0]
    dtype = complex_dtype(first.dtype)
    for k, row in enumerate(links):
        for l, link in enumerate(row):
            name = f"H[{k}][{l}]"
            if link.ndim < 2 or 0 in link.shape[-2:]:
                raise ValueError(f"{name} must have shape [*batch, Nr, Nt], got {list(link.shape)}")
            expected = [*first.shape[:-2], row[0].shape[-2], links[0][l].shape[-1]]
            if list(link.shape) != expected or link.device != first.device:
                raise ValueError(
                    f"{name} must have shape [*batch, Nr_{k}, Nt_{l}] = {expected} on "
                    f"{first.device}, like the links before it, got {list(link.shape)} on "
                    f"{link.device}"
                )
            require_finite(name, link)
            dtype = torch.promote_types(dtype, complex_dtype(link.dtype))
    rx_antennas = tuple(int(row[0].shape[-2]) for row in links)
    tx_antennas = tuple(int(link.shape[-1]) for link in links[0])
    shape = (len(rx_antennas), len(tx_antennas), max(rx_antennas), max(tx_antennas))
    channels = first.new_zeros((*first.shape[:-2], *shape), dtype=dtype)
    for k, row in enumerate(links):
        for l, link in enumerate(row):
            channels[..., k, l, : rx_antennas[k], : tx_antennas[l]] = link.to(dtype)
    return Channels(channels, rx_antennas, tx_antennas)
