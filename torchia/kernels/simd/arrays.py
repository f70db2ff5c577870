"""Arrays of `Lanes`, indexed like NumPy's, except that indices are neither checked nor negative."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload_attribute,
    register_model,
)

from torchia.kernels.simd.lanes import INT32, Lanes, LanesModel, declare, defines, parts_of
from torchia.kernels.simd.numbers import (
    OPTIONS,
    VECTOR_BYTES,
    Array,
    kernel_function,
    lane_count,
    negative,
)

_BLOCK_BYTES = 2**16


def zeros_of(dtype: np.dtype) -> Callable[..., np.ndarray]:
    """Return `zeros(kind, *shape)`, which allocates aligned arrays that `as_lanes` can view.

    Small arrays share a block, since a brief call would spend most of its time on allocating them.
    """
    lanes, dtypes = lane_count(dtype), {complex: dtype, float: np.finfo(dtype).dtype}
    block, used = np.empty(0, np.uint8), 0

    def zeros(kind: type, *shape: int) -> np.ndarray:
        nonlocal block, used
        if kind is int:
            return np.zeros((*shape, 1), np.intp)
        size = math.prod(shape) * lanes * dtypes[kind].itemsize
        if used + size > len(block):
            block = np.zeros(max(size, _BLOCK_BYTES) + VECTOR_BYTES, np.uint8)
            used = -block.ctypes.data % VECTOR_BYTES
        used += size
        return np.ndarray((*shape, lanes), dtypes[kind], block, used - size)

    return zeros


def transposed(array: Array) -> Array:
    """A view with the axes swapped in pairs: a matrix's transpose, or the reciprocal network."""
    return array.transpose([axis ^ 1 for axis in range(array.ndim)])


def adjoint(array: Array) -> Array:
    """A view of a matrix's conjugate transpose, only to be read."""
    return array.conj().T


def thread_view(record: Any, thread: int) -> Any:
    """One CUDA thread's part of a named tuple of arrays whose last axis runs over the threads."""
    return type(record)(*(field[..., thread] if np.ndim(field) else field for field in record))


class LaneArray(types.Type):
    """A strided array of `lanes`, or with `one_lane` a view of a single lane as plain numbers."""

    def __init__(
        self, lanes: Lanes, ndim: int, one_lane: bool = False, is_conjugate: bool = False
    ) -> None:
        self.lanes, self.ndim = lanes, ndim
        self.one_lane, self.is_conjugate = one_lane, is_conjugate
        super().__init__(f"LaneArray({lanes}, {ndim}, {one_lane}, {is_conjugate})")


@register_model(LaneArray)
class _LaneArrayModel(models.StructModel):
    def __init__(self, manager: Any, array: LaneArray) -> None:
        # A GPU has few registers, and the CUDA launcher keeps every array below 2^31 numbers.
        sizes = types.UniTuple(types.int32 if array.lanes.width == 1 else types.intp, array.ndim)
        data = types.CPointer(array.lanes.real.scalar)
        super().__init__(manager, array, [("data", data), ("shape", sizes), ("strides", sizes)])


def _shape(array: Array) -> tuple[int, ...]:
    return array.shape


@defines(_shape, lambda array: types.UniTuple(types.intp, array.ndim))
def _lower_shape(context: Any, builder: Any, called: Any, values: Any) -> Any:
    wide = context.get_value_type(types.intp)  # knowing that no size is negative saves registers
    return cgutils.pack_array(
        builder, [builder.zext(n, wide) for n in _fields(builder, values[0])[1]]
    )


overload_attribute(LaneArray, "shape", jit_options=OPTIONS)(
    lambda array: lambda array: _shape(array)
)


def _fields(builder: Any, array: Any) -> tuple[Any, list[Any], list[Any]]:
    data, shape, strides = (builder.extract_value(array, i) for i in range(3))
    return data, cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)


