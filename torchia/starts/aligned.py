"""Starts in which the interference is aligned. An ascent seldom finds these by itself."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.algorithms.eigenvector_alignment import MAX_ANTENNAS, aligned_vectors
from torchia.algorithms.gauss_newton import GaussNewtonAlignment
from torchia.engine.gradients.modes import NO_GRADIENT
from torchia.engine.iterative import run_plan
from torchia.engine.plan import make_plan
from torchia.engine.start import checked_start
from torchia.linalg import gram, loaded_factor, orthonormal_columns, unit_columns
from torchia.linalg.precision import link_gains
from torchia.problem.feasibility import is_infeasible
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.outcome import Stopping, no_progress
from torchia.problem.parsing import checked_network
from torchia.problem.topology import Topology, first
from torchia.starts.stream_allocation import best_allocations

_MOST_EQUATIONS = 200  # beyond them, aligning takes far longer than the other starts
_ALLOCATIONS = 2  # of streams, for unequal weights; a third was not found to gain
_MOST_ENTRIES = 2**21  # that are worked on at once
# From the rates `[B, n, K]` of `n` choices, and the weights `[B, 1, K]`, to their values `[B, n]`.
Score = Callable[[Tensor, Tensor], Tensor]
# Some choices at a time: their rates `[B, n, K]`, and the choices themselves `[B, n, ...]`.
_Choices = Iterator[tuple[Tensor, Tensor]]
# Rough alignments are enough to compare, since the best is refined afterwards.
_ROUGHLY = Stopping(20, 0.01, False)


def can_align(topology: Topology) -> bool:
    """Users who share a transmitter count as pairs, each with a copy of it."""
    streams = most_streams(topology.rx_antennas, topology.tx_antennas, topology.full_streams)
    return len(topology.cells) > 1 and sum(d > 0 for d in streams) > 1


def best_alignment(problem: Problem, score: Score, tries: int, seed: int, backend: str) -> Tensor:
    """Orthonormal or zero columns `[B, K, Nt, d]`.

    Three users with an even number of antennas have every alignment scored. Other networks get so
    many `tries` from random subspaces, which are the same for the whole batch.
    """
    (_, users, _, _, nt), (_, rx, tx, _) = problem.links.shape, problem.topology
    if (
        users == 3
        and problem.topology.is_paired
        and {*rx, *tx} == {nt}
        and nt % 2 == 0
        and nt <= min(MAX_ANTENNAS, 2 * min(problem.topology.full_streams))
    ):
        vectors = unit_columns(aligned_vectors(problem.links.to(torch.complex128)))
        subset = _best(_subsets(problem.links, vectors), score, problem.weights)
        columns = orthonormal_columns(vectors.take_along_dim(subset[:, None, None, :], -1))
    else:
        columns = _best(_tries(problem, tries, seed, backend), score, problem.weights)
    return _padded(columns, problem)


def weighted_alignments(problem: Problem, tries: int, seed: int, backend: str) -> Iterator[Tensor]:
    """Like `best_alignment`, for the allocations of streams that suit the weights best."""
    assert problem.weights is not None
    topology, (users, _, nr, nt) = problem.topology, problem.links.shape[1:]
    affordable = math.isqrt(_MOST_EQUATIONS // (users * (users - 1)))
    most = min(max(topology.full_streams), max(nr, nt) - 1, affordable)
    values = problem.weights * link_gains(problem.direct_links).log1p()
    for streams in best_allocations(topology, values, most, _ALLOCATIONS).unbind(1):
        live = torch.arange(most, device=streams.device) < streams[:, None, :, None]
        choices = _tries(problem, tries, seed, backend, live)
        yield _padded(_best(choices, weighted_sum, problem.weights), problem)


def _padded(columns: Tensor, problem: Problem) -> Tensor:
    streams = max(problem.topology.full_streams)
    return pad(columns.to(problem.links.dtype), (0, streams - columns.shape[-1]))


@functools.cache
def most_streams(
    rx: tuple[int, ...], tx: tuple[int, ...], limits: tuple[int, ...]
) -> tuple[int, ...]:
    """Give users one more stream in turn, up to their `limits`, while all can be aligned."""
    streams, order = [0] * len(rx), sorted(range(len(rx)), key=lambda k: -rx[k] - tx[k])
    refused: set[tuple[int, ...]] = set()
    for d, k in itertools.product(range(1, max(limits) + 1), order):
        if not streams[k] + 1 == d <= limits[k] or (rx[k], tx[k], d) in refused:
            continue
        streams[k] = d
        served = [x for x in zip(rx, tx, streams, strict=True) if x[2]]
        is_large = len(rx) * (len(rx) - 1) * d * d > _MOST_EQUATIONS
        if is_large or is_infeasible(*zip(*served, strict=True)):
            streams[k] = d - 1
            refused.add((rx[k], tx[k], d))
    return tuple(streams)


def _best(choices: _Choices, score: Score, weights: Tensor | None) -> Tensor:
    """Each network's choice with the highest `score`."""
    values, picks = [], []
    for rates, items in choices:
        user_weights = torch.ones_like(rates[:, :1]) if weights is None else weights.unsqueeze(1)
        value, place = score(rates, user_weights).nan_to_num(-1.0).max(1, True)
        values.append(value)
        picks.append(items.take_along_dim(place.view(-1, *[1] * (items.ndim - 1)), 1))
    place = torch.cat(values, 1).argmax(1).view(-1, *[1] * (picks[0].ndim - 1))
    return torch.cat(picks, 1).take_along_dim(place, 1).squeeze(1)


