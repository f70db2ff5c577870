"""Transpose between a tensor, where an item's numbers are adjacent, and lanes, one per item."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchia.kernels.simd.numbers import INT32, VECTOR_BYTES, kernel_routine, named

WIDTH = VECTOR_BYTES // 8  # doubles in a SIMD register
_LANES = ir.VectorType(ir.DoubleType(), WIDTH)


@intrinsic
def addresses(typing_context: Any) -> Any:
    """Room on the stack for the address of each lane's item."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.intp), WIDTH)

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


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    half = WIDTH // 2
    masks = [
        ir.VectorType(INT32, WIDTH)([start + i // 2 + i % 2 * WIDTH for i in range(WIDTH)])
        for start in (0, half)
    ]
    for _ in range(WIDTH.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
    return rows


def _tile_copy(is_load: bool, is_double: bool, count: int) -> Any:
    """An intrinsic that copies `count` numbers of each lane's item, from index `first` on."""
    element = ir.DoubleType() if is_double else ir.FloatType()
    stored, wide = (ir.VectorType(kind, count) for kind in (element, ir.DoubleType()))

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        lanes, items, first = values
        in_tensor = [
            _pointer(builder, builder.load(cgutils.gep(builder, items, i)), element, first, stored)
            for i in range(WIDTH)
        ]
        start = _pointer(builder, lanes, _LANES, first, _LANES)
        in_lanes = [cgutils.gep(builder, start, i) for i in range(count)]
        if is_load:
            rows = [builder.fpext(builder.load(pointer, align=4), wide) for pointer in in_tensor]
            columns = _transposed(builder, rows) if count > 1 else [_pack(builder, rows)]
            for column, pointer in zip(columns, in_lanes, strict=True):
                builder.store(column, pointer)
        else:
            columns = [builder.load(pointer) for pointer in in_lanes]
            rows = _transposed(builder, columns) if count > 1 else _unpack(builder, *columns)
            for row, pointer in zip(rows, in_tensor, strict=True):
                builder.store(builder.fptrunc(row, stored), pointer, align=4)
        return context.get_dummy_value()

    @intrinsic
    def move(typing_context: Any, lanes: Any, items: Any, first: Any) -> Any:
        return types.none(types.intp, items, types.intp), lower

    return move


def _pack(builder: Any, singles: list[Any]) -> Any:
    vector = _LANES(ir.Undefined)
    for i, single in enumerate(singles):
        vector = builder.insert_element(vector, builder.extract_element(single, INT32(0)), INT32(i))
    return vector


def _unpack(builder: Any, vector: Any) -> list[Any]:
    return [
        builder.shuffle_vector(vector, vector, ir.VectorType(INT32, 1)([i])) for i in range(WIDTH)
    ]


def _copy_routine(is_load: bool, is_double: bool) -> Any:
    tile, single = _tile_copy(is_load, is_double, WIDTH), _tile_copy(is_load, is_double, 1)

    def move(lanes: int, items: Any, count: int) -> None:
        """Copy `count` real numbers between the address `lanes` and the addresses `items`."""
        if count < WIDTH:
            for first in range(count):
                single(lanes, items, first)
            return
        for first in range(0, count, WIDTH):
            tile(lanes, items, min(first, count - WIDTH))

    return kernel_routine(named(move, f"{is_load}.{is_double}"))


load_floats, load_doubles = _copy_routine(True, False), _copy_routine(True, True)
store_floats, store_doubles = _copy_routine(False, False), _copy_routine(False, True)
