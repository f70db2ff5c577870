"""Starts for a fair objective, where it has local optima.

The optima differ mostly in how many streams each user sends, and the ascent seldom changes that.
So the starts cover many allocations of streams, screened by far cheaper algorithms.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchia.algorithms.ascent import Ascent
from torchia.algorithms.base import Algorithm
from torchia.algorithms.max_sinr import MaxSINR
from torchia.algorithms.momentum import MomentumWMMSE
from torchia.engine.search import TRIAL_ITERATIONS, run_candidate, state_of
from torchia.engine.start import revived
from torchia.linalg import shares, unit_columns
from torchia.linalg.precision import link_gains
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.objectives import (
    MaxMinFairness,
    Objective,
    ProportionalFairness,
    served_weights,
)
from torchia.problem.outcome import Outcome, Stopping
from torchia.problem.topology import first
from torchia.signals import Transmission
from torchia.starts import guesses

SEED_SHARE = 1e-8  # of its power in the SVD start, for a stream that a start has dropped
_ALIGNMENTS = 32  # random tries, of which the fairest is kept
_SCREENED = 24  # starts for each of the cheap algorithms
_KEPT = 4  # of their results, which go on to the ascent
_UNSCREENED = 2  # random starts, for the optima that no sum rate leads to
_BOTTLENECKS = 2  # users who are each offered one more stream at the end
_SCREENED_BY_ASCENT = 3  # under budgets for which WMMSE is no cheaper
_RAMP = 50  # iterations
_REWEIGHTINGS, _REWEIGHTED_RUN = 2, Stopping(15, 0, False)
_LEAST_RATE = 1e-3  # added to each rate, so that a user without any does not make all scores 0
_REPEAT_PENALTY = 0.7  # on the score of a result whose streams a better one has too
_ACTIVE_SHARE = 1e-3  # of a user's power, from which a stream counts as on
_MOST_ENTRIES = 2**22  # of the copies of the links that are screened at once
_TRIAL = Stopping(TRIAL_ITERATIONS, 0, False)
_NEARLY_CONVERGED = Stopping(1000, 1e-6, False)


def fair_starts(
    utility: Objective, problem: Problem, is_fused: bool, seed: int, backend: str
) -> Iterator[Transmission]:
    """States on the antennas themselves. The random ones are the same for the whole batch."""

    def score(rates: Tensor, weights: Tensor) -> Tensor:
        return utility.score(rates + _LEAST_RATE, weights.expand_as(rates))

    def run(algorithm: Algorithm, state: Transmission | None, stopping: Stopping) -> Outcome:
        return run_candidate(is_fused, problem, (algorithm, state), stopping)

    yield from guesses.zero_forcing(problem, waterfilling=False)
    yield from guesses.alignment(problem, score, _ALIGNMENTS, seed, backend)
    if problem.links.shape[-2] == 1:  # where max-min has only its global optimum
        yield state_of(run(Ascent(MaxMinFairness()), None, _NEARLY_CONVERGED))
        return
    full = guesses.full_start(problem)
    yield from _favouring_weak_users(problem, full)
    screened = _screened(utility, problem, is_fused, full, seed)
    yield from screened
    yield from _varied_starts(problem, full, 2 + _UNSCREENED, seed - 1)[2:]
    # Each kind of objective leads to optima that the other misses.
    if utility.has_rate_constraints:
        smooth = ProportionalFairness()
        yield state_of(run(Ascent(smooth, _RAMP), None, _TRIAL))
        yield state_of(run(Ascent(smooth), revived(screened[0], full, SEED_SHARE), _TRIAL))
    else:
        yield state_of(run(Ascent(MaxMinFairness(), _RAMP), None, _TRIAL))


def with_one_more_stream(problem: Problem, best: Outcome) -> Iterator[Transmission]:
    """Variants of `best` for the users who spend the most power, which marks the bottlenecks.

    In each, one of them starts again from the SVD, with one more stream than it had.
    """
    if max(problem.topology.full_streams) == 1:
        return
    full, spent = guesses.full_start(problem), best.powers.sum(-1, keepdim=True)
    (_, users, d), streams = full.powers.shape, _active_streams(best.powers).unsqueeze(-1)
    is_on = (torch.arange(d, device=spent.device) <= streams) & (full.powers > 0)
    ranks = spent.argsort(dim=1, descending=True, stable=True).argsort(1)
    for rank in range(min(_BOTTLENECKS, users)):
        is_chosen = ranks == rank
        precoders = full.precoders.where(is_chosen.unsqueeze(-1), best.precoders)
        powers = (spent * shares(is_on.to(spent))).where(is_chosen, best.powers)
        yield revived(Transmission.of(precoders, powers), full, SEED_SHARE)


def _active_streams(powers: Tensor) -> Tensor:
    return (powers > _ACTIVE_SHARE * powers.sum(-1, keepdim=True)).sum(-1)


def _halved(problem: Problem) -> Tensor:
    """`[K, d]`: the first half of each user's streams, rounded up."""
    halves = MomentumWMMSE(halved=True).stream_limits(problem.topology)
    return first(halves, max(problem.topology.full_streams), problem.links.device)