def _view(builder: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    sizes = [cgutils.pack_array(builder, values) for values in (shape, strides)]
    return cgutils.make_anonymous_struct(builder, [data, *sizes])


def _item_type(array: Any, index: Any) -> Any:
    if not isinstance(array, LaneArray):
        return None
    indices = index if isinstance(index, types.BaseTuple) else [index]
    ndim = array.ndim - sum(isinstance(i, types.Integer) for i in indices)
    if ndim:
        return LaneArray(array.lanes, ndim, array.one_lane, array.is_conjugate)
    return array.lanes.scalar if array.one_lane else array.lanes


def _indexed(builder: Any, array: Any, index: Any, index_type: Any) -> tuple[Any, Any, Any]:
    data, shape, strides = _fields(builder, array)
    is_tuple = isinstance(index_type, types.BaseTuple)
    kinds = list(index_type) if is_tuple else [index_type]
    indices = cgutils.unpack_tuple(builder, index, len(kinds)) if is_tuple else [index]
    for axis in reversed(range(len(kinds))):
        start, stride = indices[axis], strides[axis]
        if isinstance(kinds[axis], types.SliceType):
            start, stop = (builder.extract_value(indices[axis], i) for i in (0, 1))
            size = builder.sext(shape[axis], stop.type)
            stop = builder.select(builder.icmp_signed("<", stop, size), stop, size)
            shape[axis] = builder.trunc(builder.sub(stop, start), stride.type)
        else:
            del shape[axis], strides[axis]
        offset = builder.mul(builder.trunc(start, stride.type), stride, flags=["nsw"])
        data = builder.gep(data, [offset], inbounds=True)
    return data, shape, strides


def _part_pointers(builder: Any, data: Any, array: LaneArray) -> list[Any]:
    """An entry is its real parts for all lanes, and then its imaginary parts."""
    lanes = array.lanes
    pointers = [builder.gep(data, [INT32(i * lanes.width)]) for i in range(1 + lanes.is_complex)]
    if array.one_lane:
        return pointers
    return [builder.bitcast(pointer, lanes.vector.as_pointer()) for pointer in pointers]


declare(operator.getitem, _item_type)
declare(operator.setitem, lambda array, index, _: _item_type(array, index) and types.none)


@lower_builtin(operator.getitem, LaneArray, types.Any)
def _getitem(context: Any, builder: Any, called: Any, values: Any) -> Any:
    if called.args[0].lanes.width > 1:  # unrolling such short loops slows them and the compiler
        builder.function.attributes.add("optsize")
    data, shape, strides = _indexed(builder, values[0], values[1], called.args[1])
    if shape:
        return _view(builder, data, shape, strides)
    parts = [builder.load(pointer) for pointer in _part_pointers(builder, data, called.args[0])]
    if called.args[0].is_conjugate:
        parts[1] = negative(builder, parts[1])
    if isinstance(called.return_type, Lanes):
        return cgutils.pack_array(builder, parts)
    return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]


@lower_builtin(operator.setitem, LaneArray, types.Any, types.Any)
def _setitem(context: Any, builder: Any, called: Any, values: Any) -> Any:
    array, index, given = called.args
    pointers = _part_pointers(builder, _indexed(builder, values[0], values[1], index)[0], array)
    value = context.cast(builder, values[2], given, _item_type(array, index))
    is_plain_float = array.one_lane and not array.lanes.is_complex
    parts = [value] if is_plain_float else cgutils.unpack_tuple(builder, value, len(pointers))
    for part, pointer in zip(parts, pointers, strict=True):
        builder.store(part, pointer)
    return context.get_dummy_value()


@defines(adjoint, lambda array: LaneArray(array.lanes, 2, False, not array.is_conjugate))
@defines(transposed, lambda array: array)
def _transposed(context: Any, builder: Any, called: Any, values: Any) -> Any:
    data, shape, strides = _fields(builder, values[0])
    order = [axis ^ 1 for axis in range(len(shape))]
    return _view(builder, data, [shape[i] for i in order], [strides[i] for i in order])


@intrinsic
def one_lane(typing_context: Any, array: Any, lane: Any) -> Any:
    """A view of one lane's entries, as plain numbers."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        data, shape, strides = _fields(builder, values[0])
        return _view(builder, builder.gep(data, [values[1]]), shape, strides)

    return LaneArray(array.lanes, array.ndim, True)(array, types.intp), lower


@intrinsic
def every_lane(typing_context: Any, value: Any, like: Any) -> Any:
    """Broadcast a complex scalar to all lanes, in the type of the array `like`."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], 2)
        real = value.underlying_float
        spread = [parts_of(context, builder, x, real, like.lanes)[0] for x in parts]
        return cgutils.pack_array(builder, spread)

    return like.lanes(value, like), lower


def lane_width(array: Array) -> int:
    return 1


@defines(lane_width, lambda array: types.intp)
def _lane_width(context: Any, builder: Any, called: Any, values: Any) -> Any:
    return context.get_constant(types.intp, called.args[0].lanes.width)


