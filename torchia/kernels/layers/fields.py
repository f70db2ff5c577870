"""How an operator describes its arrays: each field of its records has a `Field` as its default."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple


class Field(NamedTuple):
    """One array, of one item of the batch.

    Attributes:
        kind: `complex` or `float`; or in the scratch `int`, which holds each user's transmitter.
        axes: such as `"K r K*d"`. The inputs say what size each letter stands for.
        absent: the value of an input that is `None`.
        is_definite: the input is a covariance.
        is_zero: the input is zero, and only carries a gradient.
        is_shared: the input has no batch axes. `backward` adds to its gradient.
        is_double: the output is in double precision, whatever that of the call.
        is_constant: the output has no gradient.
        is_kept: the output only spares the backward pass a search, and comes back to it in `y`.
    """

    kind: type
    axes: str = ""
    absent: float = 0.0
    is_definite: bool = False
    is_zero: bool = False
    is_shared: bool = False
    is_double: bool = False
    is_constant: bool = False
    is_kept: bool = False

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(
            math.prod(int(name) if name.isdigit() else sizes[name] for name in axis.split("*"))
            for axis in self.axes.split()
        )


def field(kind: type, axes: str = "", **traits: Any) -> Any:
    """A single number has no `axes`, and in a kernel it is entry `[0]`."""
    return Field(kind, axes, **traits)


def fields_of(record: Any) -> list[Field]:
    return list(record._field_defaults.values())


class Call(NamedTuple):
    """What is the same for the whole batch."""

    is_backward: bool
    flag: bool  # the operator's own option
    has: Any  # `Inputs` of flags: which are not `None`
    needs: Any  # and which need a gradient
    dynamic_range: float  # these are `torchia.linalg.precision`'s, for the user's precision
    dependence: float
    tie: float
    epsilon: float
