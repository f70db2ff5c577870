"""The loop of the torch path. A solver supplies only its step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchia.outcome import Outcome, Progress, Stopping
from torchia.problem import Problem, weighted_sum
from torchia.signals import Reception, Transmission

Step = Callable[[Problem, Transmission, Reception, int], Transmission]


def iterate(
    step: Step, problem: Problem, state: Transmission, stopping: Stopping, progress: Progress
) -> Outcome:
    """Apply `step` until each channel of `problem` is finished.

    A finished channel leaves the working batch, so it costs no more time and cannot change.
    """
    channels = problem.channels
    if not stopping.tolerance and isinstance(stopping.limits, int) and len(channels):
        outcome = _repeat(step, problem, state, stopping.limits, stopping.history)
        progress(len(channels))
        return outcome
    limits = stopping.limit_of_each(channels)
    active = torch.arange(len(channels), device=channels.device)
    latest = channels.real.new_full((len(channels),), torch.inf)  # every channel's sum rate
    finished: list[tuple[Tensor, ...]] = []
    history: list[Tensor] = []
    iteration = 0
    while True:
        reception = Reception.of(problem.channels, state.beamformers)
        rates = reception.rates()
        objective = weighted_sum(rates, problem.weights)
        converged = (objective - latest[active]).abs() < stopping.tolerance
        latest = latest.index_copy(0, active, objective)
        if stopping.history:
            history.append(latest)
        done = converged | (limits[active] <= iteration)
        count = int(done.sum())
        if count or not len(active):
            finished.append(
                (
                    active[done],
                    state.precoders[done],
                    state.powers[done],
                    reception.take(done).mmse_filters(),
                    rates[done],
                    torch.full_like(active[done], iteration),
                    converged[done],
                )
            )
            progress(count)
            if count == len(active):
                break
            active, problem = active[~done], problem.take(~done)
            state, reception = state.take(~done), reception.take(~done)
        state = step(problem, state, reception, iteration)
        iteration += 1

    places, *columns = (torch.cat(column) for column in zip(*finished, strict=True))
    order = places.argsort()
    fields: list[Any] = [column[order] for column in columns]
    fields.append(torch.stack(history, -1)[:, 1:] if stopping.history else None)
    return Outcome(*fields)


def _repeat(step: Step, problem: Problem, state: Transmission, count: int, record: bool) -> Outcome:
    """The loop without a stopping test, which never has to look at a value."""
    reception = Reception.of(problem.channels, state.beamformers)
    history = []
    for iteration in range(count):
        state = step(problem, state, reception, iteration)
        reception = Reception.of(problem.channels, state.beamformers)
        if record:
            history.append(weighted_sum(reception.rates(), problem.weights))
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
