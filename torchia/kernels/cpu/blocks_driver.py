"""The loop of the `blocks` kernel, and how networks get into its slots and out again."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchia.kernels.cpu import blocks
from torchia.kernels.cpu.blocks import Items, Layout, Scratch, Slots, Work
from torchia.kernels.cpu.driver import FINISHED, IDLE, TAKEN, Job, LaneState, phase_fix
from torchia.kernels.simd import linalg, matrices
from torchia.kernels.simd.arrays import as_lanes, atomic_add, is_set, lane_width, one_lane, zeros_of
from torchia.kernels.simd.numbers import Array, kernel_function, kernel_routine, lane_count
from torchia.linalg.precision import DYNAMIC_RANGE

_FULL_ENOUGH = 0.85  # the share of the lanes in use, beyond which more slots only cost memory


class Separation(NamedTuple):
    """The scratch of `_unload`."""

    rotations: Array  # [V, K, d, d]
    gains: Array  # [d]


def slot_count(job: Job, threads: int) -> int:
    """How many networks a thread takes at once."""
    width, number = (
        lane_count(job.channels.dtype),
        -(-job.wideband.subcarriers // job.wideband.size),
    )
    most = min(width, -(-len(job.queue) // threads))
    enough = (
        m for m in range(1, most) if m * number >= _FULL_ENOUGH * -(-m * number // width) * width
    )
    return next(enough, most)


def memory(job: Job, given: torch.dtype, slots: int) -> tuple[Any, ...]:
    """The arguments of `run` that belong to one thread."""
    variances, subcarriers, size = job.wideband
    (_, users, cells, rows, columns), d = job.channels.shape, job.powers.shape[-1]
    number, zeros = -(-subcarriers // size), zeros_of(job.channels.dtype)
    nr, nt, sizes = rows // size, columns // number, np.bincount(job.serving)
    V, shared = -(-slots * number // lane_count(job.channels.dtype)), d * int(sizes.max())
    items = Items(
        links=zeros(complex, V, size, cells, users * nr, nt),
        variances=zeros(float, V, min(variances.shape[3], size), users, cells),
        weights=zeros(float, V, users),
        beamformers=zeros(complex, V, users * d, nt),
        previous=zeros(complex, V, users * d, nt),
        whitened=zeros(complex, V, users, rows, d),
        filters=zeros(complex, V, users, rows, d),
        rates=zeros(float, V, users),
        normal=zeros(complex, V, cells, nt + shared, nt),
        factors=zeros(complex, V, nt + shared, nt | 1),  # or a column would crowd a few cache sets
        slopes=zeros(complex, V, shared, nt),
        given=zeros(float, V),
        found=zeros(float, 2, V),
    )
    shapes = [(users * nr, users * d), (nt, users * d), *[(users, d, nr)] * 2]
    shapes += [(nr + d, nr)] * 2 + [(d + nr, d)] * 2
    scratch = Scratch._make([*(zeros(complex, *x) for x in shapes), zeros(float, 2, cells)])
    by_slot = Slots(zeros(float, 4), zeros(float, cells, 2), zeros(float, 1), zeros(float, 1))
    places = np.argsort(job.serving, kind="stable").argsort()
    bounds = d * np.cumsum([0, *sizes], dtype=np.intp)
    layout = Layout(places, bounds, slots, number, DYNAMIC_RANGE[given])
    state = LaneState(np.full(slots, IDLE, np.int64), np.zeros(slots, np.int64), np.zeros(slots))
    separation = Separation(zeros(complex, V, users, d, d), zeros(float, d))
    return items, by_slot, scratch, layout, separation, state


@kernel_routine
def _load_links(job: Job, row: int, work: Work, slot: int) -> None:
    """A vector at a time, since its blocks are neighbours in `job.channels` too."""
    links, number, (_, subcarriers, size) = work.items.links, work.layout.blocks, job.wideband
    (_, _, cells, rows, nt), nr, first = links.shape, work.scratch.weighted.shape[2], 0
    # These undo `1 / sqrt(S)`, and divide by `sqrt(p)`.
    usual, last = (
        subcarriers / math.sqrt(size),
        subcarriers / math.sqrt((subcarriers - 1) % size + 1),
    )
    while first < number:
        v, lane = matrices.place(links, slot * number + first)
        count = min(lane_width(links) - lane, number - first)
        for i, l, r in np.ndindex(size, cells, rows):
            given = job.channels[row, r // nr, l, r % nr * size + i]
            for t in range(nt):
                for f in range(first, first + count):
                    entry = given[t * number + f] * (last if f == number - 1 else usual)
                    one_lane(links, lane + f - first)[v, i, l, r, t] = entry
        first += count


@kernel_routine
def _load(job: Job, row: int, work: Work, slot: int) -> None:
    items, number, (variances, subcarriers, size) = work.items, work.layout.blocks, job.wideband
    (users, d, _), (_, _, cells, _, nt) = work.scratch.weighted.shape, items.links.shape
    for i in range(job.settings.shape[1]):
        one_lane(work.slots.settings, slot)[i] = job.settings[row, i]
    for l in range(cells):
        one_lane(work.slots.multipliers, slot)[l, 0] = one_lane(work.slots.multipliers, slot)[
            l, 1
        ] = 1
    for k in range(users):
        for f in range(number):
            v, lane = matrices.place(items.given, slot * number + f)
            length = min(size, subcarriers - f * size)
            one_lane(items.weights, lane)[v, k] = job.weights[row, k]
            for j in range(d):
                stream, amplitude = work.layout.places[k] * d + j, math.sqrt(job.powers[row, k, j])
                for t in range(nt):
                    entry = job.precoders[row, k, t * number + f, j].conjugate() * amplitude
                    one_lane(items.beamformers, lane)[v, stream, t] = entry
            for l in range(cells):
                for i in range(items.variances.shape[1]):
                    variance = variances[row, k, l, min(f * size + i, variances.shape[3] - 1), 0]
                    one_lane(items.variances, lane)[v, i, k, l] = variance * subcarriers / length
    _load_links(job, row, work, slot)


@kernel_routine
def _separate(work: Work, own: Separation, v: int) -> None:
    """The rotations of each user's streams that make a block's mean `S^H Q^-1 S` diagonal."""
    for k in range(own.rotations.shape[1]):
        rotation, whitened = own.rotations[v, k], work.items.whitened[v, k]
        linalg.clear(rotation)
        for j in range(rotation.shape[0]):
            rotation[j, j] = 1
        linalg.singular_modes(whitened, rotation, own.gains, work.layout.dynamic_range, 0.0)


@kernel_function
def _rotated(values: Array, rotation: Array, j: int) -> complex:
    total = 0j
    for u in range(rotation.shape[0]):
        total += values[u] * rotation[u, j]
    return total


@kernel_function
def _scale_to_unit(column: np.ndarray, phase: complex) -> None:
    energy = 0.0
    for entry in column:
        energy += entry.real**2 + entry.imag**2
    for i in range(len(column)):
        column[i] *= phase * (1 / math.sqrt(energy) if energy > 0 else 0.0)


@kernel_routine
def _unload(job: Job, row: int, work: Work, own: Separation, slot: int) -> None:
    """`job.receivers` has the users of all subcarriers along one axis."""
    items, number, (_, subcarriers, size) = work.items, work.layout.blocks, job.wideband
    (users, d, nr), nt = work.scratch.weighted.shape, items.links.shape[4]
    for k in range(users):
        first, job.rates[row, k] = work.layout.places[k] * d, 0
        for j in range(d):
            job.powers[row, k, j] = 0
        for f in range(number):
            v, lane = matrices.place(items.given, slot * number + f)
            rotation, filters = (
                one_lane(own.rotations, lane)[v, k],
                one_lane(items.filters, lane)[v, k],
            )
            sent = one_lane(items.beamformers, lane)[v, first : first + d]
            job.rates[row, k] += one_lane(items.rates, lane)[v, k] / subcarriers
            for j in range(d):
                for t in range(nt):
                    entry = 0j
                    for u in range(d):
                        entry += sent[u, t].conjugate() * rotation[u, j]
                    job.precoders[row, k, t * number + f, j] = entry
                    job.powers[row, k, j] += entry.real**2 + entry.imag**2
                for i in range(min(size, subcarriers - f * size)):
                    for r in range(nr):
                        entry = _rotated(filters[i * nr + r], rotation, j)
                        job.receivers[row, (f * size + i) * users + k, r, j] = entry
        for j in range(d):
            is_live = job.powers[row, k, j] * work.layout.dynamic_range > 1
            phase = phase_fix(job.precoders[row, k, :, j]) if is_live else 0j
            job.powers[row, k, j] *= is_live
            _scale_to_unit(job.precoders[row, k, :, j], phase)
            for i in range(subcarriers):
                _scale_to_unit(job.receivers[row, i * users + k, :, j], phase)


@kernel_function
def _refill(job: Job, counters: np.ndarray, work: Work, state: LaneState) -> None:
    for slot in range(len(state.channel)):
        if state.channel[slot] == IDLE:
            place = atomic_add(counters, TAKEN, 1)
            if place < len(job.queue):
                state.channel[slot], state.iteration[slot] = job.queue[place], 0
                state.sum_rate[slot] = np.inf
                _load(job, job.queue[place], work, slot)


@kernel_function
def _retire(job: Job, work: Work, own: Separation, state: LaneState) -> int:
    """Take the finished networks out of their slots, and return how many there were."""
    count, separated, number = 0, 0, work.layout.blocks
    for slot in range(len(state.channel)):
        row, iteration = state.channel[slot], state.iteration[slot]
        if row == IDLE:
            continue
        sum_rate = one_lane(work.slots.objective, slot)[0]
        if iteration and len(job.history):
            job.history[iteration - 1, row] = sum_rate
        converged = abs(sum_rate - state.sum_rate[slot]) < job.tolerance
        state.iteration[slot], state.sum_rate[slot] = iteration + 1, sum_rate
        if converged or iteration >= job.limits[row]:
            first = max(separated, matrices.place(own.gains, slot * number)[0])
            separated = matrices.vectors(own.gains, (slot + 1) * number)
            for v in range(first, separated):  # slots share vectors, and each can be done only once
                _separate(work, own, v)
            _unload(job, row, work, own, slot)
            job.iterations[row], job.converged[row] = iteration, converged
            state.channel[slot] = IDLE
            count += 1
    return count


def driver() -> Callable[..., None]:
    def run(job: Job, counters: np.ndarray, stored: Any, has_momentum: bool) -> None:
        items, slots, scratch, layout, separation, state = stored
        work = Work(as_lanes(items), as_lanes(slots), as_lanes(scratch), layout)
        while not is_set(job.interrupted):
            _refill(job, counters, work, state)
            busy, is_scored = 0, job.tolerance > 0 or len(job.history) > 0 or has_momentum
            for slot, row in enumerate(state.channel):
                busy += row != IDLE
                is_scored |= row != IDLE and state.iteration[slot] >= job.limits[row]
            if not busy:
                break
            blocks.receive(job, work, is_scored)
            finished = _retire(job, work, as_lanes(separation), state)
            atomic_add(counters, FINISHED, finished)
            if finished < busy:
                blocks.step(job, work, has_momentum)

    return run
