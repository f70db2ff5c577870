"""Check the arguments of a call, and make a `Network` of them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    complex_dtype,
    is_validated,
    non_negative,
    on_device,
    require_entries,
    true_or_false,
)
from torchia.problem.blocks import Blocks, without_frequency
from torchia.problem.channel_array import Channels, checked_channels
from torchia.problem.joint import (
    checked_mask,
    is_mask,
)
from torchia.problem.links import link_model_for
from torchia.problem.network import Network
from torchia.problem.topology import Topology
from torchia.problem.transmitters import served
from torchia.problem.uplink import Pairs, as_pairs
from torchia.system.pytorch import is_differentiated, is_mapped, seen

_UPLINK_ADVICE = ". If the transmitters are the users, set uplink=True (--uplink)"


def checked_network(
    H: ArrayLike,
    power: ArrayLike = 1.0,
    noise: ArrayLike = 1.0,
    serving: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    per_antenna: bool | ArrayLike = False,
    error_variance: ArrayLike | None = None,
    subcarriers_per_block: int | None = None,
    min_rates: ArrayLike | None = None,
    uplink: bool = False,
    may_reduce: bool = True,
) -> Network:
    """The arguments are those of `Solver.forward`, and the last is that of `as_pairs`."""
    given, pairs = checked_channels(H), None
    if true_or_false("uplink", uplink):
        pairs = _uplink_pairs(
            given, noise, error_variance, serving, subcarriers_per_block, may_reduce
        )
        given, noise, error_variance, serving = pairs.channels, pairs.noise, pairs.errors, None
    channels, rx_antennas, tx_antennas = given
    batch, (rx, tx), device = channels.shape[:-4], channels.shape[-4:-2], channels.device
    if device.type == "mps":
        raise ValueError("H must be on the CPU or on CUDA, got mps, which has no float64")
    if serving is None and rx != tx:
        raise ValueError(
            "H must be [*batch, rx, tx, Nr, Nt] with one transmitter per receiver, "
            f"got {rx} receivers and {tx} transmitters in shape {list(channels.shape)}; "
            "if transmitters are shared, give serving (--serving), such as [0, 0, 1, 1]"
            + _UPLINK_ADVICE
            * (rx < tx)
        )
    power = _checked_power(power, channels)
    noise = on_device(non_negative("noise", noise, allow_zero=False), device)
    weights = None if weights is None else on_device(non_negative("weights", weights), device)
    if min_rates is not None:
        min_rates = on_device(non_negative("min_rates", min_rates, unit="in bit/s/Hz"), device)
    errors = None if error_variance is None else non_negative("error_variance", error_variance)
    variances, blocks = None if errors is None else on_device(errors, device), None
    if subcarriers_per_block is not None:
        blocks, batch = Blocks.of(subcarriers_per_block, channels), batch[:-1]
        channels, noise, variances = _in_blocks(blocks, channels, noise, variances)
        power, weights, min_rates = (
            without_frequency(x, 1, batch) for x in (power, weights, min_rates)
        )
        serving = without_frequency(serving, 2, batch)
    elif variances is not None:
        variances = broadcast("error_variance", variances, (*batch, rx, tx), "[*batch, rx, tx]")
        variances = variances[..., None, None]
    by_user = "[*batch, tx]" if uplink else "[*batch, rx]"
    if weights is not None:
        weights = broadcast("weights", weights, (*batch, rx), by_user)
    if min_rates is not None:
        min_rates = broadcast("min_rates", as_tensor("min_rates", min_rates), (*batch, rx), by_user)
    unserved = Network(
        channels,
        broadcast("power", power, (*batch, tx), "[*batch, tx]"),
        broadcast("noise", noise, (*batch, rx), "[*batch, rx]"),
        weights,
        Topology((), rx_antennas, ()),
        tx_antennas if blocks is None else tuple(n * blocks.number for n in tx_antennas),
        link_model=link_model_for(None if _is_surely_zero(errors) else variances, blocks),
        blocks=blocks,
        min_rates=min_rates,
        uplink=None if pairs is None else pairs.uplink,
    )
    return served(unserved, serving, _checked_limits(per_antenna, unserved))


def has_antenna_budgets(per_antenna: Any) -> bool:
    return per_antenna is not False and per_antenna is not np.False_


def _checked_limits(per_antenna: Any, network: Network) -> bool | Tensor:
    """`per_antenna` as a flag, or as each antenna's limit `[*batch, tx, Nt]`."""
    if isinstance(per_antenna, bool | np.bool_):
        return bool(per_antenna)
    # A whole number is more likely meant as a flag.
    is_flag = isinstance(per_antenna, int | str | None) or is_mask(per_antenna)
    if is_flag:
        raise ValueError(
            "per_antenna must be True or False, or the antennas' limits as floats, "
            f"got {per_antenna!r:.80}"
        )
    limits = on_device(non_negative("per_antenna", per_antenna), network.device)
    shape = (*network.power.shape, network.link_shape[1])
    return broadcast("per_antenna", limits, shape, "[*batch, tx, Nt]")


