"""One round of each protocol: soundings, and the nodes' updates between them.

A round gets only the medium's `AirInterface`, never the channels. For the layers, each node is a
network of its own with one user, `[B, K, 1, ...]`, so that they cannot mix two nodes' knowledge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.air.sounding import Sounding
from torchia.engine.start import start_on_modes
from torchia.layers import MMSEReceiver, ReverseLinkMMSE
from torchia.layers.budgeted_beamformers import budgeted_solve
from torchia.linalg import (
    gram,
    link_modes,
    loaded_factor,
    phase_fixes,
    safe_sqrt,
    shares,
    unit_columns,
)
from torchia.problem.outcome import mapped
from torchia.problem.topology import Topology, as_numbers, first
from torchia.signals import Reception, Transmission, scale_columns

_RECEIVER, _REVERSE_LINK = MMSEReceiver(), ReverseLinkMMSE()


class AirInterface(NamedTuple):
    """A way to send pilots, and what all nodes are told beforehand.

    Attributes:
        forward, reverse: as for `Medium`.
        streams: how many pilots each user has.
        weights: the users' weights `[B, K]` over the largest, or `None` if they are equal.
    """

    forward: Callable[[Tensor, tuple[int, ...]], Sounding]
    reverse: Callable[[Tensor, tuple[int, ...]], Sounding]
    topology: Topology
    streams: tuple[int, ...]
    weights: Tensor | None


def opening(air: AirInterface, like: Tensor) -> Transmission:
    """The SVD start, on the direct links as estimated from a pilot of each receive antenna.

    `like` is `[B, K, ...]`, in the channels' dtype.
    """
    antennas, nr = air.topology.rx_antennas, max(air.topology.rx_antennas)
    powers = first(antennas, nr, like.device) / as_numbers(antennas, like.real).unsqueeze(-1)
    filters = powers.sqrt().diag_embed().to(like.dtype).expand(len(like), -1, -1, -1)
    direct = _of_each_user(air.reverse(filters, antennas).effective_channel(), air.topology, nr).mH
    vectors, gains = link_modes(direct)
    # A stream's phase is arbitrary, but decides how it adds to the noise of a given generator.
    return start_on_modes(vectors * phase_fixes(vectors), gains, air.topology, air.streams)


def max_sinr_round(solver: Any, air: AirInterface, state: Transmission) -> Transmission:
    """A forward and a reverse sounding, without feedback."""
    directions, _ = _directions(_RECEIVER, _REVERSE_LINK, air, state)
    return Transmission.at_equal_power(directions)


def reconfigurable_round(solver: Any, air: AirInterface, state: Transmission) -> Transmission:
    """Two soundings give the directions `G`. A third, forward along `G`, serves Step II.

    A receiver feeds back its estimate of `H_kk G_k`, and for Algorithm 1 `Q_k`. Those give both
    ends the same gains, so a receiver knows which streams are dropped.
    """
    directions, reception = _directions(solver.receiver, solver.reverse_link, air, state)
    gates = state.gates * (directions != 0).any(-2)
    sounding = air.forward(scale_columns(unit_columns(directions), shares(gates)), air.streams)
    # A column of `G` has the length of its gate, and was sent with the power `gate / sum(gates)`.
    fed_back = scale_columns(sounding.effective_channel(), gates * gates.sum(-1, True))
    identity = torch.eye(gates.shape[-1], dtype=fed_back.dtype, device=gates.device)
    identity = identity.expand(*gates.shape[:2], 1, -1, -1)
    modes = solver.svd(fed_back[:, :, None, None], identity, reception)
    allocation = solver.waterfilling(modes.gains)
    precoders = unit_columns(directions @ modes.vectors.squeeze(2))
    return Transmission.of(precoders, allocation.powers.squeeze(2), allocation.gates.squeeze(2))


def wmmse_round(solver: Any, air: AirInterface, state: Transmission) -> Transmission:
    """A forward sounding, and a reverse one along `U_k (w_k M_k)^1/2`, with `M_k` fed back.

    Those filters have at most the power `d`, so a division by the largest `d` keeps every budget.
    """
    width, dtype = state.powers.shape[-1], state.precoders.dtype
    # A loading would shrink the MSE weights, and with them the power; it was measured to cost rate.
    reception = _alone(air.forward(state.beamformers, air.streams).reception(may_load=False))
    receivers, mse_weights = solver.receiver(reception), solver.weighting(reception)
    roots = loaded_factor(mse_weights.squeeze(2).to(torch.complex128), 0.0) * width**-0.5
    if air.weights is not None:
        roots = roots * safe_sqrt(air.weights)[..., None, None]
    filters = receivers.squeeze(2).to(roots.dtype) @ roots
    reverse = air.reverse(filters.to(dtype), air.streams).reception(may_load=False)
    own = _of_each_user(reverse.signal, air.topology, width).to(roots.dtype)
    targets, current = (_of_each_cell(x, air.topology) for x in (own @ roots.mH, state.beamformers))
    covariance = reverse.interference + gram(reverse.signal)
    sent = budgeted_solve(
        covariance.unsqueeze(2), targets.unsqueeze(2), current.unsqueeze(2), dtype
    )
    return Transmission.of_beamformers(
        _of_each_user(sent.squeeze(2), air.topology, width).to(dtype)
    )


def _directions(
    receiver: Any, reverse_link: ReverseLinkMMSE, air: AirInterface, state: Transmission
) -> tuple[Tensor, Reception]:
    """Step I's `G` `[B, K, Nt, d]`, and what the receivers have measured on the way."""
    is_live = (state.gates > 0).unsqueeze(-2)
    reception = _alone(air.forward(state.beamformers, air.streams).reception(), is_live)
    filters = scale_columns(receiver(reception).squeeze(2), shares(state.gates))
    reverse = _alone(air.reverse(filters, air.streams).reception(), is_live)
    previous = mapped(lambda x: x.unsqueeze(2), state)
    return reverse_link.directions(reverse, previous).squeeze(2), reception


def _alone(reception: Reception, is_live: Tensor | None = None) -> Reception:
    """Each node as a network of its own. The estimate for a dropped stream would be mere noise."""
    signal = reception.signal if is_live is None else reception.signal * is_live
    return Reception(signal.unsqueeze(2), reception.interference.unsqueeze(2))


def _of_each_cell(columns: Tensor, topology: Topology) -> Tensor:
    """From `[B, K, Nt, d]` to `[B, L, Nt, U d]`, with a transmitter's users side by side."""
    return topology.grouped(columns, 1).transpose(2, 3).flatten(3, 4)


def _of_each_user(columns: Tensor, topology: Topology, width: int) -> Tensor:
    """The inverse of `_of_each_cell`, for `d = width`."""
    return topology.ungrouped(columns.unflatten(-1, (-1, width)).transpose(2, 3), 1)
