"""`Lanes` as a type of Numba's, and the means to define operations on it in LLVM."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

INT32 = ir.IntType(32)


class Lanes(types.Type):
    """One `scalar` per lane, real or complex; or a mask that came from comparing such numbers."""

    def __init__(self, scalar: Any, width: int, is_mask: bool = False) -> None:
        self.scalar, self.width, self.is_mask = scalar, width, is_mask
        self.is_complex = isinstance(scalar, types.Complex)
        super().__init__(f"Lanes({scalar}, {width}, {is_mask})")

    @property
    def real(self) -> "Lanes":
        return Lanes(getattr(self.scalar, "underlying_float", self.scalar), self.width)

    @property
    def mask(self) -> "Lanes":
        return Lanes(self.real.scalar, self.width, True)

    @property
    def element(self) -> ir.Type:
        floats = ir.FloatType() if self.real.scalar == types.float32 else ir.DoubleType()
        return ir.IntType(1) if self.is_mask else floats

    @property
    def vector(self) -> ir.Type:
        return ir.VectorType(self.element, self.width) if self.width > 1 else self.element

    def unify(self, context: Any, other: Any) -> "Lanes | None":
        """Let a variable start as a plain number, as in `total = 0.0`.

        Until type inference has found the lanes, functions on lanes must accept plain numbers too.
        """
        return common_type(self, other)


def common_type(*operands: Any) -> Lanes | None:
    """The lanes that can hold all operands, if they are lanes or plain real numbers."""
    lanes = [operand for operand in operands if isinstance(operand, Lanes)]
    allowed = Lanes | types.Float | types.Integer | types.Boolean
    if not lanes or not all(isinstance(operand, allowed) for operand in operands):
        return None
    return max(lanes, key=lambda operand: operand.is_complex)


@register_model(Lanes)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(lanes.vector, 1 + lanes.is_complex))


def parts_of(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> list[Any]:
    """The real and, if any, imaginary vector of `value`. A plain number goes to every lane."""
    if isinstance(given, Lanes):
        return cgutils.unpack_tuple(builder, value)
    scalar = context.cast(
        builder, value, given, types.boolean if lanes.is_mask else lanes.real.scalar
    )
    if lanes.width == 1:
        return [scalar]
    first = builder.insert_element(lanes.vector(ir.Undefined), scalar, INT32(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(INT32, lanes.width)(None))]


def widened(parts: list[Any], count: int) -> list[Any]:
    return parts + [parts[0].type(None)] * (count - len(parts))


@lower_cast(types.Boolean, Lanes)
@lower_cast(types.Number, Lanes)
@lower_cast(Lanes, Lanes)
def _cast(context: Any, builder: Any, given: Any, lanes: Lanes, value: Any) -> Any:
    parts = parts_of(context, builder, value, given, lanes)
    return cgutils.pack_array(builder, widened(parts, 1 + lanes.is_complex))


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    vector = arguments[0].type
    element = {"float": "f32", "double": "f64", "i1": "i1"}[str(getattr(vector, "element", vector))]
    count = f"v{vector.count}" if isinstance(vector, ir.VectorType) else ""
    declared = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.{count}{element}"
    function = cgutils.get_or_insert_function(builder.module, declared, full_name)
    return builder.call(function, arguments)


def declare(function: Any, result_of: Callable[..., Any]) -> None:
    """Tell Numba that `function` returns `result_of(*argument types)`, unless that is `None`."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            arguments = [types.unliteral(argument) for argument in arguments]
            result = result_of(*arguments)
            return None if result is None else signature(result, *arguments)


def lanewise(*functions: Any, result: str | None = None) -> Callable[[Any], Any]:
    """Define `functions` on lanes by `emit(builder, *parts of each operand) -> parts`.

    `result` names the property of `Lanes` that gives the result's type, if not the operands' own.
    """

    def register(emit: Any) -> Any:
        arity = emit.__code__.co_argcount - 1

        def result_of(function: Any, *operands: Any) -> Any:
            lanes = common_type(*operands)
            if lanes is None and function.__module__ != "_operator":
                return types.float64  # for now: see `Lanes.unify`
            return getattr(lanes, result) if lanes and result else lanes

        def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
            lanes = common_type(*called.args)
            assert lanes is not None
            pairs = zip(values, called.args, strict=True)
            operands = [parts_of(context, builder, value, given, lanes) for value, given in pairs]
            return cgutils.pack_array(builder, emit(builder, *operands))

        for function in functions:
            declare(function, functools.partial(result_of, function))
            for pattern in np.ndindex(*[3] * arity):
                if 0 in pattern:
                    kinds = [(Lanes, types.Number, types.Boolean)[kind] for kind in pattern]
                    lower_builtin(function, *kinds)(lower)
        return emit

    return register


def defines(function: Any, result_of: Callable[..., Any]) -> Any:
    """Compile `function` by the decorated lowering, with the result type `result_of(*types)`."""
    declare(function, result_of)
    return lower_builtin(function, *[types.Any] * function.__code__.co_argcount)
