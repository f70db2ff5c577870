"""The CPU loop of a fused layer: load `WIDTH` items into the lanes, run it, store the results.

It is a C function of one address, so that a call costs microseconds and needs no interpreter. The
address is that of a job, an array of 64-bit words: a header, one transfer for each tensor, and the
address of each thread's `Frame`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from torchia.kernels.layers.fields import Call, Field, fields_of
from torchia.kernels.simd import tiles
from torchia.kernels.simd.arrays import LaneArray, atomic_add, reader, words_at
from torchia.kernels.simd.numbers import Lanes, kernel_routine
from torchia.kernels.simd.tiles import WIDTH

# The header's words. The first two are atomic counters; a thread takes `CHUNK` items at a time, of
# `TOTAL`. `CALL` is the address of the `Call`.
NEXT_ITEM, NEXT_THREAD, TOTAL, CHUNK, CALL, TRANSFERS, HEADER_WORDS = range(7)
# A transfer copies `COUNT` numbers per item between a tensor and the arena at `OFFSET`. Item `i`
# starts `i // RUN * JUMP + i % RUN * STEP` bytes from the address `TENSOR`. Lanes beyond the last
# item use the address `SPARE`, or if that is 0, the last item again.
TENSOR, OFFSET, COUNT, IS_DOUBLE, STEP, RUN, JUMP, SPARE, ROLE, TRANSFER_WORDS = range(10)
LOAD, STORE, LOAD_SHARED, STORE_SUMS = range(4)  # the roles
# The gradients of shared inputs are summed over each group of items, by the last transfer.
GROUP = 8 * WIDTH  # fixed, so that a sum does not depend on the number of threads
_CACHE_LINE = 64  # bytes


class Frame(NamedTuple):
    """One thread's memory. Each array is its address, its shape and its strides."""

    arena: int  # the address that a transfer's `OFFSET` counts from
    summed: int  # how many numbers at its start are the gradients of shared inputs
    x: Any
    y: Any
    work: Any
    dx: Any
    dy: Any


@kernel_routine
def _transfer(rows: np.ndarray, arena: int, role: Any, first: Any, total: int) -> None:
    """Carry out the transfers of that `role`, for the `WIDTH` items from `first` on."""
    items = tiles.addresses()
    for start in range(0, len(rows), TRANSFER_WORDS):
        row = rows[start:]
        if row[ROLE] != role:
            continue
        runs, within = (0, first) if first < row[RUN] else divmod(first, row[RUN])
        address = 0
        for lane in range(WIDTH):
            if first + lane < total:
                address = row[TENSOR] + runs * row[JUMP] + within * row[STEP]
            elif row[SPARE]:
                address = row[SPARE]
            items[lane], within = address, within + 1
            if within == row[RUN]:
                runs, within = runs + 1, 0
        if role == LOAD or role == LOAD_SHARED:  # noqa: SIM109 (a tuple would be built each time)
            if row[IS_DOUBLE]:
                tiles.load_doubles(arena + row[OFFSET], items, row[COUNT])
            else:
                tiles.load_floats(arena + row[OFFSET], items, row[COUNT])
        elif row[IS_DOUBLE]:
            tiles.store_doubles(arena + row[OFFSET], items, row[COUNT])
        else:
            tiles.store_floats(arena + row[OFFSET], items, row[COUNT])


@kernel_routine
def _prefetch(rows: np.ndarray, first: int) -> None:
    """Fetch the items from `first` on into the cache, while those before them are worked on."""
    for start in range(0, len(rows), TRANSFER_WORDS):
        row = rows[start:]
        if row[ROLE] < LOAD_SHARED and not row[JUMP]:
            for offset in range(0, WIDTH * row[STEP], _CACHE_LINE):
                tiles.prefetch(row[TENSOR] + first * row[STEP] + offset)


@kernel_routine
def _store_sums(row: np.ndarray, lanes: np.ndarray, group: int) -> None:
    sums = words_at(row[TENSOR] + group * row[STEP], np.float64)
    for i in range(row[COUNT]):
        total = 0.0
        for lane in range(WIDTH):
            total += lanes[i * WIDTH + lane]
        sums[i] = total


def _array_type(field: Field) -> Any:
    if field.kind is int:
        return types.CPointer(types.intp)
    scalar = types.complex128 if field.kind is complex else types.float64
    return LaneArray(Lanes(scalar, WIDTH), len(field.axes.split()) or 1)


def _record_type(kind: Any, fields: list[Any]) -> Any:
    return types.BaseTuple.from_types(fields, kind)


def driver(operator: Any) -> Callable[[int], None]:
    """The function that each thread runs, for a module of `torchia.kernels.layers`."""
    forward, backward = operator.forward, operator.backward
    x, y, work = (
        _record_type(kind, [*map(_array_type, fields_of(kind))])
        for kind in (operator.Inputs, operator.Outputs, operator.Scratch)
    )
    flags = _record_type(operator.Inputs, [types.intp] * len(x))
    read_frame = reader(_record_type(Frame, [types.intp, types.intp, x, y, work, x, y]))
    read_call = reader(
        _record_type(Call, [types.intp, types.intp, flags, flags, *[types.float64] * 4])
    )

    def run(address: int) -> None:
        job = words_at(address, np.int64)
        end = HEADER_WORDS + job[TRANSFERS] * TRANSFER_WORDS
        rows, frame = job[HEADER_WORDS:end], read_frame(job[end + atomic_add(job, NEXT_THREAD, 1)])
        call, total, chunk = read_call(job[CALL]), job[TOTAL], job[CHUNK]
        sums = words_at(frame.arena, np.float64)
        _transfer(rows, frame.arena, np.intp(LOAD_SHARED), np.intp(0), total)
        while True:
            start = atomic_add(job, NEXT_ITEM, chunk)
            if start >= total:
                break
            for first in range(start, min(start + chunk, total), WIDTH):
                for i in range(0 if first % GROUP else frame.summed):
                    sums[i] = 0
                _transfer(rows, frame.arena, np.intp(LOAD), first, total)
                _prefetch(rows, first + WIDTH)
                forward(frame.x, frame.y, frame.work, call)
                if call.is_backward:
                    backward(frame.x, frame.y, frame.work, call, frame.dx, frame.dy)
                _transfer(rows, frame.arena, np.intp(STORE), first, total)
                ends_group = (first + WIDTH) % GROUP == 0 or first + WIDTH >= total
                if call.is_backward and frame.summed and ends_group:
                    _store_sums(rows[len(rows) - TRANSFER_WORDS :], sums, first // GROUP)

    return run
