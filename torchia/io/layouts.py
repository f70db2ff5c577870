"""Rearrange a file's axes, as an einops pattern names them, to `[*batch, rx, tx, Nr, Nt]`."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence

import einops
import numpy as np

from torchia.io.variables import Box, Variable, complex_type
from torchia.problem.arguments import whole_number

LINK_AXES = ("rx", "tx", "nr", "nt")
COMPLEX_AXIS = "complex"  # an axis of size 2: the real and the imaginary part
NATIVE = "... rx tx nr nt"
NAMED_LAYOUTS = {
    "sionna": "batch rx nr tx nt time freq",
    "sionna-rt": "rx nr tx nt time freq",
    "deepmimo": "rx nr nt freq",
    "quadriga": "nr nt freq snapshot",
    "block": "... (rx nr) (tx nt)",
}
_NAME = r"[A-Za-z](?:[A-Za-z0-9_]*[A-Za-z0-9])?|1"
_GROUP = rf"\(\s*(?:(?:{_NAME})\b\s*)+\)|(?:{_NAME})\b|\.\.\."


class Layout:
    """An einops pattern, fitted to one array's shape. A link axis that it omits has size 1.

    With an arrow, the right side is `[*batch] rx tx nr nt`, and may merge axes of any name.

    Attributes:
        groups: the names on each stored axis, without `...` or `1`.
        sizes: the size of each named axis.
        batch: the names that make up the batch, in order.
        links: the names on each of `rx tx nr nt`.
    """

    def __init__(
        self, layout: str, shape: Sequence[int], sizes: Mapping[str, int], from_matlab: bool
    ) -> None:
        groups, wanted = _parse(layout)
        for name, size in sizes.items():
            if name not in itertools.chain(*groups):
                raise ValueError(
                    f"a size was given for {name!r}, which is not in layout {layout!r}"
                )
            whole_number(f"the size of {name}", size, 1)
        problem = f"layout {layout!r} does not fit shape {list(shape)}"
        if ["..."] in groups:
            at, spare = groups.index(["..."]), len(shape) - len(groups) + 1
            groups[at : at + 1] = unnamed = [[f"ellipsis_{i}"] for i in range(spare)]
            at = wanted.index(["..."])
            wanted[at : at + 1] = unnamed
        self.stored_ndim, lengths = len(shape), list(shape)
        if from_matlab:  # MATLAB drops trailing axes of size 1, but always keeps two axes
            lengths += [1] * (len(groups) - len(shape))
            groups += [["1"]] * (len(groups) == 1 and lengths[1:] == [1])
        if len(groups) != len(lengths):
            raise ValueError(f"{problem}: it has {len(groups)} axes, and the array {len(shape)}")
        self.groups = [[name for name in group if name != "1"] for group in groups]
        self.sizes = dict(sizes) | (
            {COMPLEX_AXIS: 2} if COMPLEX_AXIS in itertools.chain(*groups) else {}
        )
        for length, group in zip(lengths, self.groups, strict=True):
            self._infer_sizes(length, group, problem)
        *self._batch_axes, rx, tx, nr, nt = ([n for n in axis if n != "1"] for axis in wanted)
        self.batch, self.links = list(itertools.chain(*self._batch_axes)), [rx, tx, nr, nt]

    def _infer_sizes(self, length: int, group: list[str], problem: str) -> None:
        unknown = [name for name in group if name not in self.sizes]
        if len(unknown) > 1:
            raise ValueError(
                f"{problem}: to split {length} into ({' '.join(group)}), "
                f"give the size of {' or '.join(unknown)}"
            )
        product = math.prod(self.sizes.get(name, 1) for name in group)
        if length % product or (not unknown and length != product):
            given = ", ".join(f"{n}={self.sizes[n]}" for n in group if n in self.sizes) or "size 1"
            raise ValueError(f"{problem}: an axis of {length} cannot have {given}")
        self.sizes |= dict.fromkeys(unknown, length // product)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._shape(self._batch_axes)

    @property
    def link_shape(self) -> tuple[int, ...]:
        return self._shape(self.links)

    def _shape(self, axes: list[list[str]]) -> tuple[int, ...]:
        return tuple(math.prod(self.sizes[name] for name in axis) for axis in axes)

    def box(self, spans: Mapping[str, slice]) -> tuple[slice, ...]:
        """The slice of each stored axis that covers `spans`. Merged axes are read in full."""
        box = [spans.get(g[0], slice(None)) if len(g) == 1 else slice(None) for g in self.groups]
        return tuple(box[: self.stored_ndim])

    def arrange(self, array: np.ndarray) -> np.ndarray:
        """Rearrange the array, or a `box` of it, to the axes in `batch` and then `rx tx nr nt`."""
        array = array.reshape((*array.shape, *[1] * (len(self.groups) - array.ndim)))
        axes = [
            [COMPLEX_AXIS] * (COMPLEX_AXIS in self.sizes),
            *([name] for name in self.batch),
            *self.links,
        ]
        stored, wanted = (
            " ".join(f"({' '.join(group)})" for group in side) for side in (self.groups, axes)
        )
        split = {
            name: self.sizes[name] for group in self.groups if len(group) > 1 for name in group
        }
        parts = einops.rearrange(array, f"{stored} -> {wanted}", **split)
        return parts[0] if len(parts) == 1 else _complex(*parts)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise ValueError("real and imaginary parts must be real numbers, got complex ones")
    values = real.astype(complex_type(real.dtype, imaginary.dtype))
    values.imag = imaginary
    return values


def complex_variable(real: Variable, imaginary: Variable) -> Variable:
    def fetch(box: Box) -> np.ndarray:
        return _complex(real.fetch(box), imaginary.fetch(box))

    dtype = _complex(np.empty(0, real.dtype), np.empty(0, imaginary.dtype)).dtype
    return Variable(real.shape, dtype, fetch, real.from_matlab, real.sources + imaginary.sources)


def is_clearly_native(shape: Sequence[int], from_matlab: bool) -> bool:
    """Whether a shape is clearly `[*batch, K, K, Nr, Nt]`. MATLAB users often put batches last."""
    if len(shape) < 4 or shape[-4] != shape[-3]:
        return False
    return not from_matlab or (len(shape) > 4 and shape[0] != shape[1] and shape[2] != shape[3])


def _parse(layout: str) -> tuple[list[list[str]], list[list[str]]]:
    """The names on each stored axis, and on each axis of `[*batch, rx, tx, Nr, Nt]`."""
    pattern = NAMED_LAYOUTS.get(layout, layout) if isinstance(layout, str) else ""
    left, arrow, right = pattern.replace("()", " 1 ").partition("->")
    stored = _groups(left, layout)
    names = [name for name in itertools.chain(*stored) if name not in ("1", COMPLEX_AXIS)]
    if arrow:
        wanted = _groups(right, layout)
        if len(wanted) < 4 or ["..."] in wanted[-4:]:
            raise ValueError(
                f"layout must end in four axes, for {' '.join(LINK_AXES)}, as in "
                f"'nt user cell tx -> (cell user) tx 1 nt'; got {layout!r}"
            )
        if unmatched := {*names} ^ {*itertools.chain(*wanted)} - {"1"}:
            raise ValueError(
                f"layout must have each name but {COMPLEX_AXIS!r} on both sides of its arrow, "
                f"but {layout!r} does not: see {min(unmatched)!r}"
            )
        return stored, wanted
    if not {*map(str.lower, names)} & {*LINK_AXES}:
        raise _malformed(layout)
    for name in names:
        if name not in LINK_AXES and name.lower() in LINK_AXES:
            raise ValueError(f"layout must spell {name!r} as {name.lower()!r}, got {layout!r}")
    batch = [[name] for name in names if name not in LINK_AXES]
    return stored, batch + [[name] * (name in names) for name in LINK_AXES]


def _groups(side: str, layout: str) -> list[list[str]]:
    """The names on each axis: `"rx (tx nt)"` gives `[["rx"], ["tx", "nt"]]`."""
    if not re.fullmatch(rf"\s*(?:(?:{_GROUP})\s*)+", side):
        raise _malformed(layout)
    groups = [group.strip("()").split() for group in re.findall(_GROUP, side)]
    names = [name for group in groups for name in group if name != "1"]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"layout must name each axis once, but {layout!r} repeats {name!r}")
    return groups


def _malformed(layout: str) -> ValueError:
    return ValueError(
        f"layout must be axis names with some of {', '.join(LINK_AXES)}, as in "
        f"'(rx nr) (tx nt)', or one of {', '.join(NAMED_LAYOUTS)}; got {layout!r}"
    )
