"""The loop of the fused path: keep every lane busy with a channel until none is left."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchia.kernels.simd.arrays import as_lanes, atomic_add, is_set, one_lane
from torchia.kernels.simd.numbers import Array, kernel_function
from torchia.kernels.solvers import common
from torchia.kernels.solvers.workspace import Workspace

TAKEN, FINISHED = range(2)  # the counters that a job's threads share
IDLE = -1


class Budgets(NamedTuple):
    """An `AntennaBudgets` record in NumPy. Only the ascent kernel reads it."""

    owners: np.ndarray  # [B, L, Nt]
    number: int
    parts: int


class Demands(NamedTuple):
    """That record in NumPy. Only the ascent kernel reads it."""

    min_rates: np.ndarray  # [B, K]
    costs: np.ndarray  # [B, G]
    circuit: np.ndarray  # [B, 1]
    reward: float


class Wideband(NamedTuple):
    """A link model in NumPy. Only the blocks and ascent kernels read it."""

    variances: np.ndarray  # [B, K, L, S or 1, Nt or 1]; without errors, every axis is empty
    subcarriers: int
    size: int  # of a block


class Job(NamedTuple):
    """One chunk of the batch, shared by all threads."""

    channels: np.ndarray  # [B, K, L, Nr, Nt], normalised
    weights: np.ndarray  # [B, K]
    settings: np.ndarray  # [B, 4], as in the workspace
    serving: np.ndarray  # [K]
    budgets: Budgets
    demands: Demands
    wideband: Wideband
    stream_limits: np.ndarray  # [K], for the SVD start
    queue: np.ndarray  # the rows to solve, in order
    limits: np.ndarray  # [B]
    tolerance: float
    from_svd: bool  # otherwise `precoders` and `powers` come in holding the start
    precoders: np.ndarray  # [B, K, Nt, d]
    powers: np.ndarray  # [B, K, d]
    receivers: np.ndarray  # [B, K, Nr, d]
    rates: np.ndarray  # [B, K]
    iterations: np.ndarray  # [B], counting on from what they hold
    converged: np.ndarray  # [B]
    history: np.ndarray  # [most iterations, B], or [0, B] to record none
    interrupted: np.ndarray  # [1]: 1 after Ctrl-C, when threads abandon their work


class LaneState(NamedTuple):
    """What one thread knows of each of its lanes."""

    channel: np.ndarray  # its row in the job, or IDLE
    iteration: np.ndarray
    sum_rate: np.ndarray  # after the previous iteration


@kernel_function
def _load(job: Job, row: int, work: Workspace, lane: int) -> None:
    channels = one_lane(work.channels, lane)
    precoders, powers = one_lane(work.precoders, lane), one_lane(work.powers, lane)
    users, cells, nr, nt = channels.shape
    for l in range(cells):
        one_lane(work.multipliers, lane)[l, 0] = one_lane(work.multipliers, lane)[l, 1] = 1
    for i in range(job.settings.shape[1]):
        one_lane(work.settings, lane)[i] = job.settings[row, i]
    for k in range(users):
        one_lane(work.weights, lane)[k] = job.weights[row, k]
        for l in range(cells):
            for i in range(nr):
                for j in range(nt):
                    channels[k, l, i, j] = job.channels[row, k, l, i, j]
        if not job.from_svd:
            for j in range(powers.shape[1]):
                powers[k, j] = job.powers[row, k, j]
                for i in range(nt):
                    precoders[k, i, j] = job.precoders[row, k, i, j]


@kernel_function
def phase_fix(precoder: Array) -> complex:
    """The rotation that makes the largest entry real and positive."""
    largest, size = 0j, 0.0
    for i in range(precoder.shape[0]):
        entry = precoder[i]
        if entry.real**2 + entry.imag**2 > size:
            largest, size = entry, entry.real**2 + entry.imag**2
    return largest.conjugate() * (1 / np.sqrt(largest.real**2 + largest.imag**2))


@kernel_function
def unload_user(job: Job, row: int, user: int, work: Workspace, k: int, lane: int) -> None:
    """Store a lane of `work`'s user `k`, and switch it off so that it bounds no loop."""
    precoders, powers = one_lane(work.precoders, lane)[k], one_lane(work.powers, lane)[k]
    receivers = one_lane(work.receivers, lane)[k]
    job.rates[row, user] = one_lane(work.rates, lane)[k]
    for j in range(powers.shape[0]):
        rotation = phase_fix(precoders[:, j]) if powers[j] > 0 else 0j
        for i in range(precoders.shape[0]):
            job.precoders[row, user, i, j] = precoders[i, j] * rotation
        size = 0.0
        for i in range(receivers.shape[0]):
            size += np.float64(receivers[i, j].real) ** 2 + np.float64(receivers[i, j].imag) ** 2
        rotation *= 1 / np.sqrt(size) if size > 0 else 0.0
        for i in range(receivers.shape[0]):
            job.receivers[row, user, i, j] = receivers[i, j] * rotation
        job.powers[row, user, j] = powers[j]
        powers[j] = 0


