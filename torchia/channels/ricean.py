"""The Ricean MIMO interference channel, which has no geometry and no units."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchia.channels.delays import DelayProfile, checked_taps
from torchia.channels.fading import (
    add_line_of_sight,
    draw_flat,
    line_of_sight,
    per_link,
    require_room,
)
from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    non_negative,
    per_node,
    whole_number,
)
from torchia.problem.joint import checked_mask, is_mask
from torchia.problem.serving import own_links
from torchia.problem.topology import checked_serving
from torchia.system.pytorch import entry_point


@entry_point
def ricean_channels(
    batch: int | Sequence[int] = (),
    users: int = 3,
    rx_antennas: int | Sequence[int] = 4,
    tx_antennas: int | Sequence[int] = 4,
    alpha: ArrayLike = 1.0,
    kappa: ArrayLike = 0.0,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
    *,
    serving: ArrayLike | None = None,
    subcarriers: int | None = None,
    subcarrier_spacing: float = 30e3,
    delay_spread: float | None = None,
    delay_profile: DelayProfile | None = None,
) -> Tensor | list[list[Tensor]]:
    """Draw the paper's Ricean interference channels.

    `H_kl = alpha_kl (sqrt(kappa / (kappa + 1)) a(theta_r) a(theta_t)^H + sqrt(1 / (kappa + 1)) N)`,
    where `N` has independent CN(0, 1) entries, `a` is the response of a half-wavelength uniform
    linear array, and the angles are uniform and independent per link.

    A seed gives the same scattering and angles for every `alpha`, `kappa`, `dtype` and `device`.

    Args:
        batch: how many networks, or the batch shape; `()` for one network without a batch axis.
        users: the number of transmitter-receiver pairs, `K`.
        rx_antennas, tx_antennas: one count for all, or one per receiver and per transmitter.
        alpha: the amplitude of the cross links; broadcasts to `[*batch, rx, tx]`. Direct links
            always have amplitude 1, so their entries are not used.
        kappa: line-of-sight over scattered power (0 is Rayleigh); broadcasts like `alpha`.
        generator: the source of randomness; by default torch's global one.
        dtype: `torch.complex64` or `torch.complex128`.
        device: where to put the result; by default where it was drawn.
        serving: each user's transmitter, where users share one, or a mask `[rx, tx]`; those links
            are the direct ones.
        subcarriers: adds a last batch axis of so many subcarriers, over which `N` is correlated.
            `alpha`, `kappa` and the line of sight are the same on all of them.
        subcarrier_spacing: in hertz.
        delay_spread: the RMS delay spread, in seconds. The power delay profile is exponential, by
            default with 300 ns.
        delay_profile: taps of your own, as `{"delays": [...], "powers_db": [...]}` in seconds and
            dB. With a `delay_spread`, the delays are scaled to have it.

    Returns:
        `[*batch, rx, tx, Nr, Nt]`. If antennas are given per node, a nested list `H[k][l]` of
        `[*batch, Nr_k, Nt_l]`. With subcarriers, their axis follows `*batch`.

    Example:
        >>> ricean_channels(10, users=3, rx_antennas=2, tx_antennas=4).shape
        torch.Size([10, 3, 3, 2, 4])
    """
    sizes = batch if isinstance(batch, Sequence) else [batch]
    users = whole_number("users", users, 1)
    served_by, transmitters = _serving_and_transmitters(serving, users)
    links = (*(whole_number("batch", size, 0) for size in sizes), users, transmitters)
    nr = max(per_node("rx_antennas", rx_antennas, None))
    nt = max(per_node("tx_antennas", tx_antennas, None))
    taps = checked_taps(subcarriers, subcarrier_spacing, delay_spread, delay_profile)
    require_room((*links, nr, nt), f"{users} users", taps, generator)
    rx_counts = per_node("rx_antennas", rx_antennas, users)
    tx_counts = per_node("tx_antennas", tx_antennas, links[-1])
    alpha = broadcast("alpha", non_negative("alpha", alpha), links, "[*batch, rx, tx]")
    kappa = broadcast("kappa", non_negative("kappa", kappa), links, "[*batch, rx, tx]")

    H, turns = draw_flat((*links, nr, nt), generator, dtype)
    H = (H if taps is None else taps.draw(H, generator)).to(device)
    if kappa.any():
        arrival, departure = (2 * math.pi * turns.to(H.device, dtype.to_real())).unbind()
        H = add_line_of_sight(H, line_of_sight(arrival, departure, H), kappa)
    H = H * per_link(torch.where(own_links(served_by, alpha[..., None, None]), 1, alpha), H)
    H = H if taps is None else H.movedim(0, -5).contiguous()

    if isinstance(rx_antennas, Integral) and isinstance(tx_antennas, Integral):
        return H
    return [
        [H[..., k, l, :nr, :nt] for l, nt in enumerate(tx_counts)] for k, nr in enumerate(rx_counts)
    ]


def _serving_and_transmitters(serving: ArrayLike | None, users: int) -> tuple[Any, int]:
    if serving is None:
        return None, users
    if is_mask(serving):
        mask = as_tensor("serving", serving)
        count = mask.shape[-1] if mask.ndim else 1
        return checked_mask(mask, torch.Size(), users, count), count
    served_by = checked_serving(serving, users)
    return served_by, max(served_by) + 1