def _viewed_type(record: Any, width_of: Callable[[np.dtype], int]) -> Any:
    """`record`, with the last axis of each array taken up by the lanes or the threads."""

    def field_type(field: Any) -> Any:
        if not isinstance(field, types.Array):
            return field
        if isinstance(field.dtype, types.Integer):
            return field.copy(ndim=field.ndim - 1, layout="A")
        return LaneArray(Lanes(field.dtype, width_of(np.dtype(str(field.dtype)))), field.ndim - 1)

    return types.NamedTuple([field_type(field) for field in record], record.instance_class)


def _viewed(context: Any, builder: Any, called: Any, record: Any, offset: Any) -> Any:
    """The value of `_viewed_type`, starting `offset` places along the contiguous last axis."""
    fields, threads = cgutils.unpack_tuple(builder, record, len(called.return_type)), None
    kind, sizes = called.args[0].instance_class, dict[str, Any]()
    for i, (given, wanted) in enumerate(zip(called.args[0], called.return_type, strict=True)):
        if not isinstance(given, types.Array):
            continue
        array = context.make_array(given)(context, builder, fields[i])
        *shape, last = cgutils.unpack_tuple(builder, array.shape)
        data = builder.gep(array.data, [offset])
        if isinstance(wanted, LaneArray):
            lanes = wanted.lanes
            if lanes.width == 1:
                *shape, last = (builder.trunc(size, INT32) for size in (*shape, last))
                threads = threads or last  # one value for all arrays saves a GPU many registers
                # So does one for each axis that a fused layer's fields name.
                axes = getattr(kind._field_defaults.get(kind._fields[i]), "axes", "").split()
                shape[: len(axes)] = map(sizes.setdefault, axes, shape)
            step = last.type(lanes.width) if lanes.width > 1 else threads
            strides = [builder.mul(step, last.type(1 + lanes.is_complex))]
            for size in reversed(shape[1:]):
                strides.insert(0, builder.mul(size, strides[0]))
            data = builder.bitcast(data, lanes.element.as_pointer())
            fields[i] = _view(builder, data, shape, strides)
        else:
            view = context.make_array(wanted)(context, builder)
            strides = cgutils.unpack_tuple(builder, array.strides)[:-1]
            context.populate_array(
                view, data=data, shape=shape, strides=strides, itemsize=array.itemsize, meminfo=None
            )
            fields[i] = view._getvalue()
    return context.make_tuple(builder, called.return_type, fields)


@intrinsic
def as_lanes(typing_context: Any, record: Any) -> Any:
    """View the `zeros_of` in a named tuple as `LaneArray`s. All lanes share the integers."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        return _viewed(context, builder, called, values[0], INT32(0))

    return _viewed_type(record, lane_count)(record), lower


@defines(thread_view, lambda record, thread: _viewed_type(record, lambda dtype: 1))
def _thread_view(context: Any, builder: Any, called: Any, values: Any) -> Any:
    return _viewed(context, builder, called, *values)


def register_with_cuda() -> None:
    """numba-cuda has its own registry of data models."""
    from numba.cuda.extending import register_model as register_cuda_model

    register_cuda_model(Lanes)(LanesModel)
    register_cuda_model(LaneArray)(_LaneArrayModel)


@intrinsic
def atomic_add(typing_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to an int64 that threads share, and return what it was."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "monotonic")

    return types.int64(counters, types.intp, types.int64), lower


@kernel_function
def is_set(flag: Array) -> bool:
    """Whether another thread has set `flag[0]`. A plain read could be moved out of a loop."""
    return atomic_add(flag, 0, 0) != 0


@intrinsic
def numbers_at(typing_context: Any, address: Any, number: Any) -> Any:
    """View the memory from `address` on as an unbounded array of the type `number`."""
    kind = types.Array(number.instance_type, 1, "C")

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        array, word = context.make_array(kind)(context, builder), values[0].type
        data = builder.inttoptr(values[0], context.get_data_type(kind.dtype).as_pointer())
        size = word(kind.dtype.bitwidth // 8)
        context.populate_array(
            array, data=data, shape=[word(2**59)], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(types.int64, number), lower


def reader(kind: Any) -> Any:
    """A function from an address to the value of that Numba type which is stored there."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], context.get_data_type(kind).as_pointer())
        return context.unpack_value(builder, kind, pointer)

    return intrinsic(lambda typing_context, address: (kind(types.int64), lower))
