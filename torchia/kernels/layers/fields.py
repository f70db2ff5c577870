"""How a fused layer declares its arrays: each field of its records has a `Field` as default."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torchia.kernels.simd.numbers import kernel_function


class Field(NamedTuple):
    """One array, of one item of the batch.

    Attributes:
        kind: `complex` or `float`; or in the scratch `int`, for three tables. `serving` has each
            user's transmitter, `members` the users transmitter by transmitter, and `ends` where
            each transmitter's end among those.
        axes: the shape, such as `"K r K*d"`, with sizes taken from the inputs. There are `K` users,
            `L` transmitters, `r` receive antennas, `t` transmit antennas and `d` streams.
        absent: the value of an input that is `None`.
        is_definite: the input is a covariance.
        is_zero: the input is zero, and only carries a gradient.
        is_shared: the input has no batch axes. `backward` adds to its gradient.
        is_double: the output is in double precision, whatever that of the call.
        is_constant: the output has no gradient.
        is_saved: the output is only saved for the backward pass, to spare it an iterative search.
    """

    kind: type
    axes: str = ""
    absent: float = 0.0
    is_definite: bool = False
    is_zero: bool = False
    is_shared: bool = False
    is_double: bool = False
    is_constant: bool = False
    is_saved: bool = False

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(
            math.prod(int(name) if name.isdigit() else sizes[name] for name in axis.split("*"))
            for axis in self.axes.split()
        )


def field(kind: type, axes: str = "", **options: Any) -> Any:
    """Declare an array. A scalar has no `axes`, and a kernel reads it as entry `[0]`."""
    return Field(kind, axes, **options)


def fields_of(record: Any) -> list[Field]:
    return list(record._field_defaults.values())


class Call(NamedTuple):
    """What is the same for the whole batch."""

    is_backward: bool
    option: bool  # the layer's own switch: the `option` of `fusion.fused`
    has: Any  # `Inputs` of booleans: which are not `None`
    needs: Any  # for each input, whether it needs a gradient
    dynamic_range: float  # this and the rest: see `linalg.precision`; for the caller's dtype
    dependence: float
    tie: float
    epsilon: float


def backward_of(operator: Any) -> Any:
    """Its backward pass, or if it has none, a function that is never called."""
    return getattr(operator, "backward", _no_backward)


@kernel_function
def _no_backward(x: Any, y: Any, work: Any, call: Call, dx: Any, dy: Any) -> None:
    pass
