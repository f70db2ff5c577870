"""`torchia.algorithms.ascent` for one network at a time, and WMMSE where there are many budgets."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchia.kernels.cpu import hearing, multipliers, rate_model
from torchia.kernels.cpu.driver import Job, phase_fix
from torchia.kernels.cpu.rate_model import size2
from torchia.kernels.simd.arrays import as_lanes, is_set, thread_view, zeros_of
from torchia.kernels.simd.numbers import kernel_function, kernel_routine, lane_count
from torchia.kernels.step import WMMSE
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.utilities import (
    ATTEMPTS,
    FINEST,
    LEAST_CAUTION,
    MAX_MIN,
    NEWTON_STEPS,
    PROPORTIONAL,
    SLACK,
    STAGES,
)

_RUN, _CAUTION, _ACCURACY, _REACHED, _IS_SETTLED = range(5)
_WARM_STEPS = 10  # of Newton's method, before WMMSE looks for its multipliers afresh


class Climb(NamedTuple):
    current: np.ndarray  # [K, d, Nt], like the next two
    previous: np.ndarray
    ahead: np.ndarray
    loads: np.ndarray  # [K + G]
    controls: np.ndarray  # [5]
    utility: int
    negligible: float  # a power


class Memory(NamedTuple):
    climb: Climb
    heard: tuple[hearing.Hearing, hearing.Hearing]
    model: rate_model.Model
    large: rate_model.Large
    reliefs: tuple[rate_model.Reliefs, rate_model.Reliefs]
    search: multipliers.Search
    system: multipliers.System


def memory(job: Job, given: torch.dtype, update: int) -> Memory:
    (_, users, _, nr, nt), d = job.channels.shape, job.powers.shape[-1]
    zeros, width = zeros_of(job.channels.dtype), lane_count(job.channels.dtype)
    model, large, reliefs = rate_model.memory(zeros, width, job)
    states = [np.zeros((users, d, nt), complex) for _ in range(3)]
    rest = np.zeros_like(model.terms), np.zeros(5), update, 1 / DYNAMIC_RANGE[given]
    heard, search = hearing.memory(users, nr, d), multipliers.memory(zeros, width, model)
    return Memory(
        Climb._make([*states, *rest]), _twice(heard), model, large, _twice(reliefs), *search
    )


def _twice(record: Any) -> Any:
    return record, record._make(field[..., 0] for field in record)


@kernel_function
def view(stored: Memory) -> tuple[Any, ...]:
    reliefs = thread_view(stored.reliefs[0], 0), stored.reliefs[1]
    dual = stored.model, as_lanes(stored.large), reliefs, stored.search, as_lanes(stored.system)
    return stored.climb, (thread_view(stored.heard[0], 0), stored.heard[1]), dual


@kernel_routine
def _keep_budgets(
    climb: Climb, model: rate_model.Model, serving: np.ndarray, sent: np.ndarray
) -> None:
    (users, d, nt), owners, loads = sent.shape, model.owners[:, model.first_antenna :], climb.loads
    for i in range(len(loads)):
        loads[i] = 0
    for k in range(users):
        for s in range(d):
            for t in range(nt):
                loads[owners[serving[k], t]] += model.parts * size2(sent[k, s, t])
    most = 0.0
    for load in loads:
        most = max(most, load)
    for k in range(users):
        fullest = most if climb.utility != WMMSE and 1 - SLACK < most < 1 else 1.0
        for s in range(d):
            for t in range(nt):
                fullest = max(fullest, loads[owners[serving[k], t]] * (sent[k, s, t] != 0))
        for i in range(d * nt):
            sent[k].flat[i] *= 1 / math.sqrt(fullest)


@kernel_function
def load(job: Job, row: int, views: Any) -> None:
    climb, _, (model, _, _, search, _) = views
    users, d, nt = climb.current.shape
    for k in range(users):
        links, gain = job.channels[row, k, job.serving[k]], 0.0
        for t in range(nt):
            model.owners[job.serving[k], model.first_antenna + t] = (
                users + job.budgets.owners[row, job.serving[k], t]
            )
            for i in range(len(links)):
                gain += size2(links[i, t])
            for s in range(d):
                climb.current[k, s, t] = job.precoders[row, k, t, s] * math.sqrt(
                    job.powers[row, k, s]
                )
        search.weights[k] = job.weights[row, k] * (gain > 0)
        if not search.weights[k] and climb.utility != WMMSE:  # no step might be taken to silence it
            for i in range(d * nt):
                climb.current[k].flat[i] = 0
    _keep_budgets(climb, model, job.serving, climb.current)
    multipliers.copy(climb.current, climb.previous)
    search.multipliers[-1] = climb.controls[_RUN] = climb.controls[_IS_SETTLED] = 0
    climb.controls[_CAUTION], climb.controls[_ACCURACY] = LEAST_CAUTION, STAGES[0]


@kernel_function
def _nats(sinr: np.ndarray) -> float:
    total = 0.0
    for value in sinr:
        total += math.log1p(value)
    return total


@kernel_routine
def _value(utility: int, sinr: np.ndarray, weights: np.ndarray) -> float:
    """In bit/s/Hz."""
    total, logs, least, count = 0.0, 0.0, math.inf, 0.0
    for k in range(len(sinr)):
        if weights[k] > 0:
            rate, count = _nats(sinr[k]) / math.log(2), count + weights[k]
            total, logs = total + weights[k] * rate, logs + weights[k] * math.log(rate)
            least = min(least, rate / weights[k]) if rate == rate else 0.0
    if utility == MAX_MIN and count:
        return least
    return math.exp(logs / count) if utility == PROPORTIONAL and count else total


@kernel_function
def receive(job: Job, row: int, views: Any, backoff: float, is_scored: bool) -> float:
    climb, heard, dual = views
    hearing.hear(job, row, climb.current, 1 / backoff, heard)
    value = _value(climb.utility, heard[1].sinr, dual[3].weights)
    climb.controls[_REACHED] = math.log(value + 1e-300)
    return climb.controls[_REACHED] if climb.utility in (MAX_MIN, PROPORTIONAL) else value


@kernel_routine
def _build(links: np.ndarray, scale: float, heard: Any, caution: float, model: Any) -> None:
    (users, nr, d), (cells, _, nt) = heard.filters.shape, model.echoes.shape
    for k in range(users):
        if is_set(model.interrupted):
            return
        model.offsets[k] = _nats(heard.sinr[k])
        for s in range(d):
            sinr = heard.sinr[k, s]
            hold = 1 / min(1 + sinr / caution, 1e8)
            model.holds[k, s], model.targets[k, s] = hold, (1 + hold * sinr) / math.sqrt(1 + sinr)
            model.offsets[k] -= (1 + hold * sinr) * sinr / (1 + sinr)
            for i in range(nr):
                model.offsets[k] -= size2(heard.filters[k, i, s])
        for l in range(cells):
            energy = 0.0
            for s in range(d):
                for t in range(nt):
                    echo = 0j
                    for i in range(nr):
                        echo += heard.filters[k, i, s].conjugate() * links[k, l, i, t]
                    model.echoes[l, k * d + s, t], energy = scale * echo, energy + size2(echo)
            model.energies[l, k] = scale * scale * energy


@kernel_routine
def _guess(utility: int, heard: Any, search: Any, is_wanted: bool) -> float:
    """Return the goal's scale. The multipliers get a first guess if that `is_wanted`."""
    (users, nr, d), y = heard.filters.shape, search.multipliers
    is_fair, noise, total = utility in (MAX_MIN, PROPORTIONAL), 1e-200, 1e-200
    for k in range(users):
        a = search.weights[k] / (_nats(heard.sinr[k]) + 1e-100) if is_fair else search.weights[k]
        y[k], total = a if is_wanted else y[k], total + search.weights[k]
        for i in range(nr):
            for s in range(d):
                noise += a * size2(heard.filters[k, i, s])
    if is_wanted:
        for i in range(users, len(y)):
            y[i] = noise / (len(y) - users)
    return total if is_fair else noise


