"""A fused layer at one size: the shapes of its arrays, and the settings of its calls."""

import itertools
import math
from collections.abc import Mapping, Sequence
from importlib import import_module

import torch

from torchia.kernels.layers.fields import Call, Field, fields_of
from torchia.linalg.precision import DEPENDENCE, DYNAMIC_RANGE, TIE

# Of one item. A thread holds each in all of its lanes, which at this limit takes about a gigabyte.
_MOST_ENTRIES = 2**23
# An input's shape, dtype, device and strides, and whether it is a lazy conjugate or negation.
Signature = tuple[torch.Size, torch.dtype, torch.device, tuple[int, ...], bool] | None


class Layout:
    """The shapes and dtypes of all arrays of one item of the batch.

    `shapes` are those of the inputs, without batch axes, and `sizes` gives the axes that they leave
    open. Outputs have the precision of `dtype`; tolerances suit the caller's precision, `given`.
    """

    def __init__(
        self,
        name: str,
        shapes: Sequence[tuple[int, ...] | None],
        sizes: Mapping[str, int],
        dtype: torch.dtype,
        given: torch.dtype,
        option: bool,
        serving: tuple[int, ...],
    ) -> None:
        self.name, self.module = name, import_module(f"torchia.kernels.layers.{name}")
        self.inputs, self.outputs = fields_of(self.module.Inputs), fields_of(self.module.Outputs)
        self.sizes, self.given, self.option, self.serving = dict(sizes), given, option, serving
        self.dtype = dtype
        present = [
            (x, shape) for x, shape in zip(self.inputs, shapes, strict=True) if shape is not None
        ]
        for field, shape in present:
            for letter, size in zip(field.axes.split(), shape, strict=True):
                self.sizes.setdefault(letter, size)
        self.scratch = fields_of(self.module.Scratch)
        arrays = [*self.inputs, *self.outputs, *self.scratch]
        self.entries = sum(math.prod(self.shape(field)) for field in arrays)
        self.is_in_range = (
            all(self.shape(field) == shape for field, shape in present)
            and len(serving) in (0, self.sizes.get("K"))
            and min(self.sizes.values()) > 0
            and self.entries <= _MOST_ENTRIES
        )
        self.results = [(self.shape(field), self._dtype(field)) for field in self.outputs]
        self.returned = sum(not field.is_saved for field in self.outputs)
        self.constants = [i for i, field in enumerate(self.outputs) if field.is_constant]
        self.shared = [i for i, field in enumerate(self.inputs) if field.is_shared]
        self.may_be_single = given == torch.complex64 and hasattr(self.module, "HAS_SINGLE_FORM")
        self.has = self.module.Inputs(*(shape is not None for shape in shapes))

    @property
    def tables(self) -> list[list[int]]:
        """The content of the scratch's `int` fields, which their names decide; see `Field`."""
        serving = list(self.serving or range(self.sizes.get("K", 0)))
        known = {
            "serving": serving,
            "members": sorted(range(len(serving)), key=serving.__getitem__),
            "ends": [*itertools.accumulate(map(serving.count, range(self.sizes.get("L", 0))))],
        }
        return [known[name] for name in self.module.Scratch._fields if name in known]

    def shape(self, field: Field) -> tuple[int, ...]:
        return field.shape(self.sizes)

    def _dtype(self, field: Field) -> torch.dtype:
        dtype = torch.complex128 if field.is_double else self.dtype
        return dtype if field.kind is complex else dtype.to_real()

    def call(self, needs: tuple[bool, ...] | None = None) -> Call:
        """The `Call` of the forward pass, or of a backward pass that `needs` those gradients."""
        wanted, given = self.module.Inputs(*needs or self.has), self.given
        limits = DYNAMIC_RANGE[given], DEPENDENCE[given], TIE[given], torch.finfo(given).eps
        return Call(needs is not None, self.option, self.has, wanted, *limits)
