"""The CPU loop of a fused layer: load an item into each lane, run it, and store the results.

It is a C function of one address, so that a call costs microseconds and needs no interpreter. The
address is that of a job, an array of 64-bit words: a header, one transfer for each tensor, and the
address of each thread's `Frame`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype
from numba.core import types

from torchia.kernels.layers.fields import Call, Field, backward_of, fields_of
from torchia.kernels.simd import tiles
from torchia.kernels.simd.arrays import LaneArray, atomic_add, numbers_at, reader
from torchia.kernels.simd.lanes import Lanes
from torchia.kernels.simd.numbers import kernel_function, kernel_routine, lane_count, named

# The header's words. The first two are atomic counters; a thread takes `CHUNK` items at a time, of
# `TOTAL`. The gradients of shared inputs are summed over each `GROUP` of items, by the last
# transfer. `CALL` is the address of the `Call`.
NEXT_ITEM, NEXT_THREAD, TOTAL, CHUNK, GROUP, CALL, TRANSFERS, HEADER_WORDS = range(8)
# A transfer copies `COUNT` numbers per item between a tensor and the arena at `OFFSET`. Item `i`
# starts `i // RUN * JUMP + i % RUN * STEP` bytes from the address `TENSOR`. Lanes beyond the last
# item use the address `SPARE`, or if that is 0, the last item again.
TENSOR, OFFSET, COUNT, IS_DOUBLE, STEP, RUN, JUMP, SPARE, ROLE, TRANSFER_WORDS = range(10)
LOAD, STORE, LOAD_SHARED, STORE_SUMS = range(4)  # the roles
_CACHE_LINE = 64  # bytes
_MOST_PREFETCHED = 2**12  # bytes of an item; the CPU finds longer runs by itself


class Frame(NamedTuple):
    """One thread's memory. Each array is its address, its shape and its strides."""

    arena: int  # the address that a transfer's `OFFSET` counts from
    summed: int  # how many numbers at its start are the gradients of shared inputs
    x: Any
    y: Any
    work: Any
    dx: Any
    dy: Any


@functools.cache
def _transfer_routine(real: np.dtype) -> Any:
    """For lanes of that precision."""
    width = lane_count(real)
    load_floats, load_doubles, store_floats, store_doubles = (
        tiles.copy_routine(is_load, np.dtype(kind), real)
        for is_load in (True, False)
        for kind in (np.float32, np.float64)
    )

    def transfer(rows: np.ndarray, arena: int, role: Any, first: Any, total: int) -> None:
        """Carry out the transfers of that `role`, for one item a lane from `first` on."""
        items = tiles.addresses()
        for start in range(0, len(rows), TRANSFER_WORDS):
            row = rows[start:]
            if row[ROLE] != role:
                continue
            runs, within = (0, first) if first < row[RUN] else divmod(first, row[RUN])
            address = 0
            for lane in range(width):
                if first + lane < total:
                    address = row[TENSOR] + runs * row[JUMP] + within * row[STEP]
                elif row[SPARE]:
                    address = row[SPARE]
                items[lane], within = address, within + 1
                if within == row[RUN]:
                    runs, within = runs + 1, 0
            if role == LOAD:
                if row[IS_DOUBLE]:
                    load_doubles(arena + row[OFFSET], items, row[COUNT])
                else:
                    load_floats(arena + row[OFFSET], items, row[COUNT])
            elif row[IS_DOUBLE]:
                store_doubles(arena + row[OFFSET], items, row[COUNT])
            else:
                store_floats(arena + row[OFFSET], items, row[COUNT])

    return kernel_routine(named(transfer, str(real)))


@kernel_function
def _load_shared(rows: np.ndarray, arena: int, number: Any) -> None:
    """Shared inputs stay plain numbers, which take far less of the cache than one for each lane."""
    for start in range(0, len(rows), TRANSFER_WORDS):
        row = rows[start:]
        target = numbers_at(arena + row[OFFSET], number)
        doubles, floats = numbers_at(row[TENSOR], np.float64), numbers_at(row[TENSOR], np.float32)
        for i in range(row[COUNT] if row[ROLE] == LOAD_SHARED else 0):
            target[i] = doubles[i] if row[IS_DOUBLE] else floats[i]


