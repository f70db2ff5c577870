"""SIMD numbers for Numba. This folder holds all of the kernels' LLVM code.

A `Lanes` value is one real or complex number per SIMD lane, with the usual operators. A lane
usually holds one network of the batch. No operation mixes lanes, other than `any_lane` and
`lane_sum`, and none is reordered, so a network's result is bitwise independent of the others.

A CUDA thread has lanes of width 1. Each function also has a plain Python meaning on NumPy's
numbers, which is what the CUDA simulator runs.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import (
    lower_builtin,
    overload_attribute,
    overload_method,
    register_jitable,
)

from torchia.kernels.simd.lanes import (
    INT32,
    Lanes,
    call_llvm,
    common_type,
    defines,
    lanewise,
    parts_of,
    widened,
)

# For annotations in kernel source, where only Numba knows the real types.
Number = Any
Array = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Inlining is left to LLVM: Numba's own would take stores through a temporary view for dead code.
OPTIONS = {"error_model": "numpy", "forceinline": True, "_nrt": False, "no_cfunc_wrapper": True}


def register_bytes(features: str) -> int:
    """The width of a vector register, from LLVM's list of CPU features. SSE and NEON have 16."""
    present = features.split(",")
    return 64 if "+avx512f" in present else 32 if "+avx" in present else 16


TARGET = cpu_target.target_context.codegen().magic_tuple()  # platform, CPU name, features
VECTOR_BYTES = register_bytes(TARGET[2])


def lane_count(dtype: np.dtype) -> int:
    return VECTOR_BYTES // np.finfo(dtype).dtype.itemsize


def kernel_function(function: _Function) -> _Function:
    """Make `function` callable from kernels. It neither allocates nor raises."""
    return register_jitable(**OPTIONS)(function)


def kernel_routine(function: _Function) -> _Function:
    """A `kernel_function` that is too long to be copied into every caller."""
    return register_jitable(**OPTIONS | {"forceinline": False})(function)


def named(function: _Function, variant: str) -> _Function:
    """Give a closure a name of its own, or the linker may mix up those of two cached kernels."""
    function.__qualname__ += f".{variant}"
    return function


def fma(a: Number, b: Number, c: Number) -> Number:
    return a * b + c


def sqrt(a: Number) -> Number:
    return np.sqrt(a)


def abs2(a: Number) -> Number:
    return a.real * a.real + a.imag * a.imag


def exponent(a: Number) -> Number:
    """`floor(log2(a))`, for positive `a`."""
    return np.frexp(a)[1] - 1


def mantissa(a: Number) -> Number:
    """`a / 2**exponent(a)`."""
    return np.frexp(a)[0] * 2


def power_of_two(a: Number) -> Number:
    """`2**a`, for whole numbers within the range of exponents."""
    return np.exp2(a)


def where(mask: Number, a: Number, b: Number) -> Number:
    """`a` in the lanes of `mask`, and `b` in the others."""
    return np.take(np.where(mask, a, b), 0)


def any_lane(mask: Number) -> bool:
    """Whether `mask` holds in any lane: the way to skip work that no lane needs."""
    return bool(mask)


def epsilon(values: Number | Array) -> float:
    return float(np.finfo(values.dtype).eps)


def plain(value: Number) -> float:
    """A real number of a CUDA thread as an ordinary float."""
    return float(value)


def lane_sum(value: Number) -> float:
    """The sum over the lanes, for a kernel whose lanes all work on one network."""
    return float(value)


def _real(a: Number) -> Number:
    return a.real


def _imag(a: Number) -> Number:
    return a.imag


def _conjugate(a: Number) -> Number:
    return a.conjugate()


def negative(builder: Any, part: Any) -> Any:
    is_vector = isinstance(part.type, ir.VectorType)  # CUDA's older LLVM has no `fneg`
    return builder.fneg(part) if is_vector else builder.fsub(part.type(-0.0), part)


@lanewise(operator.neg)
def _negate(builder: Any, a: Any) -> Any:
    return [negative(builder, part) for part in a]


@lanewise(operator.add, operator.iadd)
def _add(builder: Any, a: Any, b: Any) -> Any:
    return [*map(builder.fadd, a, b), *a[len(b) :], *b[len(a) :]]


@lanewise(operator.sub, operator.isub)
def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return _add(builder, a, _negate(builder, b))


