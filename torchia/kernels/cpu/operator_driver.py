"""The loop of a fused layer: a vector of items at a time goes into the lanes, and out again.

It is a C function of one address, so that a call costs microseconds and needs no interpreter. There
it finds a job, which is a list of 64-bit words: the header below, the transfers, and the address of
each thread's `Frame`.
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

# The header. `TAKEN` and `SEATED` count the items and the threads so far; `CALL` is an address.
TAKEN, SEATED, TOTAL, PORTION, CALL, TRANSFERS, HEADER = range(7)
# A transfer, for one tensor. Item `i` starts `i // RUN * JUMP + i % RUN * STEP` bytes from
# `TENSOR`. Lanes beyond the last item use `SPARE`, or if that is 0, the last item again.
TENSOR, OFFSET, COUNT, IS_DOUBLE, STEP, RUN, JUMP, SPARE, ROLE, TRANSFER = range(10)
LOAD, STORE, LOAD_SHARED, STORE_SUMS = range(4)  # the roles
# The gradients of shared inputs are summed over each group of items, by the last transfer.
GROUP = 8 * WIDTH  # fixed, so that a sum does not depend on the number of threads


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
    """Those of that `role`, for the items from `first` on."""
    items = tiles.addresses()
    for start in range(0, len(rows), TRANSFER):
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
    """The tensors of the items from `first` on, while the ones before them are worked on."""
    for start in range(0, len(rows), TRANSFER):
        row = rows[start:]
        if row[ROLE] < LOAD_SHARED and not row[JUMP]:
            for offset in range(0, WIDTH * row[STEP], 64):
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
        end = HEADER + job[TRANSFERS] * TRANSFER
        rows, frame = job[HEADER:end], read_frame(job[end + atomic_add(job, SEATED, 1)])
        call, total, portion = read_call(job[CALL]), job[TOTAL], job[PORTION]
        sums = words_at(frame.arena, np.float64)
        _transfer(rows, frame.arena, np.intp(LOAD_SHARED), np.intp(0), total)
        while True:
            start = atomic_add(job, TAKEN, portion)
            if start >= total:
                break
            for first in range(start, min(start + portion, total), WIDTH):
                for i in range(0 if first % GROUP else frame.summed):
                    sums[i] = 0
                _transfer(rows, frame.arena, np.intp(LOAD), first, total)
                _prefetch(rows, first + WIDTH)
                forward(frame.x, frame.y, frame.work, call)
                if call.is_backward:
                    backward(frame.x, frame.y, frame.work, call, frame.dx, frame.dy)
                _transfer(rows, frame.arena, np.intp(STORE), first, total)
                is_whole = (first + WIDTH) % GROUP == 0 or first + WIDTH >= total
                if call.is_backward and frame.summed and is_whole:
                    _store_sums(rows[len(rows) - TRANSFER :], sums, first // GROUP)

    return run
