"""Score anybody's precoders."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchia import fusion
from torchia.linalg import abs2, orthonormal_columns, unit_columns
from torchia.linalg.precision import require_resolvable
from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    complex_dtype,
    is_validated,
    require_finite,
)
from torchia.problem.blocks import Blocks
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.parsing import checked_network
from torchia.problem.uplink import require_no_padding
from torchia.signals import Reception
from torchia.solution import Solution
from torchia.system.memory import require_memory
from torchia.system.pytorch import entry_point, needs_gradient, of_fixed_shape, seen

RATE_ROUNDING = 1e-5  # the share by which a rate may fall short, and still meet its target
_Measure = Callable[[Reception, Tensor | None], Tensor]


@entry_point
def user_rates(
    H: ArrayLike,
    beamformers: ArrayLike,
    noise: ArrayLike = 1.0,
    *,
    serving: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    error_variance: ArrayLike | None = None,
    subcarriers_per_block: int | None = None,
    uplink: bool = False,
) -> Tensor:
    """Each user's rate in bit/s/Hz, with interference treated as noise.

    `R_k = log2 det(I + W_k^H H_kk^H Q_k^-1 H_kk W_k)`, where
    `Q_k = noise_k I + sum_{l != k} H_kl W_l W_l^H H_kl^H`.

    Args:
        H: `[*batch, rx, tx, Nr, Nt]`, or a nested list `H[k][l]` of `[*batch, Nr_k, Nt_l]`.
        beamformers: `[*batch, K, Nt, d]`, or a list of each user's `[*batch, Nt_k, d_k]`. They
            carry the power: a column's squared norm is the power of its stream.
        noise: linear; broadcasts to `[*batch, rx]`.
        serving: each receiver's transmitter, such as `[0, 0, 1, 1]`, where users share one.
            Or a boolean mask `[rx, tx]` for joint transmission; then `Nt` stands for `tx * Nt`.
        weights: multiply the rates; broadcasts to `[*batch, rx]`.
        error_variance: as for a solver. `Q_k` then grows by `sum_l e_kl |W_l|^2 I`, over all `l`.
        subcarriers_per_block: as for a solver. `beamformers` are then `[*batch, blocks, K, Nt, d]`,
            and the rates are means over the subcarriers.
        uplink: as for a solver: the users transmit, and `serving` names their receivers.

    Returns:
        `[*batch, K]`, in the higher precision of `H` and `beamformers`.

    Example:
        >>> user_rates(torch.ones(1, 1, 1, 1), torch.ones(1, 1, 1), noise=1 / 3)
        tensor([2.])
    """
    network = _network(
        H, noise, serving, error_variance, subcarriers_per_block, uplink, weights, may_reduce=True
    )
    rates = rates_of(network, checked_filters("beamformers", beamformers, -1, network))
    return rates if network.weights is None else rates * network.weights.to(rates.dtype)


@entry_point
def sum_rate(
    H: ArrayLike,
    beamformers: ArrayLike,
    noise: ArrayLike = 1.0,
    *,
    serving: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    error_variance: ArrayLike | None = None,
    subcarriers_per_block: int | None = None,
    uplink: bool = False,
) -> Tensor:
    """The sum of `user_rates` over the users, `[*batch]`, in bit/s/Hz."""
    channel: Any = {
        "error_variance": error_variance,
        "subcarriers_per_block": subcarriers_per_block,
        "uplink": uplink,
    }
    return user_rates(H, beamformers, noise, serving=serving, weights=weights, **channel).sum(-1)


@entry_point
def stream_sinr(
    H: ArrayLike,
    beamformers: ArrayLike,
    noise: ArrayLike = 1.0,
    *,
    receivers: ArrayLike | None = None,
    serving: ArrayLike | None = None,
    error_variance: ArrayLike | None = None,
    subcarriers_per_block: int | None = None,
    uplink: bool = False,
) -> Tensor:
    """Each stream's SINR `[*batch, K, d]` after a linear filter `u`; linear, and 0 if it is off.

    `|u^H s|^2 / (u^H (B_k - s s^H) u)`, where `s` is the stream as received. A user's other streams
    count as interference. With blocks it is `[*batch, subcarriers, K, d]`, and `receivers` have
    that axis too.

    Args:
        H, beamformers, noise, serving, error_variance, subcarriers_per_block, uplink: see
            `user_rates`.
        receivers: `[*batch, K, Nr, d]`; by default the MMSE filters, which maximise it.
    """

    def sinr(reception: Reception, filters: Tensor | None) -> Tensor:
        filters = reception.mmse_filters() if filters is None else unit_columns(filters)
        coupling = abs2(filters.mH @ reception.signal)
        own = torch.eye(coupling.shape[-1], device=coupling.device)
        unwanted = (coupling * (1 - own)).sum(-1) + _passed(reception, filters)
        return (coupling * own).sum(-1) / (1 + unwanted)

    network = _network(H, noise, serving, error_variance, subcarriers_per_block, uplink)
    found = _score(network, beamformers, receivers, sinr)
    is_single_subcarrier = network.blocks is not None and network.link_model.blocks is None
    return found.unsqueeze(-3) if is_single_subcarrier else found


@entry_point
def interference_leakage(
    H: ArrayLike,
    beamformers: ArrayLike,
    noise: ArrayLike = 1.0,
    *,
    receivers: ArrayLike | None = None,
    serving: ArrayLike | None = None,
    error_variance: ArrayLike | None = None,
    subcarriers_per_block: int | None = None,
    uplink: bool = False,
) -> Tensor:
    """The interference power `[*batch, K]` in each user's receive subspace, over the noise.

    `trace(U_k^H (Q_k / noise_k - I) U_k)`, for an orthonormal basis `U_k`. It is 0 under alignment.
    With blocks it is the mean over the subcarriers.

    Args:
        H, beamformers, noise, serving, error_variance, subcarriers_per_block, uplink: see
            `user_rates`.
        receivers: `[*batch, K, Nr, d]`, whose span is that subspace. By default it is the least
            interfered one with a dimension for each stream that the user receives.
    """
    network = _network(H, noise, serving, error_variance, subcarriers_per_block, uplink)
    if receivers is None:
        require_no_padding(network.uplink, "interference_leakage without receivers")

    def leakage(reception: Reception, filters: Tensor | None) -> Tensor:
        if filters is not None:
            return _passed(reception, orthonormal_columns(unit_columns(filters))).sum(-1)
        passed = _passed(reception, reception.quietest(network.topology.rx_antennas))
        streams = (reception.signal != 0).any(-2).sum(-1, keepdim=True)
        return (passed * (torch.arange(passed.shape[-1], device=passed.device) < streams)).sum(-1)

    found = _score(network, beamformers, receivers, leakage)
    return found if network.link_model.blocks is None else found.mean(-2)


def meets(rates: Tensor, min_rates: Tensor) -> Tensor:
    """A mask `[...]` of the networks whose `rates` `[..., K]` all meet their `min_rates`."""
    return (rates >= min_rates * (1 - RATE_ROUNDING)).all(-1)


def energy_efficiency(
    sum_rate: Tensor, total_power: Tensor, circuit_power: float, amplifier_efficiency: float
) -> Tensor:
    return sum_rate / (circuit_power + total_power / amplifier_efficiency)


def worst_rate(rates: Tensor) -> Tensor:
    return rates.amin(-1)


def jain_index(rates: Tensor) -> Tensor:
    """`mean(r)^2 / mean(r^2)` over the users: 1 if all get the same, `1 / K` if one gets all."""
    squares = rates.double().square().mean(-1)
    return torch.where(squares > 0, rates.double().mean(-1).square() / squares, 1)


def fifth_percentile(rates: Tensor) -> Tensor:
    """Of all users of all networks together."""
    return rates.new_tensor(np.quantile(rates.numpy(force=True), 0.05))


def rates_of(network: Network, sent: Tensor) -> Tensor:
    """`[*batch, K]`, for beamformers as `checked_filters` returns them."""
    return _measured(network, sent, None, lambda reception, _: reception.rates())


def mmse_receivers(network: Network, sent: Tensor) -> Tensor:
    """Unit columns `[*batch, K, Nr, d]`, for the same."""
    return _measured(network, sent, None, lambda reception, _: reception.mmse_filters())


def _network(
    H: ArrayLike,
    noise: ArrayLike,
    serving: Any,
    errors: Any,
    block_size: Any,
    uplink: bool,
    weights: Any = None,
    may_reduce: bool = False,
) -> Network:
    """With unit budgets, since the beamformers carry the power."""
    kinds: Any = {"error_variance": errors, "subcarriers_per_block": block_size, "uplink": uplink}
    return checked_network(H, 1.0, noise, serving, weights, may_reduce=may_reduce, **kinds)


def _passed(reception: Reception, filters: Tensor) -> Tensor:
    """The interference power `[B, K, d]` that each filter lets through."""
    return (filters.conj() * (reception.interference @ filters)).real.sum(-2).clamp_min(0)


def _score(
    network: Network, beamformers: ArrayLike, receivers: ArrayLike | None, measure: _Measure
) -> Tensor:
    sent = checked_filters("beamformers", beamformers, -1, network)
    filters = None if receivers is None else checked_filters("receivers", receivers, -2, network)
    if filters is not None and filters.shape[-1] != sent.shape[-1]:
        raise ValueError(
            f"receivers must have a column for each of {sent.shape[-1]} streams, "
            f"got {filters.shape[-1]}"
        )
    return _measured(network, sent, filters, measure)


def _measured(network: Network, sent: Tensor, filters: Tensor | None, measure: _Measure) -> Tensor:
    """Apply `measure` to what is received, in units of the noise and in double precision."""

    def wide(values: Tensor, rows: slice) -> Tensor:
        return network.take(values, rows).to(torch.complex128)

    users, (nr, nt) = network.users, network.link_shape
    size = 16 * users * nr * (len(network.topology.cells) * nt + 3 * nr)
    require_memory(f"H, with {users} user(s) and {nr}x{nt} links,", size, network.device)
    parts = []
    for rows in network.chunks(nt=1):
        scale = network.take(network.noise, rows).rsqrt().unsqueeze(-1)
        links, link_model = network.scaled(rows, scale, torch.complex128)
        # A score alone is not worth compiling for; a loss is.
        with fusion.using("auto" if needs_gradient(links, sent) else "torch"):
            problem = Problem(links, None, network.topology.compact(), link_model=link_model)
            reception = Reception.on(problem, wide(sent, rows))
            if len(scale) and is_validated(scale):
                strongest = seen(torch.maximum(*reception.powers)).max().item()
                require_resolvable(strongest, torch.complex128)
            parts.append(measure(reception, None if filters is None else wide(filters, rows)))
    dtype = torch.promote_types(network.dtype, complex_dtype(sent.dtype))
    dtype = dtype if parts[0].is_complex() else dtype.to_real()
    return torch.cat(parts).reshape((*network.batch_shape, *parts[0].shape[1:])).to(dtype)


def checked_filters(name: str, given: ArrayLike, axis: int, network: Network) -> Tensor:
    """Beamformers (for `axis` -1 of `H`) or receivers (for -2), in a solver's layout."""
    if isinstance(given, Solution):
        raise TypeError(f"{name} must be an array, got a Solution; pass its .{name}")
    joint = network.joint if axis == -1 else None
    antennas = network.antennas if axis == -1 else network.link_shape[0]
    uplink = network.uplink if axis == -2 else None
    if uplink is not None and uplink.combiners is not None:
        antennas = uplink.combiners.shape[-2]
    if isinstance(given, list | tuple) and all(hasattr(matrix, "shape") for matrix in given):
        counts = network.topology.tx_antennas if axis == -1 else network.topology.rx_antennas
        given = _padded(name, list(given), [antennas] * len(counts) if joint else counts, antennas)
    filters = of_fixed_shape(as_tensor(name, given)).to(network.device)
    if filters.shape[-3:-1] != (network.users, antennas):
        raise ValueError(
            f"{name} must have shape [*batch, K, n, d] with K = {network.users} and "
            f"n = {antennas} antennas, got {list(filters.shape)}"
        )
    require_finite(name, filters)
    if uplink is not None and uplink.combiners is not None:
        filters = uplink.from_antennas(filters)
    batch, blocks = network.batch_shape, network.blocks
    if blocks is None:
        axes = "[*batch, K, n, d]" + " (blocks need subcarriers_per_block)" * (len(batch) > 1)
        filters = broadcast(name, filters, (*batch, *filters.shape[-3:]), axes)
    elif axis == -1:
        by_block = blocks.by_block(name, filters, batch)
        filters = blocks.stacked(by_block.to(complex_dtype(filters.dtype)))
    else:
        filters = Blocks(blocks.subcarriers, 1).by_block(name, filters, batch, "subcarriers")
        filters = filters.squeeze(-4)  # a single subcarrier is a flat channel
    return joint.gathered(name, filters.to(complex_dtype(filters.dtype))) if joint else filters


def _padded(name: str, per_user: list[ArrayLike], counts: Sequence[int], antennas: int) -> Tensor:
    matrices = [as_tensor(f"{name}[{k}]", matrix) for k, matrix in enumerate(per_user)]
    if [matrix.shape[-2:-1] for matrix in matrices] != [(n,) for n in counts]:
        raise ValueError(
            f"{name} must list one [*batch, n_k, d_k] per user with n = {list(counts)} antennas, "
            f"got shapes {[list(matrix.shape) for matrix in matrices]}"
        )
    streams = max(matrix.shape[-1] for matrix in matrices)
    padded = [
        torch.nn.functional.pad(matrix, (0, streams - matrix.shape[-1], 0, antennas - count))
        for matrix, count in zip(matrices, counts, strict=True)
    ]
    return as_tensor(name, padded).movedim(0, -3)
