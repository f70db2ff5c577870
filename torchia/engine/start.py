"""Where an iteration starts: the `init` argument."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.algorithms.approximations import restored
from torchia.linalg import abs2, link_modes, safe_sqrt, unit_columns
from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    complex_dtype,
    is_validated,
    non_negative,
    random_device,
    require_entries,
    require_finite,
)
from torchia.problem.joint import MaskGroup
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology, first
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.system.pytorch import caller, of_fixed_shape, seen

Init = str | ArrayLike | Solution
# The power of a revived stream, over its power in the SVD start: enough to grow back within a few
# iterations, and too little to spoil the start.
_REVIVED_SHARE = 0.3


class Start(NamedTuple):
    """Given precoders `[*batch, K, Nt, d]` and powers `[*batch, K, d]`, both up to scale.

    The powers are scaled until every budget is full, or without `fills_budgets` until one is. With
    `revives`, streams that are off or faint begin again as in the SVD start, at a low power.
    Without `fills_budgets` and `scales_up`, powers within the budgets stay as they are.
    """

    precoders: Tensor
    powers: Tensor
    fills_budgets: bool = True
    revives: bool = False
    scales_up: bool = True

    def transmission(self, network: Network, rows: slice, streams: Sequence[int]) -> Transmission:
        """The start of some rows of the batch, with at most so many `streams` per user."""
        width = min(max(streams), self.powers.shape[-1])
        precoders = unit_columns(network.take(self.precoders, rows)[..., :width].to(network.dtype))
        budgets = network.take(network.power, rows).unsqueeze(-1)
        allowed = first(streams, width, network.device) & (budgets > 0)
        powers = network.take(self.powers, rows)[..., :width].double() * allowed
        if not self.fills_budgets:
            powers = powers / torch.where(budgets > 0, budgets, 1)
        state = self._scaled(precoders, powers, network, rows)
        if not self.revives:
            return state
        full = svd_start(network.normalized(rows), [min(count, width) for count in streams])
        precoders, powers, *_ = revived(state, full, _REVIVED_SHARE)
        return self._scaled(precoders, powers.double(), network, rows)

    def _scaled(
        self, precoders: Tensor, powers: Tensor, network: Network, rows: slice
    ) -> Transmission:
        if self.fills_budgets:
            powers = network.topology.shares(powers)
        else:
            if network.budgets.is_per_transmitter:
                loads = network.topology.per_transmitter(powers.sum(-1))
            else:
                sent = precoders * safe_sqrt(powers).unsqueeze(-2)
                loads = network.budgets_of(rows).loads(sent, network.topology.compact())
            fullest = loads.amax(-1)[:, None, None]
            powers = powers / torch.where(fullest > (0 if self.scales_up else 1), fullest, 1)
        return Transmission.of(precoders, powers.to(network.dtype.to_real()))

    def of_group(self, whole: Network, group: MaskGroup, nt: int) -> "Start":
        """For one of `whole.groups`, whose clusters have `nt` antennas."""
        precoders, powers = (whole.rows_of(x, group) for x in (self.precoders, self.powers))
        return self._replace(precoders=precoders[..., :nt, :], powers=powers)


def normalized_state(network: Network, solution: Solution, rows: slice) -> Transmission:
    """Those rows of the solution for unit budgets, as constants in double precision."""
    precoders, powers, budgets = (
        network.take(x.detach(), rows)
        for x in (solution.precoders, solution.powers, network.power.unsqueeze(-1))
    )
    return Transmission.of(precoders.to(torch.complex128), powers / budgets.where(budgets > 0, 1))


def revived(state: Transmission, full: Transmission, share: float) -> Transmission:
    """Give each stream at least that `share` of its power in `full`, with `full`'s direction."""
    missing = (0, full.powers.shape[-1] - state.powers.shape[-1])
    precoders = pad(state.precoders, missing)
    powers = pad(state.powers, missing)
    least = share * full.powers
    is_live = powers > least
    return Transmission.of(
        precoders.where(is_live.unsqueeze(-2), full.precoders), powers.where(is_live, least)
    )


def warn_of_users_left_off(start: Start, network: Network) -> None:
    """For a warm start of a solver that never switches a stream on."""
    if not is_validated(start.powers) or not seen(is_off := (start.powers == 0).all(-1)).any():
        return
    links = network.channels.detach().ne(0).any(-1).any(-1)
    is_reached = network.topology.per_user(links, -1).diagonal(dim1=-2, dim2=-1)
    counts = network.power > 0 if network.weights is None else network.power * network.weights > 0
    if count := int(seen(is_off & is_reached & counts).sum()):
        warnings.warn(
            f"init gives {count} user(s) no stream, and no iteration switches one back on; pass "
            "revive=True to start with every user on, or revive=False to silence this",
            stacklevel=6,
        )