def _subsets(links: Tensor, vectors: Tensor) -> _Choices:
    """The rates at equal power, from minors of the Gram matrices of what is sent and received."""
    size, H = vectors.shape[-1], links.to(vectors.dtype)
    d, users = size // 2, [0, 1, 2]
    crossing = unit_columns(H[:, users, [1, 2, 0]] @ vectors.roll(-1, 1))
    received = gram(torch.cat([crossing, H[:, users, users] @ vectors], -1).mH)
    sent = d * gram(vectors.mH)
    received = received + pad(sent, (size, 0, size, 0))
    subsets = torch.tensor([*itertools.combinations(range(size), d)], device=links.device)

    def pivots(matrices: Tensor, rows: Tensor) -> Tensor:
        places = (rows.unsqueeze(-1) * matrices.shape[-1] + rows.unsqueeze(-2)).flatten()
        minors = matrices.flatten(-2)[..., places].unflatten(-1, (*rows.shape, -1))
        return loaded_factor(minors, 0.0).diagonal(dim1=-2, dim2=-1).real[..., -d:]

    for part in subsets.split(max(_MOST_ENTRIES // (3 * size * size * max(len(H), 1)), 1)):
        gains = pivots(received, torch.cat([part, part + size], -1)) / pivots(sent, part)
        yield 2 * gains.prod(-1).log2().mT, part.expand(len(H), -1, -1)


def _tries(
    problem: Problem, tries: int, seed: int, backend: str, live: Tensor | None = None
) -> _Choices:
    """Alignments from so many random subspaces.

    `live` `[B, 1, K, d]` marks the streams to align; by default as many as can be.
    """
    links, (_, rx, tx, _) = problem.channels, problem.topology
    (users, _, _, nt), streams = (
        links.shape[1:],
        most_streams(rx, tx, problem.topology.full_streams),
    )
    d = max(streams) if live is None else live.shape[-1]
    live_limit = first(problem.topology.full_streams, d, links.device)
    algorithm, wanted = GaussNewtonAlignment(), "torch" if backend == "torch" else "auto"
    shape, generator = (tries, users, nt, d), torch.Generator().manual_seed(seed)
    drawn = torch.randn(shape, dtype=torch.complex64, generator=generator, device="cpu")
    starts = unit_columns(drawn * first(tx, nt, drawn.device).unsqueeze(-1)).to(links)
    if live is None:
        live = first(streams, d, drawn.device)
        if len({*zip(rx, tx, strict=True)}) == 1:  # users who are alike take turns at having more
            orders = [
                torch.randperm(users, generator=generator, device="cpu") for _ in range(tries)
            ]
            live = live[torch.stack(orders)]
    starts = starts * (live.to(links.device) & live_limit).unsqueeze(-2)
    for part in starts.split(max(_MOST_ENTRIES // max(links.numel(), 1), 1), -4):
        copies = links.unsqueeze(1).expand(-1, part.shape[-4], -1, -1, -1, -1)
        network = checked_network(copies)
        plan = make_plan(algorithm, network, wanted, NO_GRADIENT, (), int(_ROUGHLY.limits))
        start = checked_start(part, network, None, fills_budgets=True)
        found = run_plan(plan, algorithm, network, start, _ROUGHLY, no_progress)
        yield found.rates, found.precoders
