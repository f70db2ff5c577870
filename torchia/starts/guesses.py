"""Starts that are nearly optima already, each for its kind of network."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchia import fusion
from torchia.algorithms import linear
from torchia.engine import span
from torchia.engine.start import svd_start
from torchia.linalg.precision import link_gains
from torchia.problem.normalized import Problem
from torchia.signals import Transmission
from torchia.starts import aligned
from torchia.starts.aligned import Score, can_align
from torchia.starts.switching import switched

# Aligning pays only if a typical cross link is so far above the noise, and this share of a direct.
_LEAST_INTERFERENCE, _LEAST_SHARE = 20.0, 1e-3
_MOST_SWITCHED = 256  # links
_SWITCHING_WORK = 2**11  # for each unit of effort: the starts, times the square of the links
_OFF = 1e-3  # the power of a link that is off, from which WMMSE can still raise it


def zero_forcing(problem: Problem, waterfilling: bool) -> Iterator[Transmission]:
    """Null each transmitter's own users; and then everyone, where the antennas are enough."""
    _, users, cells, nr, nt = problem.links.shape

    def designed(is_coordinated: bool) -> Transmission:
        with fusion.using("torch"):
            state = linear.zero_forcing(problem, waterfilling, True, is_coordinated)
            return span.lifted(problem, state)

    if cells < users or not problem.budgets.is_per_transmitter:
        yield designed(is_coordinated=False)
    if cells > 1 and nt > nr * (users - 1):
        yield designed(is_coordinated=True)


def alignment(
    problem: Problem, score: Score, tries: int, seed: int, backend: str
) -> Iterator[Transmission]:
    """The best alignment by `score`. Networks on which aligning cannot pay send nothing."""
    if can_align(problem.topology) and (rows := _aligning_pays(problem)).any():
        part = problem.take(rows)
        columns = aligned.best_alignment(part, score, tries, seed, backend)
        yield in_rows(rows, _at_equal_power(part, columns))


def weighted_alignments(
    problem: Problem, tries: int, seed: int, backend: str
) -> Iterator[Transmission]:
    """Alignments that give more streams to the users whose weights are larger."""
    if problem.weights is None or not can_align(problem.topology):
        return
    if (rows := has_unequal_weights(problem) & _aligning_pays(problem)).any():
        part = problem.take(rows)
        for columns in aligned.weighted_alignments(part, tries, seed, backend):
            yield in_rows(rows, _at_equal_power(part, columns))


def has_unequal_weights(problem: Problem) -> Tensor:
    """Which networks `[B]` do."""
    if problem.weights is None:
        return problem.links.new_zeros(len(problem.links), dtype=torch.bool)
    return problem.weights.amax(-1) > problem.weights.amin(-1)


def full_start(problem: Problem) -> Transmission:
    """The SVD start with all streams, on the antennas themselves."""
    with fusion.using("torch"):  # one start is not worth compiling for
        return span.lifted(problem, svd_start(problem, problem.topology.full_streams))


def in_rows(rows: Tensor, state: Transmission) -> Transmission:
    """A start for the whole batch from one for the `rows` of a mask. The others send nothing."""
    precoders, powers = (
        x.new_zeros(len(rows), *x.shape[1:]).index_put((rows,), x) for x in state[:2]
    )
    return Transmission.of(precoders, powers)


def _aligning_pays(problem: Problem) -> Tensor:
    _, users, _, nr, nt = problem.links.shape
    levels = problem.topology.per_user(link_gains(problem.links) / (nr * nt) + 1e-3, 2).log()
    own = torch.eye(users, dtype=torch.bool, device=levels.device)
    direct, cross = (levels[:, links].mean(-1).exp() for links in (own, ~own))
    return (cross > _LEAST_INTERFERENCE) & (cross > _LEAST_SHARE * direct)


def _at_equal_power(problem: Problem, columns: Tensor) -> Transmission:
    powers = problem.topology.shares((columns != 0).any(-2).to(columns.real.dtype))
    return span.lifted(problem, Transmission.of(columns, powers))


def on_and_off(problem: Problem, effort: int) -> Iterator[Transmission]:
    """For single-antenna pairs: the best on-off pattern, grown from each of the strongest links."""
    if not _is_switchable(problem):
        return
    gains, users = link_gains(problem.direct_links), len(problem.serving)
    alone = gains.log1p() * (1 if problem.weights is None else problem.weights)
    firsts = alone.topk(min(max(effort * _SWITCHING_WORK // users**2, 1), users)).indices
    powers, values = switched(problem, torch.eye(users, device=gains.device)[firsts])
    yield _sent(problem, powers.take_along_dim(values.argmax(1)[:, None, None], 1))


def switched_from(problem: Problem, powers: Tensor) -> Iterator[Transmission]:
    """For single-antenna pairs: improve `powers` `[B, K, 1]` by switching links on and off."""
    if _is_switchable(problem):
        yield _sent(problem, switched(problem, powers.mT)[0])


def _is_switchable(problem: Problem) -> bool:
    is_plain = problem.topology.is_paired and problem.budgets.is_per_transmitter
    return (
        is_plain
        and problem.links.shape[-2:] == (1, 1)
        and 1 < len(problem.serving) <= _MOST_SWITCHED
    )


def _sent(problem: Problem, powers: Tensor) -> Transmission:
    powers = powers.mT.to(problem.links.real.dtype)
    return Transmission.of(torch.ones_like(problem.direct_links), powers.where(powers > 0, _OFF))
