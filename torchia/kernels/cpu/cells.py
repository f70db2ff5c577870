"""WMMSE on cells and large arrays, with each transmitter's covariance formed and factored once.

The receivers' small matrices are handled by the routines of `kernels.solvers`, with one user in
each SIMD lane: user `k` is lane `k % width` of group `k // width`. The transmitters' large matrices
are handled by `simd.matrices`.
Covariances square the dynamic range, so in single precision it gives up on a network with too much.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchia.kernels.cpu import budgeted
from torchia.kernels.cpu.driver import Job, unload_user
from torchia.kernels.simd import linalg, matrices
from torchia.kernels.simd.arrays import (
    as_lanes,
    lane_width,
    one_lane,
    transposed,
    zeros_of,
)
from torchia.kernels.simd.numbers import Array, kernel_function, lane_count, where
from torchia.kernels.solvers import common, wmmse
from torchia.kernels.solvers.momentum import extrapolate
from torchia.kernels.solvers.workspace import Sizes, Workspace, new_workspace
from torchia.kernels.step import BACKOFF, FusedStep

_ROTATION_PERIOD = 6  # iterations; rotating a user's streams only shows which of them have died


class Matrices(NamedTuple):
    """The large arrays. Streams are numbered transmitter by transmitter."""

    by_user: Array  # [L, Nt, groups Nr]: the links, with users along the lanes
    by_antenna: Array  # [L, K Nr, Nt]: the same, with transmit antennas along them
    arrivals: Array  # [streams, groups Nr]
    filtered: Array  # [streams, Nt]: `conj(H^H R)` at one transmitter
    signals: Array  # [groups, Nr, d]
    totals: Array  # [groups]: a number per user


class Places(NamedTuple):
    """Where users and streams lie in those arrays, and where the links have zeros to skip.

    Those come from `engine.span`, whose QR decomposition makes the links triangular.
    """

    members: np.ndarray  # [K]: the users, transmitter by transmitter
    bounds: np.ndarray  # [L + 1]: where each transmitter's begin among them
    counts: np.ndarray  # [K]: each user's streams, up to its last live one
    firsts: np.ndarray  # [K]: its first stream
    owners: np.ndarray  # [streams]: the user of each
    leading_zeros: np.ndarray  # [L, K]: the first antenna at which a link is not zero
    starts: np.ndarray  # [L, groups Nr]: the same for the vectors of `by_user`
    multipliers: np.ndarray  # [L, 4]: what `budgeted.solve` remembers


class Memory(NamedTuple):
    work: Workspace
    scratch: wmmse.Scratch
    large: Matrices
    system: budgeted.System
    indices: budgeted.Indices
    places: Places


def memory(job: Job, given: torch.dtype, fused_step: FusedStep) -> Memory:
    (_, users, cells, nr, nt), d = job.channels.shape, job.powers.shape[-1]
    width, zeros = lane_count(job.channels.dtype), zeros_of(job.channels.dtype)
    groups, rows, sizes = -(-users // width), nt + nt % 2, np.bincount(job.serving)
    small, antennas = Sizes(groups, nr, nt, d, d), -(-rows // width) | 1
    work = new_workspace(zeros, small, given, links=1, largest=max(nr, d))
    # An odd number of vectors keeps a column from crowding into a few of the cache's sets.
    work = work._replace(
        sent=zeros(complex, groups, max(nr, nt), d | 1), precoders=zeros(complex, groups, nt, d | 1)
    )
    large = Matrices(
        by_user=zeros(complex, cells, nt, groups * nr | 1),
        by_antenna=zeros(complex, cells, users * nr, antennas),
        arrivals=zeros(complex, users * d, groups * nr | 1),
        filtered=zeros(complex, users * d, antennas),
        signals=zeros(complex, groups, nr, d),
        totals=zeros(float, groups),
    )
    places = Places(
        np.zeros(users, np.intp),
        np.cumsum([0, *sizes], dtype=np.intp),
        np.zeros(users, np.intp),
        np.zeros(users, np.intp),
        np.zeros(users * d, np.intp),
        np.zeros((cells, users), np.intp),
        np.zeros((cells, groups * nr), np.intp),
        np.zeros((cells, 4)),
    )
    system = budgeted.memory(zeros, width, rows, d * sizes.max())
    return Memory(work, wmmse.scratch(zeros, small, nt + max(nt, nr), nr), large, *system, places)


@kernel_function
def view(stored: Memory) -> tuple[Any, ...]:
    lanes = as_lanes(stored.work), as_lanes(stored.scratch), as_lanes(stored.large)
    return (*lanes, as_lanes(stored.system), stored.indices, stored.places)


@kernel_function
def _of(values: Array, k: int) -> Any:
    """User `k`'s part of `values` `[groups, ...]`, as plain numbers."""
    group, lane = matrices.place(values, k)
    return one_lane(values, lane)[group]


