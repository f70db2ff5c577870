"""Transpose between a tensor, where an item's numbers are adjacent, and lanes, one per item."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchia.kernels.simd.lanes import INT32
from torchia.kernels.simd.numbers import VECTOR_BYTES, kernel_routine, lane_count, named

_ELEMENTS = {4: ir.FloatType(), 8: ir.DoubleType()}  # by their bytes
_TILE = 4  # numbers of each item that are copied at a time
_PIECE_BYTES = 16  # shuffles within such pieces of a register are cheap, and across them slow


@intrinsic
def addresses(typing_context: Any) -> Any:
    """Room on the stack for the address of each lane's item, in either precision."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.intp), VECTOR_BYTES // 4)

    return types.CPointer(types.intp)(), lower


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, INT32(0), INT32(2), INT32(1)])  # data, to be read from L2
        return context.get_dummy_value()

    return types.none(types.intp), lower


def _pointer(builder: Any, address: Any, element: Any, offset: Any, target: Any) -> Any:
    start = builder.gep(builder.inttoptr(address, element.as_pointer()), [offset])
    return builder.bitcast(start, target.as_pointer())


def _shuffled(builder: Any, a: Any, b: Any, places: Iterable[int]) -> Any:
    mask = [*places]
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(mask))(mask))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose each of the square blocks that lie side by side in these `rows`."""
    size, half, width = len(rows), len(rows) // 2, rows[0].type.count
    masks = [
        [i - i % size + start + i % size // 2 + i % 2 * width for i in range(width)]
        for start in (0, half)
    ]
    for _ in range(size.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [_shuffled(builder, a, b, mask) for a, b in pairs for mask in masks]
    return rows


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [_shuffled(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return pieces[0]


def _converted(builder: Any, vector: Any, element: Any) -> Any:
    convert = builder.fpext if element == ir.DoubleType() else builder.fptrunc
    return convert(vector, ir.VectorType(element, vector.type.count))


def _tile_copy(is_load: bool, element: Any, lane_vector: Any, count: int, size: int) -> Any:
    """An intrinsic that copies `count` numbers of each lane's item, from index `first` on.

    It moves pieces of `size` numbers. Those of every `size`-th item make one row of the transpose.
    """
    piece, width = ir.VectorType(element, size), lane_vector.count

    def load(builder: Any, in_tensor: list[Any], in_lanes: list[Any]) -> None:
        pieces = [builder.load(pointer, align=4) for pointer in in_tensor]
        rows = [_joined(builder, pieces[i::size]) for i in range(size)]
        for column, pointer in zip(_transposed(builder, rows), in_lanes, strict=True):
            builder.store(_converted(builder, column, lane_vector.element), pointer)

    def store(builder: Any, in_tensor: list[Any], in_lanes: list[Any]) -> None:
        columns = [_converted(builder, builder.load(pointer), element) for pointer in in_lanes]
        rows = _transposed(builder, columns)
        for i, pointer in enumerate(in_tensor):
            row, start = rows[i % size], i - i % size
            builder.store(
                _shuffled(builder, row, row, range(start, start + size)), pointer, align=4
            )

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        lanes, items, first = values
        starts = [builder.load(cgutils.gep(builder, items, i)) for i in range(width)]
        for offset in range(0, count, size):
            index = builder.add(first, first.type(offset))
            in_tensor = [_pointer(builder, start, element, index, piece) for start in starts]
            top = _pointer(builder, lanes, lane_vector, index, lane_vector)
            in_lanes = [cgutils.gep(builder, top, i) for i in range(size)]
            (load if is_load else store)(builder, in_tensor, in_lanes)
        return context.get_dummy_value()

    @intrinsic
    def move(typing_context: Any, lanes: Any, items: Any, first: Any) -> Any:
        return types.none(types.intp, items, types.intp), lower

    return move


def copy_routine(is_load: bool, in_tensor: np.dtype, in_lanes: np.dtype) -> Any:
    """A kernel function that loads a tensor's items into lanes or stores them, for real dtypes."""
    width, element = lane_count(in_lanes), _ELEMENTS[in_tensor.itemsize]
    lane_vector = ir.VectorType(_ELEMENTS[in_lanes.itemsize], width)
    size = min(_PIECE_BYTES // in_tensor.itemsize, width)
    tile, single = (_tile_copy(is_load, element, lane_vector, *x) for x in ((_TILE, size), (1, 1)))

    def move(lanes: int, items: Any, count: int) -> None:
        """Copy `count` real numbers between the address `lanes` and the addresses `items`."""
        if count < _TILE:
            for first in range(count):
                single(lanes, items, first)
            return
        for first in range(0, count, _TILE):
            tile(lanes, items, min(first, count - _TILE))

    return kernel_routine(named(move, f"{is_load}.{in_tensor}.{in_lanes}"))
