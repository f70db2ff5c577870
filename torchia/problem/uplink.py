"""An uplink as transmitter-receiver pairs: each user gets a copy of its receiver."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia.linalg import unit_columns
from torchia.linalg.basic import qr
from torchia.problem.arguments import ArrayLike, as_tensor, complex_dtype
from torchia.problem.channel_array import Channels
from torchia.problem.joint import checked_mask, first_users, is_mask
from torchia.system.memory import require_memory
from torchia.system.pytorch import is_differentiated


class Uplink(NamedTuple):
    """Who receives whom.

    Attributes:
        receiver_of: the index of each user's receiver. Receivers that combine their samples
            count as one.
        combiners: `[*batch, (S), R, rx Nr, n]`, from each such receiver's `n` coordinates to the
            caller's antennas; or `None` if they are the same.
        is_padded: some of those receivers have fewer antennas than `n`, and zeros for the rest.
    """

    receiver_of: tuple[int, ...]
    combiners: Tensor | None = None
    is_padded: bool = False

    def to_antennas(self, filters: Tensor) -> Tensor:
        """Receive filters `[*batch, (S), K, n, d]`, as the caller gets them."""
        if self.combiners is None:
            return filters
        return unit_columns(self._of_users(filters.dtype) @ filters)

    def from_antennas(self, filters: Tensor) -> Tensor:
        """The inverse of `to_antennas`, up to the columns' lengths."""
        T = self._of_users(complex_dtype(filters.dtype))
        energies = T.abs().square().sum(-2).unsqueeze(-1)  # its columns are orthogonal
        return T.mH @ filters.to(T.dtype) / energies.where(energies > 0, 1)

    def _of_users(self, dtype: torch.dtype) -> Tensor:
        assert self.combiners is not None
        return self.combiners[..., list(self.receiver_of), :, :].to(dtype)


def require_no_padding(uplink: Uplink | None, what: str) -> None:
    """Whatever looks for directions without interference would find those of the padding."""
    if uplink is not None and uplink.is_padded:
        raise ValueError(
            f"serving must mark equally many receivers of equal size for every user for {what}, "
            "got an uplink mask with unequal ones"
        )


class Pairs(NamedTuple):
    """The arguments of `checked_network` for the same network as pairs."""

    channels: Channels
    noise: Tensor
    errors: Tensor | None
    uplink: Uplink


def as_pairs(
    given: Channels, noise: Tensor, errors: Tensor | None, serving: Any, may_reduce: bool
) -> Pairs:
    """For `noise` `[..., rx]` and `errors` `[..., rx, tx]`, which broadcast with the channels.

    With `may_reduce`, joint receivers with more antennas than all users together keep only the
    span of their links. That changes no rate of given beamformers; a solver's starts may differ.
    """
    H, (rx, tx) = given.matrices, given.matrices.shape[-4:-2]
    if is_mask(serving):
        return _jointly(given, noise, errors, serving, may_reduce)
    listed = list(_checked_receivers(serving, rx, tx))
    numbers = {receiver: i for i, receiver in enumerate(dict.fromkeys(listed))}
    _require_copies(H, tx, H.shape[-2])
    counts = tuple(given.rx_antennas[receiver] for receiver in listed)
    return Pairs(
        Channels(H[..., listed, :, :, :], counts, given.tx_antennas),
        noise[..., listed],
        None if errors is None else errors[..., listed, :],
        Uplink(tuple(numbers[receiver] for receiver in listed)),
    )


def _checked_receivers(serving: ArrayLike | None, rx: int, tx: int) -> tuple[int, ...]:
    if serving is None and rx in (1, tx):
        return tuple(range(tx)) if rx == tx else (0,) * tx
    found: Any = serving
    if not (serving is None or isinstance(serving, str)):
        found = as_tensor("serving", serving).tolist()
    is_listed = isinstance(found, list) and len(found) == tx
    if not (is_listed and all(type(x) is int and 0 <= x < rx for x in found)):
        raise ValueError(
            f"serving must give each of {tx} users a receiver from 0 to {rx - 1} with uplink=True, "
            f"or be a boolean mask [rx, tx], got {found!r:.80}"
        )
    return tuple(found)


def _require_copies(H: Tensor, users: int, antennas: int) -> None:
    size = H.shape[:-4].numel() * users**2 * antennas * H.shape[-1] * H.itemsize
    require_memory("H, as an uplink,", size, H.device, "solve fewer networks at a time")


def _jointly(
    given: Channels, noise: Tensor, errors: Tensor | None, serving: Any, may_reduce: bool
) -> Pairs:
    """A user's marked receivers become one, with all their antennas at unit noise."""
    H = given.matrices.to(complex_dtype(given.matrices.dtype))
    batch, (rx, users, nr, nt) = H.shape[:-4], H.shape[-4:]
    marks = np.asarray(checked_mask(serving, batch, rx, users).mT.tolist(), bool)
    marks = (
        marks.reshape(*marks.shape[:-2], users, rx) if marks.size else np.ones((users, rx), bool)
    )
    patterns = [marks[..., k, :].tobytes() for k in range(users)]
    numbers = {pattern: i for i, pattern in enumerate(dict.fromkeys(patterns))}
    receivers = tuple(numbers[pattern] for pattern in patterns)
    marks = marks[..., first_users(receivers), :]
    order = np.argsort(~marks, -1, "stable")[..., : marks.sum(-1).max(initial=1)]
    if errors is not None and order.shape[-1] > 1:
        raise ValueError(
            "error_variance must be None where receivers work together on an uplink, since the "
            "error's power would differ between their antennas; give each user one receiver"
        )
    picks = torch.tensor((order[..., None, :] == np.arange(rx)[:, None]) & marks[..., None])
    picks = picks.to(H.device) * noise.rsqrt()[..., None, :, None]  # [..., R, rx, width]
    if errors is not None:
        errors = (picks.square().mT @ errors.unsqueeze(-3))[..., list(receivers), 0, :]
    identity = torch.eye(nr, device=H.device)[:, None, :]
    combiners = (picks[..., None, :, None] * identity).flatten(-2).flatten(-3, -2).to(H.dtype)
    links = combiners.mH @ H.transpose(-3, -2).reshape(*batch, 1, rx * nr, users * nt)
    if may_reduce and links.shape[-2] > users * nt and not is_differentiated(links):
        basis, links = qr(links)
        combiners = combiners @ basis
    _require_copies(H, users, antennas := links.shape[-2])
    links = links.unflatten(-1, (users, nt)).transpose(-3, -2)[..., list(receivers), :, :, :]
    channels = Channels(links, (antennas,) * users, given.tx_antennas)
    is_padded = bool((marks.sum(-1) < order.shape[-1]).any()) or min(given.rx_antennas) < nr
    return Pairs(channels, noise.new_ones(1), errors, Uplink(receivers, combiners, is_padded))