def _favouring_weak_users(problem: Problem, full: Transmission) -> Iterator[Transmission]:
    """All streams for the weakest 25%, 50% or 75% of the users, and half of them for the rest."""
    users, weights = len(problem.serving), served_weights(problem)
    if max(problem.topology.full_streams) == 1:
        return
    ease = (link_gains(problem.direct_links).log1p() / weights).where(weights > 0, torch.inf)
    ranks = ease.argsort(dim=-1, stable=True).argsort(-1).unsqueeze(-1)
    for count in sorted({max(users * quarters // 4, 1) for quarters in (1, 2, 3)}):
        is_on = (full.powers > 0) & (_halved(problem) | (ranks < count))
        yield Transmission.of(full.precoders, problem.topology.shares(is_on.to(full.powers)))


def _screened(
    utility: Objective, problem: Problem, is_fused: bool, full: Transmission, seed: int
) -> list[Transmission]:
    """The best results of many short runs, best first, preferring different stream counts."""
    algorithms: list[Algorithm] = [MomentumWMMSE(_RAMP), MomentumWMMSE()]
    each, batch = _SCREENED, len(problem.links)
    if not problem.budgets.is_per_transmitter:
        algorithms = [Ascent(ProportionalFairness(), ramp) for ramp in (_RAMP, 0)]
        each = _SCREENED_BY_ASCENT
    elif problem.topology.is_paired:  # it keeps every user on, where WMMSE drops some
        algorithms += [MaxSINR()]
    size = max(_MOST_ENTRIES // max(problem.links.numel(), 1), 1)
    results = [
        _towards_fairness(problem, is_fused, full, algorithm, part[i : i + size])
        for j, algorithm in enumerate(algorithms)
        for part in [_varied_starts(problem, full, each, seed + j)]
        for i in range(0, each, size)
    ]
    precoders, powers, rates = (
        torch.cat([getattr(x, name) for x in results]).unflatten(0, (each * len(algorithms), batch))
        for name in ("precoders", "powers", "rates")
    )
    # Before the powers are balanced, the worst rate alone says little.
    rates, weights = rates.double() + _LEAST_RATE, served_weights(problem).expand_as(rates)
    scores = utility.score(rates, weights) * ProportionalFairness().score(rates, weights)
    streams = _active_streams(powers)
    is_alike = (streams.unsqueeze(1) == streams).all(-1)
    is_repeat = (is_alike & (scores > scores.unsqueeze(1))).any(1)
    order = scores.where(~is_repeat, _REPEAT_PENALTY * scores).argsort(
        dim=0, descending=True, stable=True
    )
    rows = torch.arange(batch, device=order.device)
    return [Transmission.of(precoders[i, rows], powers[i, rows]) for i in order[:_KEPT]]


def _varied_starts(
    problem: Problem, full: Transmission, count: int, seed: int
) -> list[Transmission]:
    """The SVD with all and with half the streams; then random beams and streams."""
    topology, (_, users, nt, d) = problem.topology, full.precoders.shape
    generator, device = torch.Generator().manual_seed(seed), problem.links.device
    source: dict[str, Any] = {"generator": generator, "device": "cpu"}
    exists = first(topology.tx_antennas, nt, device).unsqueeze(-1)
    starts = []
    for i in range(count):
        precoders, is_on = full.precoders, (full.powers > 0) & (_halved(problem) | (i == 0))
        if i > 1:
            drawn = torch.randn(users, nt, d, dtype=torch.complex64, **source).to(precoders)
            precoders = unit_columns(drawn * exists).expand_as(precoders)
            counts = [1 + int(torch.randint(most, (), **source)) for most in topology.full_streams]
            is_on = first(counts, d, device).expand_as(is_on)
        starts.append(Transmission.of(precoders, topology.shares(is_on.to(full.powers))))
    return starts


def _towards_fairness(
    problem: Problem,
    is_fused: bool,
    full: Transmission,
    algorithm: Algorithm,
    starts: list[Transmission],
) -> Outcome:
    """Run all `starts` as one batch, `[len(starts) B]`, to near proportional fairness.

    That is the weighted sum rate for the weights `w_k / r_k`, so WMMSE is run with those in turn.
    """
    copies = torch.arange(len(problem.links), device=problem.links.device).repeat(len(starts))
    problem, full = problem.take(copies), full.take(copies)
    precoders = torch.cat([start.precoders for start in starts])
    state = Transmission.of(precoders, torch.cat([start.powers for start in starts]))
    outcome = run_candidate(is_fused, problem, (algorithm, state), _TRIAL)
    if isinstance(algorithm, Ascent):
        return outcome
    rates = outcome.rates.double()
    for _ in range(_REWEIGHTINGS):
        # A tenth of the mean rate bounds the weight of a user who has been switched off.
        weights = served_weights(problem) / (rates + rates.mean(-1, keepdim=True) / 10 + 1e-30)
        state = revived(state_of(outcome), full, _ACTIVE_SHARE)
        spent = problem.topology.per_transmitter(state.powers.sum(-1)).unsqueeze(-1)
        candidate = MomentumWMMSE(), state._replace(powers=state.powers / spent.clamp_min(1))
        reweighted = problem._replace(weights=weights / weight_scale(weights))
        outcome = run_candidate(is_fused, reweighted, candidate, _REWEIGHTED_RUN)
        rates = (rates + outcome.rates) / 2  # or the weights would swing back and forth
    return outcome
