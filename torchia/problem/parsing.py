"""Check the arguments of a call, and make a `Network` of them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchia.problem.arguments import (
    ArrayLike,
    broadcast,
    complex_dtype,
    is_validated,
    non_negative,
    on_device,
    require_entries,
    true_or_false,
)
from torchia.problem.blocks import Blocks, without_frequency
from torchia.problem.budgets import PER_TRANSMITTER, AntennaBudgets, Budgets
from torchia.problem.channel_array import checked_channels
from torchia.problem.joint import (
    Clusters,
    Joint,
    checked_mask,
    cluster_links,
    is_mask,
    single_transmitters,
)
from torchia.problem.links import link_model_for
from torchia.problem.network import Network
from torchia.problem.topology import Topology, checked_serving, first
from torchia.system.memory import require_memory
from torchia.system.pytorch import is_differentiated, is_mapped, seen

_UPLINK_ADVICE = (
    ". For an uplink, give no serving, and repeat each receiver once for each of its users, as in "
    "H[..., [0, 0, 0, 0], :, :, :] for four users of one receiver"
)


def checked_network(
    H: ArrayLike,
    power: ArrayLike = 1.0,
    noise: ArrayLike = 1.0,
    serving: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    per_antenna: bool = False,
    error_variance: ArrayLike | None = None,
    subcarriers_per_block: int | None = None,
) -> Network:
    """The arguments are those of `Solver.forward`."""
    channels, rx_antennas, tx_antennas = checked_channels(H)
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
    errors = None if error_variance is None else non_negative("error_variance", error_variance)
    variances, blocks = None if errors is None else on_device(errors, device), None
    if subcarriers_per_block is not None:
        blocks, batch = Blocks.of(subcarriers_per_block, channels), batch[:-1]
        channels, noise, variances = _in_blocks(blocks, channels, noise, variances)
        power, weights = (without_frequency(x, 1, batch) for x in (power, weights))
        serving = without_frequency(serving, 2, batch)
    elif variances is not None:
        variances = broadcast("error_variance", variances, (*batch, rx, tx), "[*batch, rx, tx]")
        variances = variances[..., None, None]
    if weights is not None:
        weights = broadcast("weights", weights, (*batch, rx), "[*batch, rx]")
    unserved = Network(
        channels,
        broadcast("power", power, (*batch, tx), "[*batch, tx]"),
        broadcast("noise", noise, (*batch, rx), "[*batch, rx]"),
        weights,
        Topology((), rx_antennas, ()),
        tx_antennas if blocks is None else tuple(n * blocks.number for n in tx_antennas),
        link_model=link_model_for(None if _is_surely_zero(errors) else variances, blocks),
        blocks=blocks,
    )
    return _served(unserved, serving, true_or_false("per_antenna", per_antenna))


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


def _served(network: Network, serving: ArrayLike | None, per_antenna: bool) -> Network:
    """Fill in who serves whom, and the budgets. Until now `power` is by transmitter."""
    batch, device, blocks = network.batch_shape, network.device, network.block_count
    (rx, tx, _, rows), nt = network.channels.shape[-4:], network.link_shape[1]
    budgets, joint = network.budgets, None
    if is_mask(serving):
        mask = checked_mask(serving, batch, rx, tx)
        if listed := single_transmitters(mask):  # only the layout of the results differs
            present = first(network.tx_antennas, rows, device)
            serving, joint = listed, Joint.of_list(listed, present, batch)
    if is_mask(serving):
        network, served_by = _jointly(network, mask, per_antenna and nt > 1)
        budgets, joint = network.budgets, network.joint
    else:
        served_by = tuple(range(rx)) if serving is None else checked_serving(serving, rx, tx)
        if per_antenna and nt > 1:
            cells = len(set(served_by))
            owners = torch.arange(cells * rows, device=device).view(cells, -1) // blocks
            budgets = AntennaBudgets(owners.expand(*batch, -1, -1), cells * nt, nt)
    tx_antennas = tuple(network.tx_antennas[l] // blocks for l in served_by)
    topology = Topology(served_by, network.topology.rx_antennas, tx_antennas)
    power = network.power * budgets.parts if isinstance(budgets, AntennaBudgets) else network.power
    power = topology.per_user(power, -1)
    served: Any = {"power": power, "topology": topology, "budgets": budgets, "joint": joint}
    return Network(**vars(network) | served)  # sooner than by `replace`


def _jointly(network: Network, mask: Tensor, per_antenna: bool) -> tuple[Network, tuple[int, ...]]:
    """Turn each cluster of a serving mask into one transmitter. Also return each user's cluster."""
    batch, device, nt = network.batch_shape, network.device, network.link_shape[1]
    rx, tx, nr, rows = map(int, network.channels.shape[-4:])
    clusters = Clusters.of(mask, batch, device)
    cells, width = clusters.sites.shape[-2:]
    size = 2 * network.dtype.itemsize * batch.numel() * rx * cells * nr * width * rows
    what = f"serving, with {cells} set(s) of up to {width} transmitters,"
    require_memory(what, size, device, "solve fewer networks at a time")
    largest = network.power.detach().amax(-1, True)
    largest = largest.where(largest > 0, 1)
    shares, present = network.power / largest, first(network.tx_antennas, rows, device)
    links, antennas, joint = cluster_links(
        network.channels.to(network.dtype), shares, present, clusters, mask
    )
    budgets: Budgets = AntennaBudgets(antennas // rows, tx, width)
    if per_antenna:
        budgets = AntennaBudgets(antennas // network.block_count, tx * nt, width * nt)
    elif width == 1 and not clusters.groups:  # no joint transmission at all
        budgets = PER_TRANSMITTER

    def by_antenna(variances: Tensor) -> Tensor:
        by_site = (variances * shares[..., None, :, None, None]).transpose(-3, -1)
        chosen = by_site.take_along_dim(clusters.sites[..., None, :, None, :], -1)
        return chosen.repeat_interleave(nt, -1) if width > 1 else chosen

    clustered = replace(
        network,
        channels=links,
        power=largest.expand(*batch, cells),
        tx_antennas=(width * rows,) * cells,
        budgets=budgets,
        joint=joint,
        groups=clusters.groups,
        link_model=network.link_model.selected(by_antenna),
    )
    return clustered, clusters.serving