@kernel_routine
def _rotate(turned: np.ndarray, is_back: bool, source: np.ndarray, target: np.ndarray) -> None:
    """Into the basis of the streams that were heard last, or back."""
    users, d, nt = source.shape
    for k in range(users):
        rotation = turned[k, turned.shape[1] - d :]
        for s in range(d):
            for t in range(nt):
                total = 0j
                for u in range(d):
                    factor = rotation[s, u].conjugate() if is_back else rotation[u, s]
                    total += factor * source[k, u, t]
                target[k, s, t] = total


@kernel_function
def step(job: Job, row: int, views: Any, update: int, momentum: float, iteration: int) -> bool:
    climb, heard, dual = views
    model, search, links, scale = dual[0], dual[3], job.channels[row], 1 / job.settings[row, 0]
    run, caution, accuracy, reached, is_settled = climb.controls
    if is_settled:  # the same tries would fail again
        return True
    if update == WMMSE:
        _build(links, scale, heard[1], math.inf, model)
        size = _guess(update, heard[1], search, False)
        if not (iteration and multipliers.refine(dual, update, size, STAGES[-1], _WARM_STEPS)):
            _guess(update, heard[1], search, True)
            for stage in STAGES:
                multipliers.refine(dual, update, size, stage, NEWTON_STEPS)
        _rotate(heard[1].turned, True, search.beamformers, climb.current)
        _keep_budgets(climb, model, job.serving, climb.current)
        return True
    climb.controls[_IS_SETTLED] = scale == 1
    for _ in range(ATTEMPTS):
        for i in range(climb.ahead.size):
            now = climb.current.flat[i]
            climb.ahead.flat[i] = now + run / (run + 3) * (now - climb.previous.flat[i])
        hearing.hear(job, row, climb.ahead, scale, heard)
        _build(links, scale, heard[1], caution, model)
        size = _guess(update, heard[1], search, not search.multipliers[-1] > 0)
        multipliers.refine(dual, update, size, accuracy, NEWTON_STEPS)
        if is_set(job.interrupted):
            break
        _rotate(heard[1].turned, True, search.beamformers, climb.ahead)
        _keep_budgets(climb, model, job.serving, climb.ahead)
        hearing.hear(job, row, climb.ahead, scale, heard)
        gain = math.log(_value(update, heard[1].sinr, search.weights) + 1e-300) - reached
        if gain > (accuracy > FINEST) * accuracy / 100:
            multipliers.copy(climb.current, climb.previous)
            multipliers.copy(climb.ahead, climb.current)
            climb.controls[_IS_SETTLED] = False
            run, caution = run + 1, max(caution / 2, LEAST_CAUTION)
            accuracy = min(max(gain / 10, FINEST), STAGES[0])
            break
        is_flat = accuracy <= FINEST and run == 0 and gain > -FINEST
        caution = min(4 * caution, 1e12) if run == 0 and not gain >= -accuracy else caution
        run, accuracy = 0.0, max(accuracy / 30, FINEST)
        if is_flat:
            break
    climb.controls[_RUN], climb.controls[_CAUTION], climb.controls[_ACCURACY] = (
        run,
        caution,
        accuracy,
    )
    return True


