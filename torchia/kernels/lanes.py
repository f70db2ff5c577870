"""SIMD numbers and arrays for Numba: all of the kernel's LLVM code.

A `Lanes` value holds one real or complex number per channel, in one or two vector registers, and
has the usual operators. A `LaneArray` is an array of them that is indexed like NumPy's, except
that indices are neither checked nor negative. No operation mixes lanes, other than `any_lane`, and
none is reordered, so a channel's result does not depend on its neighbours by a single bit.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    overload_attribute,
    overload_method,
    register_jitable,
    register_model,
)

# For annotations in kernel source, where only Numba knows the real types.
Number = Any
Array = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])

_INT32 = ir.IntType(32)


def register_bytes(features: str) -> int:
    """The width of a vector register, from LLVM's list of CPU features. SSE and NEON have 16."""
    present = features.split(",")
    return 64 if "+avx512f" in present else 32 if "+avx" in present else 16


TARGET = cpu_target.target_context.codegen().magic_tuple()  # platform, CPU name, features
VECTOR_BYTES = register_bytes(TARGET[2])


def lane_count(dtype: np.dtype) -> int:
    return VECTOR_BYTES // np.finfo(dtype).dtype.itemsize


def lane_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Aligned memory for a `LaneArray` of that shape. `as_lanes` turns it into one."""
    lanes = lane_count(dtype)
    size = int(np.prod(shape)) * lanes * dtype.itemsize
    memory = np.zeros(size + VECTOR_BYTES, np.uint8)
    offset = -memory.ctypes.data % VECTOR_BYTES
    return memory[offset : offset + size].view(dtype).reshape(*shape, lanes)


def kernel_function(function: _Function) -> _Function:
    """Make `function` callable from kernels. It neither allocates nor raises."""
    return register_jitable(
        error_model="numpy", forceinline=True, _nrt=False, no_cfunc_wrapper=True
    )(function)


class Lanes(types.Type):
    """One `scalar` per lane: a float, a complex number or, from comparisons, a boolean."""

    def __init__(self, scalar: Any, width: int) -> None:
        self.scalar, self.width = scalar, width
        self.is_complex = isinstance(scalar, types.Complex)
        super().__init__(f"Lanes({scalar}, {width})")

    @property
    def real(self) -> "Lanes":
        return Lanes(getattr(self.scalar, "underlying_float", self.scalar), self.width)

    @property
    def mask(self) -> "Lanes":
        return Lanes(types.boolean, self.width)

    @property
    def vector(self) -> ir.VectorType:
        elements = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(elements.get(self.real.scalar, ir.IntType(1)), self.width)

    def unify(self, context: Any, other: Any) -> "Lanes | None":
        """Let a variable start as a plain number, as in `total = 0.0`."""
        return _common(self, other)


def _common(*operands: Any) -> Lanes | None:
    """The lanes that can hold all operands, if they are lanes or plain real numbers."""
    lanes = [operand for operand in operands if isinstance(operand, Lanes)]
    allowed = Lanes | types.Float | types.Integer | types.Boolean
    if not lanes or not all(isinstance(operand, allowed) for operand in operands):
        return None
    return max(lanes, key=lambda operand: operand.is_complex)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(lanes.vector, 1 + lanes.is_complex))


def _parts(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> list[Any]:
    """The real and, if any, imaginary vector of `value`. A plain number goes to every lane."""
    if isinstance(given, Lanes):
        return cgutils.unpack_tuple(builder, value)
    scalar = context.cast(builder, value, given, lanes.real.scalar)
    first = builder.insert_element(lanes.vector(ir.Undefined), scalar, _INT32(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes.width)(None))]


def _widened(parts: list[Any], count: int) -> list[Any]:
    return parts + [parts[0].type(None)] * (count - len(parts))


@lower_cast(types.Boolean, Lanes)
@lower_cast(types.Number, Lanes)
@lower_cast(Lanes, Lanes)
def _cast(context: Any, builder: Any, given: Any, lanes: Lanes, value: Any) -> Any:
    parts = _parts(context, builder, value, given, lanes)
    return cgutils.pack_array(builder, _widened(parts, 1 + lanes.is_complex))


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    vector = arguments[0].type
    element = {"float": "f32", "double": "f64", "i1": "i1"}[str(vector.element)]
    declared = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{vector.count}{element}"
    function = cgutils.get_or_insert_function(builder.module, declared, full_name)
    return builder.call(function, arguments)


def _declare(function: Any, result_of: Callable[..., Any]) -> None:
    """Tell Numba that `function` returns `result_of(*argument types)`, unless that is `None`."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            arguments = [types.unliteral(argument) for argument in arguments]
            result = result_of(*arguments)
            return None if result is None else signature(result, *arguments)