@kernel_routine
def _prefetch(rows: np.ndarray, first: int, width: Any) -> None:
    """Fetch the items from `first` on into the cache, while those before them are worked on."""
    for start in range(0, len(rows), TRANSFER_WORDS):
        row = rows[start:]
        if row[ROLE] < LOAD_SHARED and not row[JUMP] and row[STEP] <= _MOST_PREFETCHED:
            for offset in range(0, width * row[STEP], _CACHE_LINE):
                tiles.prefetch(row[TENSOR] + first * row[STEP] + offset)


@kernel_function
def _store_sums(row: np.ndarray, lanes: np.ndarray, group: int, width: int) -> None:
    sums = numbers_at(row[TENSOR] + group * row[STEP], np.float64)
    for i in range(row[COUNT]):
        total = 0.0
        for lane in range(width):
            total += lanes[i * width + lane]
        sums[i] = total


def _record_type(kind: Any, fields: list[Any]) -> Any:
    return types.BaseTuple.from_types(fields, kind)


def _arrays_type(kind: Any, real: np.dtype, is_gradient: bool = False) -> Any:
    def array_type(field: Field) -> Any:
        if field.kind is int:
            return types.CPointer(types.intp)
        scalar = np.result_type(real, np.complex64) if field.kind is complex else real
        lanes, is_plain = Lanes(from_dtype(scalar), lane_count(real)), field.is_shared
        return LaneArray(lanes, len(field.axes.split()) or 1, is_plain and not is_gradient)

    return _record_type(kind, [*map(array_type, fields_of(kind))])


def driver(operator: Any, real: np.dtype) -> Callable[[int], None]:
    """The function that each thread runs, for a module of `torchia.kernels.layers`."""
    forward, backward = operator.forward, backward_of(operator)
    transfer, width, number = _transfer_routine(real), lane_count(real), real.type
    x, y, work = (
        _arrays_type(x, real) for x in (operator.Inputs, operator.Outputs, operator.Scratch)
    )
    dx = _arrays_type(operator.Inputs, real, is_gradient=True)
    flags = _record_type(operator.Inputs, [types.intp] * len(x))
    read_frame = reader(_record_type(Frame, [types.intp, types.intp, x, y, work, dx, y]))
    read_call = reader(
        _record_type(Call, [types.intp, types.intp, flags, flags, *[types.float64] * 4])
    )

    def run(address: int) -> None:
        job = numbers_at(address, np.int64)
        end = HEADER_WORDS + job[TRANSFERS] * TRANSFER_WORDS
        rows, frame = job[HEADER_WORDS:end], read_frame(job[end + atomic_add(job, NEXT_THREAD, 1)])
        call, total, chunk, group = read_call(job[CALL]), job[TOTAL], job[CHUNK], job[GROUP]
        sums = numbers_at(frame.arena, number)
        _load_shared(rows, frame.arena, number)
        while True:
            start = atomic_add(job, NEXT_ITEM, chunk)
            if start >= total:
                break
            for first in range(start, min(start + chunk, total), width):
                for i in range(frame.summed if call.is_backward and not first % group else 0):
                    sums[i] = 0
                transfer(rows, frame.arena, np.intp(LOAD), first, total)
                _prefetch(rows, first + width, np.intp(width))
                forward(frame.x, frame.y, frame.work, call)
                if call.is_backward:
                    backward(frame.x, frame.y, frame.work, call, frame.dx, frame.dy)
                transfer(rows, frame.arena, np.intp(STORE), first, total)
                ends_group = (first + width) % group == 0 or first + width >= total
                if call.is_backward and frame.summed and ends_group:
                    _store_sums(rows[len(rows) - TRANSFER_WORDS :], sums, first // group, width)

    return run
