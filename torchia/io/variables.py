"""What a file holds, described before any of it is read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

MAX_BYTES = 16 * 2**30
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """A numeric array. `fetch(box)` reads a slice of each axis.

    `from_matlab` says that trailing axes of size 1 may have been dropped.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], np.ndarray]
    from_matlab: bool = False

    @classmethod
    def of(cls, array: Any, from_matlab: bool = False) -> "Variable | None":
        """For anything that slices like an array, if it holds numbers."""
        dtype = number_type(array.dtype)
        if dtype is None:
            return None
        return cls(tuple(array.shape), dtype, lambda box: as_numbers(array[box]), from_matlab)

    @property
    def complex_bytes(self) -> int:
        """Its size once it has become complex channels."""
        return math.prod(self.shape) * (8 if self.dtype.char in "efF" else 16)

    def read(self) -> np.ndarray:
        return self.fetch((slice(None),) * len(self.shape))

    def __str__(self) -> str:
        return f"{list(self.shape)} {self.dtype.name}"


@dataclass(frozen=True)
class Cell:
    """A MATLAB cell array, or a list of lists, whose entries are all numeric."""

    rows: list[list[Variable]]

    @property
    def complex_bytes(self) -> int:
        return sum(entry.complex_bytes for row in self.rows for entry in row)

    def __str__(self) -> str:
        return f"{len(self.rows)}x{len(self.rows[0])} cell"


Named = Iterator[tuple[str, Variable | Cell]]


def cell_contents(name: str, entries: np.ndarray, visit: Callable[[str, Any], Named]) -> Named:
    """The cell as a whole if it could list links, and each entry under its MATLAB name."""
    is_vector = entries.size == max(entries.shape, default=1)
    found: dict[str, Variable | Cell] = {}
    names = np.empty(entries.shape, object)
    for place, index in enumerate(np.ndindex(entries.shape), 1):
        names[index] = f"{name}{{{place if is_vector else ','.join(str(i + 1) for i in index)}}}"
        found.update(visit(str(names[index]), entries[index]))
    if entries.ndim == 2 and entries.size:
        rows: Any = [[found.get(entry) for entry in row] for row in names]
        if all(isinstance(entry, Variable) for row in rows for entry in row):
            yield name, Cell(rows)
    yield from found.items()


def number_type(dtype: np.dtype) -> np.dtype | None:
    """The type that `as_numbers` gives, or `None` if `dtype` is not of numbers."""
    if dtype.names in _COMPLEX_FIELDS and dtype[0].kind in "iuf":
        return np.dtype(np.complex64 if dtype[0].char in "ef" else np.complex128)
    if dtype.char in "gG":
        return np.dtype(np.float64 if dtype.char == "g" else np.complex128)
    return dtype.newbyteorder("=") if dtype.kind in "biufc" else None


def as_numbers(array: Any) -> np.ndarray:
    """A copy in native byte order, with records of a real and an imaginary part made complex."""
    array = np.asarray(array)
    numbers = np.empty(array.shape, number_type(array.dtype))
    if array.dtype.names:
        numbers.real, numbers.imag = (array[name] for name in array.dtype.names)
    else:
        numbers[...] = array
    return numbers


def require_within(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise RefusedError(
            f"{what} declares {size:,} bytes of data, and max_bytes is {max_bytes:,}; "
            "raise that (--max-bytes) if it is as intended"
        )


class RefusedError(ValueError):
    """The file may be sound, but it is not to be read."""