def _lanewise(*functions: Any, result: str | None = None) -> Callable[[Any], Any]:
    """Define `functions` on lanes by `emit(builder, *parts of each operand) -> parts`.

    `result` names the property of `Lanes` that gives the result's type, if not the operands' own.
    """

    def register(emit: Any) -> Any:
        arity = emit.__code__.co_argcount - 1

        def result_of(*operands: Any) -> Lanes | None:
            lanes = _common(*operands)
            return getattr(lanes, result) if lanes and result else lanes

        def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
            lanes = _common(*called.args)
            assert lanes is not None
            pairs = zip(values, called.args, strict=True)
            operands = [_parts(context, builder, value, given, lanes) for value, given in pairs]
            return cgutils.pack_array(builder, emit(builder, *operands))

        for function in functions:
            _declare(function, result_of)
            for pattern in np.ndindex(*[3] * arity):
                if 0 in pattern:
                    kinds = [(Lanes, types.Number, types.Boolean)[kind] for kind in pattern]
                    lower_builtin(function, *kinds)(lower)
        return emit

    return register


def _name(name: str) -> Any:
    """A name for kernels to call; `_lanewise` gives it its meaning."""

    def compiled_only(*arguments: Any) -> Any:
        raise TypeError(f"{name} works on lanes, inside a kernel")

    compiled_only.__name__ = compiled_only.__qualname__ = name
    return compiled_only


fma, sqrt, abs2, exponent, mantissa = map(_name, ("fma", "sqrt", "abs2", "exponent", "mantissa"))
_real, _imag, _conjugate = map(_name, ("_real", "_imag", "_conjugate"))


@_lanewise(operator.neg)
def _negate(builder: Any, a: Any) -> Any:
    return [builder.fneg(part) for part in a]


@_lanewise(operator.add, operator.iadd)
def _add(builder: Any, a: Any, b: Any) -> Any:
    return [*map(builder.fadd, a, b), *a[len(b) :], *b[len(a) :]]


@_lanewise(operator.sub, operator.isub)
def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return _add(builder, a, _negate(builder, b))


