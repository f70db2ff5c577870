"""Reach a problem's least rates, by raising the worst `rate / least rate` until it is 1."""

import math

from torch import Tensor

from torchia.algorithms.ascent import Ascent, rates_in_nats
from torchia.algorithms.constrained_ascent import are_met, effective_min_rates
from torchia.engine import span
from torchia.engine.search import run_candidate, state_of
from torchia.engine.start import revived
from torchia.linalg import abs2, unit_columns
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.objectives import MaxMinFairness
from torchia.problem.outcome import Stopping, mapped
from torchia.signals import Transmission
from torchia.starts import guesses

NATS_PER_BIT = math.log(2)
_STAGES = (3, 10, 50)  # iterations between checks; rates above the targets waste power
_SETTLED = 1e-6
_STREAM_SHARES = (1e-9, 1e-6, 1e-3)  # of its power in the SVD start, for a stream that is off


def rates_of_state(problem: Problem, state: Transmission) -> Tensor:
    """`[B, K]` in nats, for a `state` that is not reduced to the span of the links."""
    return rates_in_nats(problem, span.within(problem, state.beamformers))


def as_max_min(problem: Problem) -> Problem:
    """The problem whose max-min solution comes closest to the least rates."""
    weights = effective_min_rates(problem)
    return problem._replace(weights=weights / weight_scale(weights), demands=None)


def made_feasible(
    problem: Problem, is_fused: bool, state: Transmission
) -> tuple[Transmission, Tensor]:
    """A state near this one, and a mask `[B]` of the networks on which it meets the least rates."""
    state = within_budgets(problem, state)
    is_met = are_met(problem, rates_of_state(problem, state))
    is_open = ~is_met
    for iterations in _STAGES:
        if not is_open.any():
            break
        part, candidate = problem.take(is_open), (Ascent(MaxMinFairness()), state.take(is_open))
        found = run_candidate(
            is_fused, as_max_min(part), candidate, Stopping(iterations, _SETTLED, False)
        )
        state, is_now = (
            placed(state, is_open, state_of(found)),
            are_met(part, found.rates * NATS_PER_BIT),
        )
        is_met = is_met.index_put((is_open,), is_now)
        is_open = is_open.masked_scatter(is_open, ~is_now & ~found.converged)
    return state, is_met


def with_all_streams_on(problem: Problem, state: Transmission) -> Transmission:
    """Switch every stream on, as far as the least rates allow. The ascent cannot do that itself."""
    full, given = guesses.full_start(problem), state
    for share in _STREAM_SHARES:
        widened = within_budgets(problem, revived(given, full, share))
        state = widened.where(are_met(problem, rates_of_state(problem, widened)), state)
    return state


def within_budgets(problem: Problem, state: Transmission) -> Transmission:
    sent = problem.project(state.beamformers)
    return Transmission.of(unit_columns(sent), abs2(sent).sum(-2))


def placed(state: Transmission, rows: Tensor, part: Transmission) -> Transmission:
    """`state`, with `part` in the `rows` of a mask."""
    return mapped(lambda x, new: x.index_put((rows,), new), state, part)
