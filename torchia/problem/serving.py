"""`serving` as configs and commands give it, and what it says about the links."""

import reprlib
from typing import Any

import torch
from torch import Tensor

from torchia.problem.arguments import as_tensor
from torchia.problem.joint import is_mask
from torchia.problem.topology import checked_serving, direct_mask

EVERYONE = "all"


def plain_serving(given: Any) -> Any:
    """`None`, `"all"`, a list of transmitters, or rows of booleans, which may come as 0 and 1."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if given is None or given == EVERYONE:
        return given
    if isinstance(given, list | tuple) and not any(isinstance(x, list | tuple) for x in given):
        return list(checked_serving(given, len(given), 2**31))
    is_table = isinstance(given, list | tuple) and all(isinstance(x, list | tuple) for x in given)
    if not (is_table and all(x in (0, 1) for row in given for x in row)):
        raise ValueError(
            f"serving must list each receiver's transmitter, or be {EVERYONE!r} or rows of 0 and 1 "
            f"for joint transmission, got {reprlib.repr(given)}"
        )
    return [[bool(x) for x in row] for row in given]


def resolved(serving: Any, rx: int, tx: int) -> Any:
    """What a solver takes for a `plain_serving`."""
    if serving == EVERYONE:
        return torch.ones(rx, tx, dtype=torch.bool, device="cpu")
    return as_tensor("serving", serving) if is_mask(serving) else serving


def downlink_serving(serving: Any, rx: int, tx: int, uplink: bool) -> Any:
    """`resolved`; for an uplink of `rx` receivers and `tx` users, that of its reversed links."""
    found = resolved(serving, rx, tx)
    if not uplink:
        return found
    return found.mT if is_mask(found) else [0] * tx if found is None and rx == 1 else found


def own_links(serving: Any, channels: Tensor) -> Tensor:
    """Which links carry their receiver's streams; it broadcasts to `[*batch, rx, tx]`."""
    rx, tx = channels.shape[-4:-2]
    if is_mask(serving):
        return as_tensor("serving", serving).to(channels.device)
    return direct_mask(range(rx) if serving is None else serving, tx, channels.device)


def with_cross_links(channels: Tensor, serving: Any, alpha: Tensor) -> Tensor:
    """Multiply the other links by `alpha`, which broadcasts to `[*batch]`."""
    scale = torch.where(own_links(serving, channels), 1, alpha[..., None, None])
    return channels * scale[..., None, None]
