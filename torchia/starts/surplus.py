"""Search over who gets more than the least rate, which is how the local maxima differ.

A user's surplus is its weighted rate above its least rate. For one user at a time, we set its
weight to 0 if it has a surplus, or raise it if it has none. A short run with those weights is
followed by one with the true weights, and the best result is kept. Meanwhile every user keeps a
tiny rate, so that it can come back.
"""

import torch
from torch import Tensor

from torchia.algorithms.constrained_ascent import ConstrainedAscent, demands_of, rate_weights
from torchia.engine import span
from torchia.engine.search import run_candidate, state_of
from torchia.linalg.precision import link_gains
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Stopping
from torchia.signals import Transmission
from torchia.starts.feasible import placed, rates_of_state

_TINY_MIN_RATE = 1e-5  # of a user's rate in the start, or of one nat if that is less
_NO_SURPLUS = 1e-2  # of the largest surplus, below which a user has none
_FAVOUR = 30.0  # on the weight of a user who is to get a surplus
_REWEIGHTED, _SETTLING = Stopping(12, 1e-3, False), Stopping(40, 1e-4, False)
_WORTH_ANOTHER_ROUND = 1e-3  # a relative gain
_MOST_ENTRIES = 2**22  # of the copies of the links that run at once


def scores(problem: Problem, state: Transmission) -> Tensor:
    """The log objective `[B]` of a `state` that is not reduced to the span of the links."""
    sent = span.within(problem, state.beamformers)
    return ConstrainedAscent().log_utility(problem, sent, sent.real).squeeze(-1)


def has_no_surplus(problem: Problem, state: Transmission) -> Tensor:
    """A mask `[B, K]` of the users that get hardly more than their least rate."""
    excess = rates_of_state(problem, state) - demands_of(problem).min_rates
    surplus = rate_weights(problem) * excess
    return surplus <= _NO_SURPLUS * surplus.amax(-1, keepdim=True)


def with_tiny_min_rates(problem: Problem, state: Transmission) -> Problem:
    """With tiny least rates, which `state` meets, for the users that have none."""
    demands, tiny = (
        demands_of(problem),
        _TINY_MIN_RATE * rates_of_state(problem, state).clamp_max(1),
    )
    return problem._replace(demands=demands._replace(min_rates=demands.min_rates.maximum(tiny)))


def best_surplus(
    problem: Problem, is_fused: bool, state: Transmission, users: int, rounds: int
) -> Transmission:
    """From a feasible `state`, with changes for so many `users` in each of at most `rounds`."""
    problem = with_tiny_min_rates(problem, state)
    state = state_of(run_candidate(is_fused, problem, (ConstrainedAscent(), state), _SETTLING))
    gains = rate_weights(problem) * link_gains(problem.direct_links).log1p()
    tried = gains.topk(min(users, gains.shape[-1])).indices
    size = max(_MOST_ENTRIES // (tried.shape[-1] * problem.links.shape[1:].numel()), 1)
    rows = torch.arange(len(gains), device=gains.device)
    for _ in range(rounds):
        again = []
        for part in rows.split(size):
            found, gain = _round(problem.take(part), is_fused, state.take(part), tried[part])
            state = placed(state, part[gain > 0], found.take(gain > 0))
            again.append(part[gain > _WORTH_ANOTHER_ROUND])
        if not len(rows := torch.cat(again)):
            break
    return state


def _round(
    problem: Problem, is_fused: bool, state: Transmission, users: Tensor
) -> tuple[Transmission, Tensor]:
    """The best result of a change for one of the `users` `[B, n]`, and its relative gain `[B]`."""
    (batch, count), weights = users.shape, rate_weights(problem)
    factors = _FAVOUR * has_no_surplus(problem, state)
    is_changed = users.unsqueeze(-1) == torch.arange(weights.shape[-1], device=users.device)
    reweighted = weights.unsqueeze(1) * factors.unsqueeze(1).where(is_changed, 1)
    copies = torch.arange(batch, device=users.device).repeat_interleave(count)
    many, found = problem.take(copies), state.take(copies)
    for given, stopping in (
        (many._replace(weights=reweighted.flatten(0, 1)), _REWEIGHTED),
        (many, _SETTLING),
    ):
        found = state_of(run_candidate(is_fused, given, (ConstrainedAscent(), found), stopping))
    values, places = scores(many, found).view(batch, count).max(-1)
    best = count * torch.arange(batch, device=users.device) + places
    return found.take(best), values - scores(problem, state)
