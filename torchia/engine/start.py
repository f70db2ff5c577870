"""Where an iteration starts: the `init` argument."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2, link_modes, safe_sqrt, unit_columns
from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    complex_dtype,
    non_negative,
    random_device,
    require_entries,
    require_finite,
)
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.topology import first
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.system.transforms import of_fixed_shape

Init = str | ArrayLike | Solution


class Start(NamedTuple):
    """Given precoders `[*batch, K, Nt, d]` and powers `[*batch, K, d]`, both up to scale.

    The powers are scaled until every budget is full, or without `fills_budgets` until one is.
    """

    precoders: Tensor
    powers: Tensor
    fills_budgets: bool = True

    def transmission(self, network: Network, rows: slice, streams: Sequence[int]) -> Transmission:
        """The start of some rows of the batch, with at most so many `streams` per user."""
        width = min(max(streams), self.powers.shape[-1])
        precoders = unit_columns(network.take(self.precoders, rows)[..., :width].to(network.dtype))
        budgets = network.take(network.power, rows).unsqueeze(-1)
        allowed = first(streams, width, network.device) & (budgets > 0)
        powers = network.take(self.powers, rows)[..., :width].double() * allowed
        if self.fills_budgets:
            powers = network.topology.shares(powers)
        else:
            powers = powers / torch.where(budgets > 0, budgets, 1)
            if split := network.budgets_of(rows):
                sent = precoders * safe_sqrt(powers).unsqueeze(-2)
                loads = split.loads(sent, network.topology.compact())
            else:
                loads = network.topology.per_transmitter(powers.sum(-1))
            fullest = loads.amax(-1)[:, None, None]
            powers = powers / torch.where(fullest > 0, fullest, 1)
        return Transmission.of(precoders, powers.to(network.dtype.to_real()))


def svd_start(problem: Problem, streams: Sequence[int]) -> Transmission:
    """The right singular vectors of each direct link, up to its rank, at equal power.

    Where that exceeds a budget of some antennas, those are turned down.
    """
    vectors, gains = link_modes(problem.direct_links)
    width = max(streams)
    live = (gains[..., :width] > 0) & first(streams, width, gains.device)
    state = Transmission.of(vectors[..., :width], problem.topology.shares(live.to(gains.dtype)))
    if problem.budgets is None:
        return state
    loads = problem.budgets.by_antenna(state.beamformers, problem.topology)
    columns = state.precoders * loads.clamp_min(1).rsqrt().unsqueeze(-1).to(gains.dtype)
    return Transmission.of(unit_columns(columns), state.powers * abs2(columns).sum(-2))


def checked_start(
    init: Init, network: Network, generator: torch.Generator | None, fills_budgets: bool
) -> Start | None:
    """What `init` asks for, or `None` for the SVD start, which each back end computes itself."""
    random_device(generator)
    if isinstance(init, Solution):
        return _given_start(init.precoders, init.powers, network)._replace(
            fills_budgets=fills_budgets
        )
    if init is not None and not isinstance(init, str):
        return _given_start(init, None, network)
    if init == "random":
        return _random_start(network, generator)
    if init == "svd":
        return None
    raise ValueError(
        f"init must be 'svd', 'random', a [*batch, K, Nt, d] tensor or a Solution, got {init!r}"
    )


def _random_start(network: Network, generator: torch.Generator | None) -> Start:
    *_, nr, nt = network.channels.shape
    shape = (*network.batch_shape, network.users, nt, min(nr, nt))
    # Always drawn in single precision, so that a seed means the same start in both.
    source = random_device(generator) or network.device
    drawn = torch.randn(shape, dtype=torch.complex64, generator=generator, device=source)
    precoders = drawn.to(network.device)
    precoders *= first(network.topology.tx_antennas, nt, network.device).unsqueeze(-1)
    live = torch.ones(shape[-3], shape[-1], device=network.device)
    return Start(precoders, live.expand(*network.batch_shape, -1, -1))


def _given_start(vectors: ArrayLike, powers: Tensor | None, network: Network) -> Start:
    precoders = of_fixed_shape(as_tensor("init", vectors)).to(network.device)
    nr, nt = network.channels.shape[-2], network.antennas
    if precoders.shape[-3:-1] != (network.users, nt) or not 0 < precoders.shape[-1] <= min(nr, nt):
        raise ValueError(
            f"init must have shape [*batch, K, Nt, d] with K = {network.users}, Nt = {nt} and "
            f"1 <= d <= {min(nr, nt)}, got {list(precoders.shape)}"
        )
    require_finite("init", precoders)
    if network.joint is None and min(network.topology.tx_antennas) < nt:
        exists = first(network.topology.tx_antennas, nt, network.device).unsqueeze(-1)
        require_entries("init", precoders, exists | (precoders == 0), "zero on padded antennas")
    norms = abs2(precoders.detach().to(complex_dtype(precoders.dtype))).sum(-2).sqrt()
    is_unit_or_zero = ((norms - 1).abs() < 1e-3) | (norms == 0)
    require_entries("init's column norm", norms, is_unit_or_zero, "1 or 0 (or pass a Solution)")
    live = norms > 0
    powers = live if powers is None else non_negative("init.powers", powers).to(live.device) * live
    shape = (*network.batch_shape, *precoders.shape[-3:])
    precoders = broadcast("init", precoders, shape, "[*batch, K, Nt, d]")
    if network.joint is not None:
        precoders = network.joint.gathered("init", precoders.to(torch.complex128))
        powers = powers * abs2(precoders).sum(-2)
    return Start(precoders, powers.expand(*shape[:-2], -1))