def warn_of_added_streams(init: Init, start: Start, solution: Solution) -> None:
    """For a solver that does not keep to the streams of `init`."""
    # A solution's dropped streams say where it ended, and only its width what was asked for.
    asked = start.powers.shape[-1] if isinstance(init, Solution) else (start.powers > 0).sum(-1)
    has_blocks = solution.streams.ndim == start.powers.ndim
    streams = solution.streams.amax(-2) if has_blocks else solution.streams
    if is_validated(streams) and seen(streams > asked).any():
        warnings.warn(
            f"{caller()} gave some users more streams than init has, since init does not limit "
            "them; to do that, pass this init to WMMSEPrecoder or SumRatePrecoder(starts=1)",
            stacklevel=6,
        )


def svd_start(problem: Problem, streams: Sequence[int]) -> Transmission:
    """The right singular vectors of each direct link, up to its rank, at equal power.

    With blocks they are those of a block's subcarriers together.
    Where that exceeds a budget of some antennas, those are turned down.
    """
    links, blocks = problem.direct_links, problem.link_model.blocks
    vectors, gains = link_modes(links if blocks is None else blocks.tall_links(links).flatten(0, 1))
    state = restored(problem, start_on_modes(vectors, gains, problem.topology, streams))
    if problem.budgets.is_per_transmitter:
        return state
    loads = problem.antenna_budgets.antenna_loads(state.beamformers, problem.topology)
    columns = state.precoders * loads.clamp_min(1).rsqrt().unsqueeze(-1).to(gains.dtype)
    return Transmission.of(unit_columns(columns), state.powers * abs2(columns).sum(-2))


def start_on_modes(
    vectors: Tensor, gains: Tensor, topology: Topology, streams: Sequence[int]
) -> Transmission:
    """Each user's strongest modes that have a gain, at equal power."""
    width = max(streams)
    live = (gains[..., :width] > 0) & first(streams, width, gains.device)
    return Transmission.of(vectors[..., :width], topology.shares(live.to(gains.dtype)))


def checked_start(
    init: Init, network: Network, generator: torch.Generator | None, fills_budgets: bool
) -> Start | None:
    """What `init` asks for, or `None` for the SVD start, which each back end computes itself."""
    random_device(generator)
    if isinstance(init, Solution):
        precoders, powers = init.precoders, init.powers
        is_flat = powers.ndim == vars(init)["rates"].ndim + 1
        if (
            network.blocks is not None
            and is_flat
            and 0 < powers.ndim - 2 <= len(network.batch_shape)
        ):
            precoders, powers = precoders.unsqueeze(-4), powers.unsqueeze(-3)  # one for all blocks
        return _given_start(precoders, powers, network)._replace(fills_budgets=fills_budgets)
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
    rows = network.channels.shape[-1]
    shape = (*network.batch_shape, network.users, rows, min(network.link_shape))
    # Always drawn in single precision, so that a seed means the same start in both.
    source = random_device(generator) or network.device
    drawn = torch.randn(shape, dtype=torch.complex64, generator=generator, device=source)
    precoders = drawn.to(network.device)
    precoders *= network.beamformer_rows()
    if network.joint is not None:  # a small cluster's padding would draw on others' budgets
        precoders *= (network.joint.scales > 0).unsqueeze(-1)
    live = torch.ones(shape[-3], shape[-1], device=network.device)
    return Start(precoders, live.expand(*network.batch_shape, -1, -1))


def _given_start(vectors: ArrayLike, powers: Tensor | None, network: Network) -> Start:
    precoders = of_fixed_shape(as_tensor("init", vectors)).to(network.device)
    nr, nt = network.link_shape[0], network.antennas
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
    if network.blocks is None:
        precoders = broadcast("init", precoders, shape, "[*batch, K, Nt, d]")
    else:
        precoders = network.blocks.by_block("init", precoders, network.batch_shape)
        amplitudes = safe_sqrt(powers.double()).unsqueeze(-2)
        sent = network.blocks.stacked(precoders.to(torch.complex128) * amplitudes)
        precoders, powers = unit_columns(sent), abs2(sent).sum(-2)
    if network.joint is not None:
        precoders = network.joint.gathered("init", precoders.to(torch.complex128))
        powers = powers * abs2(precoders).sum(-2)
    return Start(precoders, powers.expand(*shape[:-2], -1))