@kernel_function
def _set(values: Array, k: int, value: float) -> None:
    one_lane(values, k % lane_width(values))[k // lane_width(values)] = value


@kernel_function
def load(job: Job, row: int, views: Any) -> None:
    work, _, large, _, _, places = views
    _, users, cells, nr, nt = job.channels.shape
    common.prepare(work)
    for l in range(cells):
        for i in range(4):
            places.multipliers[l, i] = i < 3  # three multipliers of 1, and no slope
        for v in range(places.starts.shape[1]):
            places.starts[l, v] = nt
        for k in range(users):
            group, lane = matrices.place(large.by_user, k)
            for i in range(nr):
                skipped = nt - 1
                for t in range(nt - 1, -1, -1):
                    link = job.channels[row, k, l, i, t]
                    one_lane(large.by_user, lane)[l, t, group * nr + i] = link
                    matrices.column(large.by_antenna[l], t)[k * nr + i] = link
                    if l == job.serving[k]:
                        _of(work.channels, k)[0, i, t] = link
                    skipped = t if link != 0 else skipped
                places.leading_zeros[l, k] = (
                    min(places.leading_zeros[l, k], skipped) if i else skipped
                )
            for v in range(group * nr, (group + 1) * nr):
                places.starts[l, v] = min(places.starts[l, v], places.leading_zeros[l, k])
        _order_users(job, places, l)
    for k in range(users):
        _set(work.weights, k, job.weights[row, k])
    if job.from_svd:
        _svd_start(job, work, places)
        return
    for k in range(users):
        for j in range(work.powers.shape[1]):
            _of(work.powers, k)[j] = job.powers[row, k, j]
            for t in range(nt):
                _of(work.precoders, k)[t, j] = job.precoders[row, k, t, j]


@kernel_function
def _order_users(job: Job, places: Places, l: int) -> None:
    """Sort transmitter `l`'s users by `leading_zeros`, which keeps its matrices triangular."""
    members, count = places.members[places.bounds[l] :], 0
    for k in range(len(job.serving)):
        if job.serving[k] == l:
            place = count
            while (
                place and places.leading_zeros[l, members[place - 1]] > places.leading_zeros[l, k]
            ):
                members[place], place = members[place - 1], place - 1
            members[place], count = k, count + 1


@kernel_function
def _svd_start(job: Job, work: Workspace, places: Places) -> None:
    (groups, d), nt = work.powers.shape, work.precoders.shape[1]
    for group in range(groups):
        common.link_modes(work, work.channels[group, 0])
        linalg.assign(work.precoders[group], 1.0, work.directions[:nt, :d])
        for j in range(d):
            work.powers[group, j] = where(work.gains[j] > 0, 1, 0)
    for l in range(len(places.bounds) - 1):
        count, members = 0.0, places.members[places.bounds[l] : places.bounds[l + 1]]
        for k in members:
            for j in range(d):
                _of(work.powers, k)[j] *= j < job.stream_limits[k]
                count += _of(work.powers, k)[j]
        for k in members:
            for j in range(d):
                _of(work.powers, k)[j] *= 1 / max(count, 1.0)


@kernel_function
def _stream(values: Array, places: Places, stream: int) -> Array:
    """That stream's column of `values` `[groups, n, d]`, as plain numbers."""
    k = places.owners[stream]
    return _of(values, k)[:, stream - places.firsts[k]]


@kernel_function
def _propagate(work: Workspace, large: Matrices, places: Places) -> int:
    """Number the streams, and send them to `large.arrivals`. Return how many there are."""
    groups, _, nr, nt = work.channels.shape
    streams = 0
    for l in range(len(places.bounds) - 1):
        first = streams
        for k in places.members[places.bounds[l] : places.bounds[l + 1]]:
            count = work.powers.shape[1]
            while count and not _of(work.powers, k)[count - 1] > 0:
                count -= 1
            places.counts[k], places.firsts[k] = count, streams
            for _ in range(count):
                places.owners[streams], streams = k, streams + 1
        links = large.by_user[l, :nt, : groups * nr]
        for v in range(0, groups * nr, 2):
            start = min(places.starts[l, v], places.starts[l, min(v + 1, groups * nr - 1)])
            for i in range(first, streams, 2):
                j = min(i + 1, streams - 1)
                beams = _stream(work.sent, places, i), _stream(work.sent, places, j)
                matrices.multiply_pair(beams, links, v, start, large.arrivals, i, j)
    return streams


@kernel_function
def receive(job: Job, row: int, views: Any, noise: float, is_scored: bool) -> float:
    work, _, large, _, _, places = views
    groups, _, nr, _ = work.channels.shape
    work.settings[BACKOFF] = noise
    common.send(work)
    streams, width = _propagate(work, large, places), lane_width(large.arrivals)
    for k in range(len(places.counts)):  # a user's own streams are no interference
        arrivals, signal = one_lane(large.arrivals, k % width), _of(large.signals, k)
        for j in range(signal.shape[1]):
            for i in range(nr):
                signal[i, j] = 0
                if j < places.counts[k]:
                    signal[i, j] = arrivals[places.firsts[k] + j, k // width * nr + i]
                    arrivals[places.firsts[k] + j, k // width * nr + i] = 0
    for group in range(groups):
        received = transposed(large.arrivals[:streams, group * nr : (group + 1) * nr])
        whitener, d = work.whiteners[group], work.streams[group]
        common.whiten(work, received, whitener)
        linalg.assign(work.received, 1.0, large.signals[group, :, :d])
        common.estimate(work, whitener, work.receivers[group, :, :d])
        if is_scored:
            work.rates[group] = common.rate(work, whitener)
    sum_rate = 0.0
    for k in range(len(places.counts)):
        sum_rate += job.weights[row, k] * _of(work.rates, k)
    return sum_rate


@kernel_function
def _transmit(views: Any, l: int) -> bool:
    """Put transmitter `l`'s next beamformers in `work.precoders`, which holds their targets.

    Returns whether the precision was enough.
    """
    work, _, large, system, indices, places = views
    _, _, nr, nt = work.channels.shape
    members = places.members[places.bounds[l] : places.bounds[l + 1]]
    antennas, t = matrices.vectors(large.filtered, len(indices.stops)), len(indices.stops)
    for k in places.members[::-1]:
        first, stop = places.firsts[k], places.firsts[k] + places.counts[k]
        while t > places.leading_zeros[l, k]:
            indices.stops[t - 1], t = stop, t - 1
        links = large.by_antenna[l, k * nr : (k + 1) * nr, :antennas]
        for i in range(first, stop, 2):
            j = min(i + 1, stop - 1)
            filters = _of(work.sent, k)[:, i - first], _of(work.sent, k)[:, j - first]
            for v in range(0, antennas, 2):
                matrices.multiply_pair(filters, links, v, 0, large.filtered, i, j)
    for i in range(t):
        indices.stops[i] = 0
    matrices.gram(large.filtered, indices.stops, system.covariance, 0, len(indices.stops))

    first = places.firsts[members[0]]
    count = places.firsts[members[-1]] + places.counts[members[-1]] - first
    for i in range(nt):
        for v in range(matrices.vectors(system.wanted, count)):
            system.wanted[i, v] = 0
    for slot in range(count - 1, -1, -1):
        target = _stream(work.precoders, places, first + slot)
        wanted = matrices.column(system.wanted, slot)
        skipped = places.leading_zeros[l, places.owners[first + slot]]
        indices.starts[matrices.place(system.wanted, slot)[0]] = skipped - (skipped & 1)
        for i in range(skipped, nt):
            wanted[i] = target[i].conjugate()
    if not budgeted.solve(system, indices, count, places.multipliers[l], work.dynamic_range):
        return False
    for slot in range(count):
        beamformer = _stream(work.precoders, places, first + slot)
        found = matrices.column(system.solved, slot)
        for i in range(nt):
            beamformer[i] = found[i]
    return True


@kernel_function
def step(
    job: Job, row: int, views: Any, has_momentum: bool, momentum: float, iteration: int
) -> bool:
    work, scratch, large, _, _, places = views
    groups, _, nr, nt = work.channels.shape
    for group in range(groups):  # the targets are `conj(H_kk^H R_k C_k)`
        d = work.streams[group]
        linalg.assign(work.received, 1.0, large.signals[group, :, :d])
        wmmse.weigh(work, scratch, group)
        weighted, root = work.received[:nr, :d], scratch.received_copy[:d, :d]
        linalg.assign_conjugate(root, 1.0, transposed(scratch.weight_roots[group, :d, :d]))
        linalg.multiply(work.sent[group, :nr, :d], root, weighted)
        linalg.multiply(transposed(work.channels[group, 0]), weighted, work.precoders[group])
    for l in range(len(places.bounds) - 1):
        if not _transmit(views, l):
            return False
    if has_momentum:
        _extrapolate(views, momentum)
    for group in range(groups):
        stacked = scratch.stacked[group, : 2 * nt] if has_momentum else work.precoders[group]
        if (iteration + 1) % _ROTATION_PERIOD:
            wmmse.split(work, group, stacked[:nt, : work.streams[group]])
        else:
            wmmse.separate(work, group, work.channels[group, 0], stacked[:, : work.streams[group]])
    return True


@kernel_function
def _extrapolate(views: Any, momentum: float) -> None:
    """As `solvers.momentum.step` does, with budgets that reach across the lanes."""
    work, scratch, large, _, _, places = views
    groups, nt, _ = work.precoders.shape
    for group in range(groups):
        extrapolate(work, scratch, group, momentum)
        large.totals[group] = linalg.total_energy(
            scratch.stacked[group, :nt, : work.streams[group]]
        )
    for l in range(len(places.bounds) - 1):
        power, members = 0.0, places.members[places.bounds[l] : places.bounds[l + 1]]
        for k in members:
            power += _of(large.totals, k)
        for k in members:
            _set(large.totals, k, 1 / np.sqrt(max(power, 1.0)))
    for group in range(groups):
        ahead = scratch.stacked[group, :nt, : work.streams[group]]
        linalg.assign(ahead, large.totals[group], ahead)


@kernel_function
def unload(job: Job, row: int, views: Any) -> None:
    """The streams leave rotated as by `wmmse.separate`, with the receivers turned along."""
    work, scratch = views[0], views[1]
    groups, _, nr, nt = work.channels.shape
    for group in range(groups):
        d = work.streams[group]
        stacked = scratch.stacked[group, : nt + nr, :d]
        linalg.assign(stacked, 1.0, work.sent[group, :nt, :d])
        linalg.assign(stacked[nt:], 1.0, work.receivers[group, :, :d])
        wmmse.separate(work, group, work.channels[group, 0], stacked)
        linalg.assign(work.receivers[group], 1.0, stacked[nt:])
    for k in range(len(job.serving)):
        group, lane = divmod(k, lane_width(work.powers))
        unload_user(job, row, k, work, group, lane)
