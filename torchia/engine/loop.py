"""The loop of the torch path. A solver supplies only its step."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Reception, Transmission

Step = Callable[[Problem, Transmission, Reception, int], Transmission]
Receive = Callable[[Problem, Transmission], Reception]
Score = Callable[[Problem, Transmission, Tensor], Tensor]  # of the rates
Residual = Callable[[Transmission], Tensor | None]

# Iterations between looks at which channels are finished. On a GPU, each look waits for it.
CHECK_PERIODS, _GPU_CHECK_PERIOD = {"cpu": 1}, 8


def iterate(
    step: Step,
    score: Score,
    problem: Problem,
    state: Transmission,
    stopping: Stopping,
    progress: Progress,
    residual: Residual | None = None,
    receive: Receive = Reception.on,
) -> Outcome:
    """Apply `step` until each channel of `problem` is finished.

    A finished channel is frozen, and at the next check it leaves the working batch.
    """
    channels = problem.links
    if not stopping.tolerance and isinstance(stopping.limits, int) and len(channels):
        outcome = _repeat(step, score, receive, problem, state, stopping.limits, stopping.history)
        progress(len(channels))
        return outcome
    period = CHECK_PERIODS.get(channels.device.type, _GPU_CHECK_PERIOD)
    active = torch.arange(len(channels), device=channels.device)
    limits, counts = stopping.limit_of_each(channels), torch.zeros_like(active)
    converged = torch.zeros_like(active, dtype=torch.bool)
    latest = state.powers.new_full((len(channels),), torch.inf)  # every channel's sum rate
    finished: list[tuple[Tensor, ...]] = []
    history: list[Tensor] = []
    for iteration in itertools.count():
        reception = receive(problem, state)
        rates = reception.rates()
        objective = score(problem, state, rates)
        settled = (objective - latest[active]).abs() < stopping.tolerance
        if residual and (remaining := residual(state)) is not None:
            settled = settled & (remaining < stopping.tolerance)
        converged = converged | (settled & (counts == iteration))  # a frozen one proves nothing
        done = converged | (counts >= limits)
        latest = latest.index_copy(0, active, objective)
        if stopping.history:
            history.append(latest)
        if iteration % period == 0 and ((count := int(done.sum())) or not len(active)):
            receivers = reception.take(done).mmse_filters()
            rest = (rates[done], counts[done], converged[done])
            finished.append((active[done], *state.take(done)[:2], receivers, *rest))
            progress(count)
            if count == len(active):
                break
            kept = (~done).nonzero().squeeze(-1)
            problem, state, reception = problem.take(kept), state.take(kept), reception.take(kept)
            active, limits, counts, converged, done = (
                values[kept] for values in (active, limits, counts, converged, done)
            )
        stepped = step(problem, state, reception, iteration)
        state = stepped if period == 1 else stepped.where(~done, state)
        counts = counts + ~done

    places, *columns = (torch.cat(column) for column in zip(*finished, strict=True))
    order = places.argsort()
    fields: list[Any] = [*(column[order] for column in columns), None]
    outcome = Outcome(*fields)
    if not stopping.history:
        return outcome
    longest = int(outcome.iterations.max()) if len(order) else 0
    return outcome._replace(history=torch.stack(history, -1)[:, 1 : longest + 1])


def _repeat(
    step: Step,
    score: Score,
    receive: Receive,
    problem: Problem,
    state: Transmission,
    count: int,
    record: bool,
) -> Outcome:
    """The loop without a stopping test, which never has to look at a value."""
    reception = receive(problem, state)
    history = []
    for iteration in range(count):
        state = step(problem, state, reception, iteration)
        reception = receive(problem, state)
        if record:
            history.append(score(problem, state, reception.rates()))
    iterations = torch.full((len(state.powers),), count, device=state.powers.device)
    return Outcome(
        state.precoders,
        state.powers,
        reception.mmse_filters(),
        reception.rates(),
        iterations,
        torch.zeros_like(iterations, dtype=torch.bool),
        torch.stack(history, -1) if record else None,
    )
