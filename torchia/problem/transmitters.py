"""Apply a call's `serving` and `per_antenna` to a `Network`.

It comes with one `power` for each transmitter, and leaves with one for each user.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.linalg import safe_sqrt
from torchia.problem.arguments import ArrayLike, is_validated
from torchia.problem.budgets import PER_TRANSMITTER, AntennaBudgets, Budgets, NestedBudgets
from torchia.problem.joint import (
    Clusters,
    Joint,
    checked_mask,
    cluster_links,
    is_mask,
    single_transmitters,
)
from torchia.problem.network import Network
from torchia.problem.topology import Topology, checked_serving, first
from torchia.system.memory import require_memory
from torchia.system.pytorch import is_differentiated, seen

_ROUNDING = 1e-6  # by which limits that were meant to add up to the budget may exceed it


class _Limits(NamedTuple):
    """Unequal budgets of the antennas.

    Attributes:
        shares: `[*batch, tx, Nt F]`, each antenna's limit over the largest at its transmitter.
        site_shares: the same over the transmitter's own budget, or `None` if that cannot bind.
    """

    shares: Tensor
    site_shares: Tensor | None


def served(network: Network, serving: ArrayLike | None, per_antenna: bool | Tensor) -> Network:
    """`per_antenna` may be each antenna's limit `[*batch, tx, Nt]`."""
    batch, device, blocks = network.batch_shape, network.device, network.block_count
    (rx, tx, _, rows), nt = network.channels.shape[-4:], network.link_shape[1]
    budgets, joint, limits = network.budgets, None, None
    if isinstance(per_antenna, Tensor):
        network, limits = _limited(network, per_antenna)
    is_per_antenna = (limits is not None or per_antenna is True) and nt > 1
    if is_mask(serving):
        mask = checked_mask(serving, batch, rx, tx)
        if listed := single_transmitters(mask):  # only the layout of the results differs
            present = first(network.tx_antennas, rows, device)
            serving, joint = listed, Joint.of_list(listed, present, batch)
    if is_mask(serving):
        network, served_by = _jointly(network, mask, is_per_antenna, limits)
        budgets, joint = network.budgets, network.joint
    else:
        served_by = tuple(range(rx)) if serving is None else checked_serving(serving, rx, tx)
        used = sorted(set(served_by))
        if is_per_antenna:
            owners = torch.arange(len(used) * rows, device=device).view(len(used), -1) // blocks
            budgets = AntennaBudgets(owners.expand(*batch, -1, -1), len(used) * nt, nt)
        if limits is not None and isinstance(budgets, AntennaBudgets):
            network, joint = _scaled(network, limits.shares, served_by, joint)
            if limits.site_shares is not None:
                budgets = _nested(budgets, nt, limits.site_shares[..., used, :])
    tx_antennas = tuple(network.tx_antennas[l] // blocks for l in served_by)
    topology = Topology(served_by, network.topology.rx_antennas, tx_antennas)
    power = network.power * budgets.parts if isinstance(budgets, AntennaBudgets) else network.power
    power = topology.per_user(power, -1)
    fields: Any = {"power": power, "topology": topology, "budgets": budgets, "joint": joint}
    return Network(**vars(network) | fields)  # faster than `dataclasses.replace`


def _limited(network: Network, limits: Tensor) -> tuple[Network, _Limits]:
    """With the largest of each transmitter's `limits` as its `power`."""
    totals, blocks = network.power.unsqueeze(-1), network.block_count
    exists = first([n // blocks for n in network.tx_antennas], limits.shape[-1], network.device)
    limits = limits.where(limits <= totals, totals) * exists
    may_bind = limits.sum(-1, True) > totals * (1 + _ROUNDING)
    site_shares = None
    if limits.shape[-1] > 1 and (not is_validated(limits) or seen(may_bind).any()):
        if is_differentiated(limits, totals):
            raise ValueError(
                "power and per_antenna must not require a gradient where the antennas' limits may "
                "add up to more than power; detach them, or raise power"
            )
        site_shares = (limits / totals.where(totals > 0, 1)).repeat_interleave(blocks, -1)
    largest = limits.amax(-1, True)
    shares = (limits / largest.where(largest > 0, 1)).repeat_interleave(blocks, -1)
    return replace(network, power=largest.squeeze(-1)), _Limits(shares, site_shares)


def _nested(budgets: AntennaBudgets, nt: int, site_shares: Tensor) -> NestedBudgets:
    """The antennas are numbered transmitter by transmitter, and the totals follow them."""
    owners, number, parts = budgets[:3]
    return NestedBudgets(owners, number + number // nt, parts, number + owners // nt, site_shares)


def _scaled(
    network: Network, shares: Tensor, served_by: tuple[int, ...], joint: Joint | None
) -> tuple[Network, Joint]:
    """Make the limits equal: scale each antenna's links by `sqrt(limit / largest limit)`."""
    scales, rows = safe_sqrt(shares), shares.shape[-1]
    channels = network.channels * scales[..., None, :, None, :].to(network.dtype)
    by_antenna = shares[..., None, :, None, :: network.block_count]
    link_model = network.link_model.selected(lambda variances: variances * by_antenna)
    own = scales[..., list(served_by), :]
    if joint is None:
        antennas = torch.arange(rows, device=network.device).expand(own.shape)
        present = torch.ones(rows, dtype=torch.bool, device=network.device)
        joint = Joint(antennas, own, antennas >= 0, present, has_mask=False)
    scaled = replace(network, channels=channels, link_model=link_model)
    return scaled, joint._replace(scales=own, is_scaled=True)


def _jointly(
    network: Network, mask: Tensor, per_antenna: bool, limits: _Limits | None
) -> tuple[Network, tuple[int, ...]]:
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
    shares = (network.power / largest).unsqueeze(-1)
    shares = shares if limits is None else shares * limits.shares
    present = first(network.tx_antennas, rows, device)
    links, antennas, joint = cluster_links(
        network.channels.to(network.dtype), shares, present, clusters, mask
    )
    budgets: Budgets = AntennaBudgets(antennas // rows, tx, width)
    if per_antenna:
        budgets = AntennaBudgets(antennas // network.block_count, tx * nt, width * nt)
        if limits is not None and limits.site_shares is not None:
            site_shares = limits.site_shares.flatten(-2).unsqueeze(-2).take_along_dim(antennas, -1)
            budgets = _nested(budgets, nt, site_shares)
    elif width == 1 and not clusters.groups:  # no joint transmission at all
        budgets = PER_TRANSMITTER

    def by_antenna(variances: Tensor) -> Tensor:
        scaled = variances * shares[..., None, :, None, :: network.block_count]
        by_site = scaled.movedim(-3, -2).unsqueeze(-4)  # [..., K, 1, S, tx, Nt or 1]
        chosen = by_site.take_along_dim(clusters.sites[..., None, :, None, :, None], -2)
        return (chosen.expand(*chosen.shape[:-1], nt) if width > 1 else chosen).flatten(-2)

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