@_lanewise(fma)
def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` in fused multiply-adds: four for complex numbers."""
    total = [*c, None][: max(len(a), len(b), len(c))]
    for i, j in np.ndindex(len(a), len(b)):
        left, part = builder.fneg(a[i]) if i and j else a[i], i ^ j
        if total[part] is None:
            total[part] = builder.fmul(left, b[j])
        else:
            total[part] = _llvm(builder, "fmuladd", left.type, left, b[j], total[part])
    return total


@_lanewise(operator.mul, operator.imul)
def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return _multiply_add(builder, a, b, [None])


@_lanewise(operator.truediv)
def _divide(builder: Any, a: Any, b: Any) -> Any:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


@_lanewise(sqrt)
def _sqrt(builder: Any, a: Any) -> Any:
    (real,) = a
    return [_llvm(builder, "sqrt", real.type, real)]


@_lanewise(abs2, result="real")
def _abs2(builder: Any, a: Any) -> Any:
    total = [None]
    for part in a:
        total = _multiply_add(builder, [part], [part], total)
    return total


_lanewise(_real, result="real")(lambda builder, a: a[:1])
_lanewise(_imag, result="real")(lambda builder, a: _widened(a, 2)[1:])
_lanewise(_conjugate)(lambda builder, a: a[:1] + _negate(builder, a[1:]))
_lanewise(operator.gt, result="mask")(lambda builder, a, b: [builder.fcmp_ordered(">", *a, *b)])
_lanewise(operator.lt, result="mask")(lambda builder, a, b: [builder.fcmp_ordered("<", *a, *b)])
_lanewise(operator.and_, operator.iand)(lambda builder, a, b: [builder.and_(*a, *b)])
_lanewise(operator.or_, operator.ior)(lambda builder, a, b: [builder.or_(*a, *b)])
overload_attribute(Lanes, "real", inline="always")(lambda z: lambda z: _real(z))
overload_attribute(Lanes, "imag", inline="always")(lambda z: lambda z: _imag(z))
overload_method(Lanes, "conjugate", inline="always")(lambda z: lambda z: _conjugate(z))


def _bit_fields(builder: Any, vector: Any) -> tuple[Any, Callable[[int], Any], int, int]:
    """A float vector's bits, a maker of constants like them, its mantissa's length and its bias."""
    size, digits, bias = (32, 23, 127) if str(vector.type.element) == "float" else (64, 52, 1023)
    integers = ir.VectorType(ir.IntType(size), vector.type.count)
    return builder.bitcast(vector, integers), lambda n: integers([n] * integers.count), digits, bias


@_lanewise(exponent)
def _exponent(builder: Any, a: Any) -> Any:
    """`floor(log2(a))`, for positive `a`."""
    bits, constant, digits, bias = _bit_fields(builder, *a)
    unbiased = builder.sub(builder.lshr(bits, constant(digits)), constant(bias))
    return [builder.sitofp(unbiased, a[0].type)]


@_lanewise(mantissa)
def _mantissa(builder: Any, a: Any) -> Any:
    """`a / 2**exponent(a)`."""
    bits, constant, digits, bias = _bit_fields(builder, *a)
    fraction = builder.and_(bits, constant(2**digits - 1))
    return [builder.bitcast(builder.or_(fraction, constant(bias << digits)), a[0].type)]


@intrinsic
def where(typing_context: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes of `mask`, and `b` in the others."""
    if not isinstance(mask, Lanes):
        return None
    floats = types.float32 if VECTOR_BYTES // mask.width == 4 else types.float64
    lanes = _common(a, b) or Lanes(floats, mask.width)

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        (chosen,) = cgutils.unpack_tuple(builder, values[0])
        first, second = (
            _widened(
                _parts(context, builder, values[i], called.args[i], lanes), 1 + lanes.is_complex
            )
            for i in (1, 2)
        )
        parts = [builder.select(chosen, x, y) for x, y in zip(first, second, strict=True)]
        return cgutils.pack_array(builder, parts)

    return lanes(mask, a, b), lower


@intrinsic
def any_lane(typing_context: Any, mask: Any) -> Any:
    """Whether `mask` holds in any lane: the way to skip work that no lane needs."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        parts = _parts(context, builder, values[0], mask, Lanes(types.boolean, 1))
        return _llvm(builder, "vector.reduce.or", ir.IntType(1), *parts)

    return types.boolean(mask), lower


@intrinsic
def epsilon(typing_context: Any, array: Any) -> Any:
    """The machine epsilon of `Lanes` or a `LaneArray`."""
    value = float(np.finfo(str(getattr(array, "lanes", array).scalar)).eps)
    return types.float64(array), lambda context, *_: context.get_constant(types.float64, value)


class LaneArray(types.Type):
    """A strided array of `lanes`, or with `one_lane` a view of a single lane as plain numbers."""

    def __init__(self, lanes: Lanes, ndim: int, one_lane: bool = False) -> None:
        self.lanes, self.ndim, self.one_lane = lanes, ndim, one_lane
        super().__init__(f"LaneArray({lanes}, {ndim}, {one_lane})")


@register_model(LaneArray)
class _LaneArrayModel(models.StructModel):
    def __init__(self, manager: Any, array: LaneArray) -> None:
        sizes = types.UniTuple(types.intp, array.ndim)
        data = types.CPointer(array.lanes.real.scalar)
        super().__init__(manager, array, [("data", data), ("shape", sizes), ("strides", sizes)])


make_attribute_wrapper(LaneArray, "shape", "shape")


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
        return LaneArray(array.lanes, ndim, array.one_lane)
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
            stop = builder.select(builder.icmp_signed("<", stop, shape[axis]), stop, shape[axis])
            shape[axis] = builder.sub(stop, start)
        else:
            del shape[axis], strides[axis]
        data = builder.gep(data, [builder.mul(start, stride, flags=["nsw"])], inbounds=True)
    return data, shape, strides


def _part_pointers(builder: Any, data: Any, array: LaneArray) -> list[Any]:
    """An entry is its real parts for all lanes, and then its imaginary parts."""
    lanes = array.lanes
    pointers = [builder.gep(data, [_INT32(i * lanes.width)]) for i in range(1 + lanes.is_complex)]
    if array.one_lane:
        return pointers
    return [builder.bitcast(pointer, lanes.vector.as_pointer()) for pointer in pointers]


_declare(operator.getitem, _item_type)
_declare(operator.setitem, lambda array, index, _: _item_type(array, index) and types.none)


@lower_builtin(operator.getitem, LaneArray, types.Any)
def _getitem(context: Any, builder: Any, called: Any, values: Any) -> Any:
    data, shape, strides = _indexed(builder, *values, called.args[1])  # type: ignore[call-arg]
    if shape:
        return _view(builder, data, shape, strides)
    parts = [builder.load(pointer) for pointer in _part_pointers(builder, data, called.args[0])]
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


@intrinsic
def transposed(typing_context: Any, array: Any) -> Any:
    """A view with the axes swapped in pairs: a matrix's transpose, or the reciprocal network."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        data, shape, strides = _fields(builder, values[0])
        order = [axis ^ 1 for axis in range(array.ndim)]
        return _view(builder, data, [shape[i] for i in order], [strides[i] for i in order])

    return array(array), lower


@intrinsic
def one_lane(typing_context: Any, array: Any, lane: Any) -> Any:
    """A view of one lane's entries, as plain numbers."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        data, shape, strides = _fields(builder, values[0])
        return _view(builder, builder.gep(data, [values[1]]), shape, strides)

    return LaneArray(array.lanes, array.ndim, True)(array, types.intp), lower


def _lane_array_type(array: Any) -> Any:
    if not isinstance(array, types.Array) or isinstance(array.dtype, types.Integer):
        return array
    return LaneArray(Lanes(array.dtype, lane_count(np.dtype(str(array.dtype)))), array.ndim - 1)


@intrinsic
def as_lanes(typing_context: Any, record: Any) -> Any:
    """View the `lane_zeros` in a named tuple as `LaneArray`s. Other fields stay as they are."""
    result = types.NamedTuple([_lane_array_type(field) for field in record], record.instance_class)

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        fields = cgutils.unpack_tuple(builder, values[0], len(record))
        for i, wanted in enumerate(result):
            if isinstance(wanted, LaneArray):
                array = context.make_array(record[i])(context, builder, fields[i])
                shape = cgutils.unpack_tuple(builder, array.shape)[:-1]
                strides = [shape[0].type(wanted.lanes.width * (1 + wanted.lanes.is_complex))]
                for size in reversed(shape[1:]):
                    strides.insert(0, builder.mul(size, strides[0]))
                data = builder.bitcast(array.data, wanted.lanes.vector.element.as_pointer())
                fields[i] = _view(builder, data, shape, strides)
        return context.make_tuple(builder, result, fields)

    return result(record), lower


@intrinsic
def atomic_add(typing_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to an int64 that threads share, and return what it was."""

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "monotonic")

    return types.int64(counters, types.intp, types.int64), lower