@lanewise(fma)
def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` in fused multiply-adds: four for complex numbers."""
    total = [*c, None][: max(len(a), len(b), len(c))]
    for i, j in np.ndindex(len(a), len(b)):
        left, part = negative(builder, a[i]) if i and j else a[i], i ^ j
        if total[part] is None:
            total[part] = builder.fmul(left, b[j])
        else:
            total[part] = call_llvm(builder, "fmuladd", left.type, left, b[j], total[part])
    return total


@lanewise(operator.mul, operator.imul)
def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return _multiply_add(builder, a, b, [None])


@lanewise(operator.truediv)
def _divide(builder: Any, a: Any, b: Any) -> Any:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


@lanewise(sqrt)
def _sqrt(builder: Any, a: Any) -> Any:
    (real,) = a
    return [call_llvm(builder, "sqrt", real.type, real)]


@lanewise(abs2, result="real")
def _abs2(builder: Any, a: Any) -> Any:
    total = [None]
    for part in a:
        total = _multiply_add(builder, [part], [part], total)
    return total


lanewise(_real, result="real")(lambda builder, a: a[:1])
lanewise(_imag, result="real")(lambda builder, a: widened(a, 2)[1:])
lanewise(_conjugate)(lambda builder, a: a[:1] + _negate(builder, a[1:]))
lanewise(operator.gt, result="mask")(lambda builder, a, b: [builder.fcmp_ordered(">", *a, *b)])
lanewise(operator.lt, result="mask")(lambda builder, a, b: [builder.fcmp_ordered("<", *a, *b)])
lanewise(operator.and_, operator.iand)(lambda builder, a, b: [builder.and_(*a, *b)])
lanewise(operator.or_, operator.ior)(lambda builder, a, b: [builder.or_(*a, *b)])
overload_attribute(Lanes, "real", jit_options=OPTIONS)(lambda z: lambda z: _real(z))
overload_attribute(Lanes, "imag", jit_options=OPTIONS)(lambda z: lambda z: _imag(z))
overload_method(Lanes, "conjugate", jit_options=OPTIONS)(lambda z: lambda z: _conjugate(z))


def _bit_fields(builder: Any, vector: Any) -> tuple[Any, Callable[[int], Any], int, int]:
    """A float vector as integers, a maker of such constants, the mantissa's bits, and the bias."""
    is_single = str(getattr(vector.type, "element", vector.type)) == "float"
    size, digits, bias = (32, 23, 127) if is_single else (64, 52, 1023)
    if not isinstance(vector.type, ir.VectorType):
        return builder.bitcast(vector, ir.IntType(size)), ir.IntType(size), digits, bias
    integers = ir.VectorType(ir.IntType(size), vector.type.count)
    return builder.bitcast(vector, integers), lambda n: integers([n] * integers.count), digits, bias


@lanewise(exponent)
def _exponent(builder: Any, a: Any) -> Any:
    bits, constant, digits, bias = _bit_fields(builder, *a)
    unbiased = builder.sub(builder.lshr(bits, constant(digits)), constant(bias))
    return [builder.sitofp(unbiased, a[0].type)]


@lanewise(mantissa)
def _mantissa(builder: Any, a: Any) -> Any:
    bits, constant, digits, bias = _bit_fields(builder, *a)
    fraction = builder.and_(bits, constant(2**digits - 1))
    return [builder.bitcast(builder.or_(fraction, constant(bias << digits)), a[0].type)]


@lanewise(power_of_two)
def _power_of_two(builder: Any, a: Any) -> Any:
    # After this sum the biased exponent is in the lowest bits.
    _, constant, digits, bias = _bit_fields(builder, *a)
    shift, kind = float(2**digits + bias), a[0].type
    shifted = builder.fadd(a[0], kind([shift] * kind.count if hasattr(kind, "count") else shift))
    return [builder.bitcast(builder.shl(_bit_fields(builder, shifted)[0], constant(digits)), kind)]


@lower_builtin(sqrt, types.Float)
def _plain_sqrt(context: Any, builder: Any, called: Any, values: Any) -> Any:
    wide = context.cast(builder, values[0], called.args[0], types.float64)
    return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [wide.type]), [wide])


@defines(where, lambda mask, a, b: common_type(a, b) or getattr(mask, "real", types.float64))
def _where(context: Any, builder: Any, called: Any, values: Any) -> Any:
    if not isinstance(called.return_type, Lanes):  # plain real numbers
        a, b = (context.cast(builder, values[i], called.args[i], types.float64) for i in (1, 2))
        return builder.select(values[0], a, b)
    lanes, (chosen,) = called.return_type, cgutils.unpack_tuple(builder, values[0])
    first, second = (
        widened(parts_of(context, builder, values[i], called.args[i], lanes), 1 + lanes.is_complex)
        for i in (1, 2)
    )
    parts = [builder.select(chosen, x, y) for x, y in zip(first, second, strict=True)]
    return cgutils.pack_array(builder, parts)


@defines(any_lane, lambda mask: types.boolean)
def _any_lane(context: Any, builder: Any, called: Any, values: Any) -> Any:
    if not isinstance(called.args[0], Lanes):
        return values[0]
    (mask,) = cgutils.unpack_tuple(builder, values[0])
    is_single = called.args[0].width == 1
    return mask if is_single else call_llvm(builder, "vector.reduce.or", ir.IntType(1), mask)


@defines(plain, lambda value: value.scalar if isinstance(value, Lanes) else None)
def _plain(context: Any, builder: Any, called: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 0)


@defines(lane_sum, lambda value: value.scalar if isinstance(value, Lanes) else types.float64)
def _lane_sum(context: Any, builder: Any, called: Any, values: Any) -> Any:
    vector = builder.extract_value(values[0], 0)
    parts = [builder.extract_element(vector, INT32(i)) for i in range(called.args[0].width)]
    return functools.reduce(builder.fadd, parts)


@defines(epsilon, lambda values: types.float64)
def _epsilon(context: Any, builder: Any, called: Any, values: Any) -> Any:
    lanes = getattr(called.args[0], "lanes", called.args[0])
    scalar = getattr(lanes, "scalar", lanes)  # a plain number for now: see `Lanes.unify`
    return context.get_constant(types.float64, float(np.finfo(str(scalar)).eps))