@kernel_function
def _refill(job: Job, counters: np.ndarray, work: Workspace, lane_state: LaneState) -> int:
    """Give idle lanes the next channels, and return how many got one."""
    count = 0
    work.fresh[0] = 0
    for lane in range(len(lane_state.channel)):
        if lane_state.channel[lane] == IDLE:
            place = atomic_add(counters, TAKEN, 1)
            if place >= len(job.queue):
                break
            row = job.queue[place]
            _load(job, row, work, lane)
            one_lane(work.fresh, lane)[0] = 1
            lane_state.channel[lane], lane_state.sum_rate[lane] = row, np.inf
            lane_state.iteration[lane] = job.iterations[row]
            count += 1
    return count


@kernel_function
def _retire(job: Job, work: Workspace, lane_state: LaneState) -> int:
    """Take the finished channels out of their lanes, and return how many there were."""
    count = 0
    for lane in range(len(lane_state.channel)):
        row, iteration = lane_state.channel[lane], lane_state.iteration[lane]
        if row == IDLE:
            continue
        rates, sum_rate = one_lane(work.rates, lane), 0.0
        for k in range(rates.shape[0]):
            sum_rate += job.weights[row, k] * rates[k]
        if iteration and len(job.history):
            job.history[iteration - 1, row] = sum_rate
        converged = abs(sum_rate - lane_state.sum_rate[lane]) < job.tolerance
        converged &= one_lane(work.residual, lane)[0] < job.tolerance
        lane_state.iteration[lane], lane_state.sum_rate[lane] = iteration + 1, sum_rate
        if converged or iteration >= job.limits[row]:
            for k in range(rates.shape[0]):
                unload_user(job, row, k, work, k, lane)
            job.iterations[row], job.converged[row] = iteration, converged
            lane_state.channel[lane] = IDLE
            count += 1
    return count


def driver(step: Callable[[Workspace, Any, Any], None]) -> Callable[..., None]:
    """The function that each thread runs, for one algorithm's `step`."""

    def run(
        job: Job,
        counters: np.ndarray,
        memory: Workspace,
        own: Any,
        lane_state: LaneState,
        options: Any,
    ) -> None:
        work, scratch = as_lanes(memory), as_lanes(own)
        common.prepare(work)
        busy, more = 0, True
        while not is_set(job.interrupted):
            if more and busy < len(lane_state.channel):
                taken = _refill(job, counters, work, lane_state)
                busy += taken
                more = busy == len(lane_state.channel)
                if taken and job.from_svd:
                    common.svd_start(work, job.stream_limits)
            if not busy:
                break
            common.receive(work)
            finished = _retire(job, work, lane_state)
            if finished:
                busy -= finished
                atomic_add(counters, FINISHED, finished)
            if busy:
                step(work, scratch, options)

    return run
