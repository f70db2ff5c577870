"""`torchia.algorithms.ascent` for one network at a time, and WMMSE where there are many budgets."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchia.kernels.cpu import demands, multipliers, rate_model, reception
from torchia.kernels.cpu.driver import Job, phase_fix
from torchia.kernels.cpu.multipliers import MAX_MIN, OBJECTIVES, PROPORTIONAL, RATIO, SUM
from torchia.kernels.cpu.rate_model import squared
from torchia.kernels.cpu.reception import nats
from torchia.kernels.simd.arrays import as_lanes, is_set, thread_view, zeros_of
from torchia.kernels.simd.numbers import kernel_function, kernel_routine, lane_count
from torchia.kernels.solvers.momentum import coefficient
from torchia.kernels.step import BACKOFF, FusedStep
from torchia.linalg.precision import DYNAMIC_RANGE, ZERO_ENERGY
from torchia.surrogate import limits

_STREAK, _DAMPING, _ACCURACY, _REACHED, _IS_SETTLED = range(5)  # the places in `State.controls`
_WARM_STEPS = 10  # of Newton's method, before WMMSE looks for its multipliers afresh


class State(NamedTuple):
    current: np.ndarray  # the beamformers [K, d, Nt], like the next two
    previous: np.ndarray
    ahead: np.ndarray  # with momentum
    loads: np.ndarray  # [K + G]
    controls: np.ndarray  # [5]: what a step adapts, by the places above
    objective: int  # of `multipliers.OBJECTIVES`
    is_wmmse: bool  # whether to take WMMSE's plain steps instead of the ascent's
    negligible: float  # a power


class Memory(NamedTuple):
    state: State
    received: tuple[reception.Reception, reception.Reception]
    model: rate_model.Model
    large: rate_model.Large
    corrections: tuple[rate_model.Corrections, rate_model.Corrections]
    search: multipliers.Search
    system: multipliers.System


def memory(job: Job, given: torch.dtype, fused_step: FusedStep) -> Memory:
    (_, users, cells, nr, nt), d = job.channels.shape, job.powers.shape[-1]
    zeros, width = zeros_of(job.channels.dtype), lane_count(job.channels.dtype)
    model, large, corrections = rate_model.memory(zeros, width, job)
    states = [np.zeros((users, d, nt), complex) for _ in range(3)]
    rest = np.zeros_like(model.terms), np.zeros(5)
    task = OBJECTIVES[fused_step.objective], fused_step.name == "wmmse", 1 / DYNAMIC_RANGE[given]
    received, search = (
        reception.memory(users, cells, nr, nt, d),
        multipliers.memory(zeros, width, model),
    )
    return Memory(
        State._make([*states, *rest, *task]),
        _with_two_views(received),
        model,
        large,
        _with_two_views(corrections),
        *search,
    )


def _with_two_views(record: Any) -> Any:
    """The record with its last axis of 1 for `simd.linalg`, and without it for plain loops."""
    return record, record._make(field[..., 0] for field in record)


@kernel_function
def view(stored: Memory) -> tuple[Any, ...]:
    corrections = thread_view(stored.corrections[0], 0), stored.corrections[1]
    dual = stored.model, as_lanes(stored.large), corrections, stored.search, as_lanes(stored.system)
    return stored.state, (thread_view(stored.received[0], 0), stored.received[1]), dual


@kernel_routine
def _keep_budgets(
    state: State, model: rate_model.Model, serving: np.ndarray, sent: np.ndarray
) -> None:
    """Scale users down as `Problem.project` does, and spend what only the barriers have left."""
    (users, d, nt), owners, loads = sent.shape, model.owners[:, model.first_antenna :], state.loads
    for i in range(len(loads)):
        loads[i] = 0
    for k in range(users):
        for s in range(d):
            for t in range(nt):
                loads[owners[serving[k], t]] += model.parts * squared(sent[k, s, t])
    most = 0.0
    for load in loads:
        most = max(most, load)
    may_fill = not state.is_wmmse and state.objective != RATIO
    for k in range(users):
        fullest = most if may_fill and 1 - limits.BARRIER_SLACK < most < 1 else 1.0
        for s in range(d):
            for t in range(nt):
                fullest = max(fullest, loads[owners[serving[k], t]] * (sent[k, s, t] != 0))
        for i in range(d * nt):
            sent[k].flat[i] *= 1 / math.sqrt(fullest)


@kernel_function
def load(job: Job, row: int, views: Any) -> None:
    state, _, (model, _, _, search, _) = views
    users, d, nt = state.current.shape
    for k in range(users):
        links, gain = job.channels[row, k, job.serving[k]], 0.0
        for t in range(nt):
            model.owners[job.serving[k], model.first_antenna + t] = (
                users + job.budgets.owners[row, job.serving[k], t]
            )
            for i in range(len(links)):
                gain += squared(links[i, t])
            for s in range(d):
                state.current[k, s, t] = job.precoders[row, k, t, s] * math.sqrt(
                    job.powers[row, k, s]
                )
        search.weights[k] = job.weights[row, k] * (gain > 0)
        if state.objective == RATIO:
            search.weights[k] *= not job.demands.reward
            search.min_rates[k] = job.demands.min_rates[row, k] * (gain > 0)
        is_left_out = not search.weights[k] and not search.min_rates[k]
        if is_left_out and not state.is_wmmse:  # no step may ever silence it
            for i in range(d * nt):
                state.current[k].flat[i] = 0
    _keep_budgets(state, model, job.serving, state.current)
    multipliers.copy(state.current, state.previous)
    search.multipliers[-1] = state.controls[_STREAK] = state.controls[_IS_SETTLED] = 0
    state.controls[_DAMPING] = limits.LEAST_DAMPING
    state.controls[_ACCURACY] = limits.COARSEST_ACCURACY


@kernel_routine
def _value(objective: int, sinr: np.ndarray, weights: np.ndarray) -> float:
    """The objective, in bit/s/Hz."""
    total, logs, least, count = 0.0, 0.0, math.inf, 0.0
    for k in range(len(sinr)):
        if weights[k] > 0:
            rate, count = nats(sinr[k]) / math.log(2), count + weights[k]
            total, logs = total + weights[k] * rate, logs + weights[k] * math.log(rate)
            least = min(least, rate / weights[k]) if rate == rate else 0.0
    if objective == MAX_MIN and count:
        return least
    return math.exp(logs / count) if objective == PROPORTIONAL and count else total


@kernel_routine
def _log_value(job: Job, row: int, views: Any, sent: np.ndarray) -> float:
    """Of the beamformers that were received last."""
    state, (_, received), dual = views
    if state.objective == RATIO:
        terms = demands.ratio_terms(job.demands, row, job.serving, sent, received.sinr, dual)
        return demands.log_ratio(terms)
    return math.log(_value(state.objective, received.sinr, dual[3].weights) + limits.TINY)


@kernel_function
def receive(job: Job, row: int, views: Any, backoff: float, is_scored: bool) -> float:
    state, received, dual = views
    reception.receive(job, row, state.current, 1 / backoff, received)
    state.controls[_REACHED] = _log_value(job, row, views, state.current)
    if state.objective == SUM:
        return _value(state.objective, received[1].sinr, dual[3].weights)
    return state.controls[_REACHED]


@kernel_routine
def _build(
    links: np.ndarray,
    variances: np.ndarray,
    scale: float,
    received: Any,
    damping: float,
    model: Any,
) -> None:
    """Fill in the `model`, as `Ascent.surrogate` does."""
    (users, nr, d), (cells, _, nt) = received.filters.shape, model.filtered_channels.shape
    for k in range(users):
        if is_set(model.loops.interrupted):
            return
        model.offsets[k], gain = nats(received.sinr[k]), 0.0
        for s in range(d):
            sinr = received.sinr[k, s]
            curvature_scale = 1 / min(1 + sinr / damping, limits.MOST_CURVATURE_RATIO)
            model.curvature_scales[k, s] = curvature_scale
            model.targets[k, s] = (1 + curvature_scale * sinr) / math.sqrt(1 + sinr)
            model.offsets[k] -= (1 + curvature_scale * sinr) * sinr / (1 + sinr)
            for i in range(nr):
                model.offsets[k] -= squared(received.filters[k, i, s])
                gain += squared(scale * received.filters[k, i, s])
        for l in range(cells):
            energy = 0.0
            for s in range(d):
                for t in range(nt):
                    filtered = 0j
                    for i in range(nr):
                        filtered += received.filters[k, i, s].conjugate() * links[k, l, i, t]
                    model.filtered_channels[l, k * d + s, t] = scale * filtered
                    energy = energy + squared(filtered)
            model.energies[l, k] = scale * scale * energy
            for t in range(nt if len(variances) else 0):
                variance = variances[0, k, l, 0, min(t, variances.shape[4] - 1)]
                model.error_costs[l, t, k] = variance * gain


@kernel_routine
def _guess(objective: int, received: Any, search: Any, is_wanted: bool) -> float:
    """Return `Goal.scale`, and give the multipliers a first guess if that `is_wanted`."""
    (users, nr, d), y = received.filters.shape, search.multipliers
    is_fair, noise, total = objective != SUM, ZERO_ENERGY, ZERO_ENERGY
    for k in range(users):
        a = (
            search.weights[k] / (nats(received.sinr[k]) + limits.TINY_RATE)
            if is_fair
            else search.weights[k]
        )
        y[k], total = a if is_wanted else y[k], total + search.weights[k]
        for i in range(nr):
            for s in range(d):
                noise += a * squared(received.filters[k, i, s])
    if is_wanted:
        for i in range(users, len(y)):
            y[i] = noise / (len(y) - users)
    return total if is_fair else noise


@kernel_routine
def _rotate(rotations: np.ndarray, is_back: bool, source: np.ndarray, target: np.ndarray) -> None:
    """Into the separated streams of the last `reception.receive`, or back."""
    users, d, nt = source.shape
    for k in range(users):
        rotation = rotations[k, rotations.shape[1] - d :]
        for s in range(d):
            for t in range(nt):
                total = 0j
                for u in range(d):
                    factor = rotation[s, u].conjugate() if is_back else rotation[u, s]
                    total += factor * source[k, u, t]
                target[k, s, t] = total


@kernel_function
def step(
    job: Job, row: int, views: Any, has_momentum: bool, momentum: float, iteration: int
) -> bool:
    state, received, dual = views
    model = dual[0]
    search = dual[3]
    scale = 1 / job.settings[row, BACKOFF]
    objective, links = state.objective, job.channels[row]
    variances = job.wideband.variances[row : row + 1]  # which is empty without errors
    streak, damping, accuracy, reached, is_settled = state.controls
    if is_settled:  # the same tries would fail again
        return True
    if state.is_wmmse:
        _build(links, variances, scale, received[1], math.inf, model)
        size = _guess(objective, received[1], search, False)
        if not (
            iteration
            and multipliers.refine(dual, objective, size, limits.ACCURACY_STAGES[-1], _WARM_STEPS)
        ):
            _guess(objective, received[1], search, True)
            for stage in limits.ACCURACY_STAGES:
                multipliers.refine(dual, objective, size, stage, limits.MAX_NEWTON_STEPS)
        _rotate(received[1].rotations, True, search.beamformers, state.current)
        _keep_budgets(state, model, job.serving, state.current)
        return True
    state.controls[_IS_SETTLED] = scale == 1
    for _ in range(limits.MAX_ATTEMPTS):
        for i in range(state.ahead.size):
            now = state.current.flat[i]
            state.ahead.flat[i] = now + coefficient(streak) * (now - state.previous.flat[i])
        reception.receive(job, row, state.ahead, scale, received)
        _build(links, variances, scale, received[1], damping, model)
        is_first = not search.multipliers[-1] > 0
        if objective == RATIO:
            sinr = received[1].sinr
            terms = demands.ratio_terms(job.demands, row, job.serving, state.ahead, sinr, dual)
            size = demands.set_goal(job.demands.costs[row], terms, received[1], search, is_first)
        else:
            size = _guess(objective, received[1], search, is_first)
        multipliers.refine(dual, objective, size, accuracy, limits.MAX_NEWTON_STEPS)
        if is_set(job.interrupted):
            break
        _rotate(received[1].rotations, True, search.beamformers, state.ahead)
        _keep_budgets(state, model, job.serving, state.ahead)
        reception.receive(job, row, state.ahead, scale, received)
        gain = _log_value(job, row, views, state.ahead) - reached
        if gain > (accuracy > limits.FINEST_ACCURACY) * accuracy / limits.SIGNIFICANT_GAIN:
            multipliers.copy(state.current, state.previous)
            multipliers.copy(state.ahead, state.current)
            state.controls[_IS_SETTLED] = False
            streak, damping = streak + 1, max(damping / 2, limits.LEAST_DAMPING)
            streak *= objective != RATIO or gain < limits.MOST_GAIN_WITH_MOMENTUM
            accuracy = min(
                max(gain / limits.ACCURACY_PER_GAIN, limits.FINEST_ACCURACY),
                limits.COARSEST_ACCURACY,
            )
            break
        is_too_long = streak == 0 and not gain >= -accuracy
        is_converged = (
            accuracy <= limits.FINEST_ACCURACY and streak == 0 and gain > -limits.FINEST_ACCURACY
        )
        damping = (
            min(limits.DAMPING_PER_FAILURE * damping, limits.MOST_DAMPING)
            if is_too_long
            else damping
        )
        streak, accuracy = 0.0, max(accuracy / limits.ACCURACY_PER_FAILURE, limits.FINEST_ACCURACY)
        if is_converged:
            break
    state.controls[_STREAK] = streak
    state.controls[_DAMPING], state.controls[_ACCURACY] = damping, accuracy
    return True


@kernel_function
def unload(job: Job, row: int, views: Any) -> None:
    state, (_, received), _ = views
    (users, d, nt), sent, backoff = state.ahead.shape, state.ahead, job.settings[row, BACKOFF]
    _rotate(received.rotations, False, state.current, sent)
    for k in range(users):
        job.rates[row, k] = nats(received.sinr[k]) / math.log(2)
        powers, total = job.powers[row, k], 0.0
        for s in range(d):
            powers[s] = 0
            for t in range(nt):
                powers[s] += squared(sent[k, s, t])
            total += powers[s]
        floor = state.negligible * (total if state.objective != SUM else 1)
        for s in range(d):
            rotation, size = phase_fix(sent[k, s]) if powers[s] > floor else 0j, 0.0
            for t in range(nt):
                job.precoders[row, k, t, s] = (
                    sent[k, s, t] * rotation * (1 / math.sqrt(powers[s] + limits.TINY))
                )
            for value in received.filters[k, :, s]:
                size += squared(value)
            for i, value in enumerate(received.filters[k, :, s]):
                job.receivers[row, k, i, s] = value * rotation * (1 / math.sqrt(size + limits.TINY))
            powers[s] *= (powers[s] > floor) / backoff**2