@kernel_function
def unload(job: Job, row: int, views: Any) -> None:
    climb, (_, heard), _ = views
    (users, d, nt), sent, backoff = climb.ahead.shape, climb.ahead, job.settings[row, 0]
    _rotate(heard.turned, False, climb.current, sent)
    for k in range(users):
        job.rates[row, k], powers, total = (
            _nats(heard.sinr[k]) / math.log(2),
            job.powers[row, k],
            0.0,
        )
        for s in range(d):
            powers[s] = 0
            for t in range(nt):
                powers[s] += size2(sent[k, s, t])
            total += powers[s]
        floor = climb.negligible * (total if climb.utility in (MAX_MIN, PROPORTIONAL) else 1)
        for s in range(d):
            rotation, size = phase_fix(sent[k, s]) if powers[s] > floor else 0j, 0.0
            for t in range(nt):
                job.precoders[row, k, t, s] = (
                    sent[k, s, t] * rotation * (1 / math.sqrt(powers[s] + 1e-300))
                )
            for value in heard.filters[k, :, s]:
                size += size2(value)
            for i, value in enumerate(heard.filters[k, :, s]):
                job.receivers[row, k, i, s] = value * rotation * (1 / math.sqrt(size + 1e-300))
            powers[s] *= (powers[s] > floor) / backoff**2