def _uplink_pairs(
    given: Channels, noise: Any, errors: Any, serving: Any, block_size: Any, may_reduce: bool
) -> Pairs:
    H = given.matrices
    batch, (rx, tx) = H.shape[:-4], H.shape[-4:-2]
    noise = on_device(non_negative("noise", noise, allow_zero=False), H.device)
    errors = None if errors is None else non_negative("error_variance", errors)
    errors = None if errors is None or _is_surely_zero(errors) else on_device(errors, H.device)
    if block_size is None:
        noise = broadcast("noise", noise, (*batch, rx), "[*batch, rx]")
        if errors is not None:
            errors = broadcast("error_variance", errors, (*batch, rx, tx), "[*batch, rx, tx]")
        return as_pairs(given, noise, errors, serving, may_reduce)
    blocks, batch = Blocks.of(block_size, H), batch[:-1]
    noise = blocks.with_frequency("noise", noise, batch, rx=rx)
    if errors is not None:
        errors = blocks.with_frequency("error_variance", errors, batch, rx=rx, tx=tx)
    if is_mask(serving):
        serving = checked_mask(without_frequency(serving, 2, batch), batch, rx, tx).unsqueeze(-3)
    return as_pairs(given, noise, errors, serving, may_reduce)


def without_clusters(H: ArrayLike, serving: ArrayLike | None) -> Network:
    """With the `channels` and antenna counts of `H` even for a mask, which it only checks."""
    if not is_mask(serving):
        return checked_network(H, serving=serving)
    shape = checked_channels(H).matrices.shape
    checked_mask(serving, shape[:-4], *shape[-4:-2])
    return checked_network(H, serving=[0] * shape[-4])


def _checked_power(given: ArrayLike, channels: Tensor) -> Tensor:
    power, real = non_negative("power", given), complex_dtype(channels.dtype).to_real()
    if type(given) is not float or given > torch.finfo(real).max:
        fits = f"within the range of {real}, like H (or pass H as complex128)"
        require_entries("power", power, power <= torch.finfo(real).max, fits)
    return on_device(power, channels.device)


def _is_surely_zero(errors: Tensor | None) -> bool:
    """Whether the call is one for exact channels, now and under any transform."""
    if errors is None:
        return True
    is_plain = is_validated(errors) and not (is_differentiated(errors) or is_mapped(errors))
    return is_plain and not seen(errors).any()


def _in_blocks(
    blocks: Blocks, channels: Tensor, noise: Tensor, variances: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The stacked channels, the noise `[*batch, rx]`, and a link model's variances."""
    batch, (rx, tx) = channels.shape[:-5], channels.shape[-4:-2]
    channels = channels.to(complex_dtype(channels.dtype))
    noise = blocks.with_frequency("noise", noise, batch, rx=rx)
    if variances is not None:
        variances = blocks.with_frequency("error_variance", variances, batch, rx=rx, tx=tx)
    if noise.shape[-2] > 1:  # a subcarrier with more noise is one with a weaker channel
        gains = (noise.mean(-2, True) / noise).unsqueeze(-1)
        channels = channels * gains.sqrt().to(channels.dtype)[..., None, None]
        variances = None if variances is None else variances * gains
    variances = None if variances is None else variances.movedim(-3, -1).unsqueeze(-1)
    return blocks.stacked_links(channels), noise.mean(-2), variances
