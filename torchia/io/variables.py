"""What a file holds, described before any of it is read."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_MOST_NAMES = 16  # of one container
MAX_BYTES = 16 * 2**30
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """A numeric array. `fetch(box)` reads a slice of each axis.

    `from_matlab` says that trailing axes of size 1 may have been dropped. `sources` are other files
    that hold its data.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], np.ndarray]
    from_matlab: bool = False
    sources: tuple[Path, ...] = ()

    @classmethod
    def of(cls, array: np.ndarray, from_matlab: bool = False) -> "Variable | Unread":
        dtype = number_type(array.dtype)
        if dtype is None:
            return Unread.of(array.dtype)
        return cls(tuple(array.shape), dtype, lambda box: as_numbers(array[box]), from_matlab)

    @classmethod
    def of_sparse(
        cls, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any], from_matlab: bool
    ) -> "Variable":
        """For the SciPy matrix that `load` gives. It becomes dense only once it is read."""

        def fetch(box: Box) -> np.ndarray:
            matrix = load()
            if hasattr(matrix, "check_format"):  # SciPy would follow a wild index
                matrix.check_format(full_check=True)
            return as_numbers(matrix.tocsc()[box].toarray()).astype(dtype, copy=False)

        return cls(shape, dtype, fetch, from_matlab)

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


@dataclass(frozen=True)
class Unread:
    """Anything else. It `is_odd` if channels could be hidden in it, unlike in text or a number."""

    what: str
    is_odd: bool = True

    @classmethod
    def of(cls, dtype: np.dtype) -> "Unread":
        if dtype.names:
            return cls(f"records of {', '.join(dtype.names)}; save the field as an array")
        if dtype.hasobject:
            return cls(f"pickled objects, which are never opened; {PICKLE_CURE}")
        return TEXT if dtype.kind in "SU" else cls(f"values of type {dtype}")

    def __str__(self) -> str:
        return f"({self.what})"


TEXT = Unread("text", is_odd=False)
PICKLE_CURE = "if you trust the file, load it in Python and save the array with numpy.save"
Entry = Variable | Cell | Unread
Named = Iterator[tuple[str, Entry]]


class Visits:
    """The names under which each container was met. Links may lead back, or in again and again."""

    def __init__(self) -> None:
        self._names: dict[Any, list[str]] = defaultdict(list)

    def repeat(self, key: Any, name: str) -> Unread | None:
        """What to list in place of the container `key`, if it is not to be entered as `name`."""
        names = self._names[key]
        is_inside = any(not x or name.startswith((f"{x}/", f"{x}.", f"{x}{{")) for x in names)
        if is_inside or len(names) == _MOST_NAMES:
            return Unread(f"a link to {names[0] or 'the whole file'}", is_odd=False)
        names.append(name)
        return None


def matlab_object(kind: str) -> Unread:
    return Unread(f"a MATLAB {kind}, which only MATLAB reads; save any numbers in it as an array")


def isolated(name: str, read: Callable[..., Named], *arguments: Any) -> Named:
    """What `read(name, *arguments)` finds. A failure is that entry's alone, not the file's."""
    try:
        yield from read(name, *arguments)
    except RefusedError as error:
        yield name, Unread(str(error))
    except Exception as error:  # each library has errors of its own
        yield name, Unread(f"unreadable: {str(error).strip()[:200] or type(error).__name__}")


def cell_contents(name: str, entries: np.ndarray, visit: Callable[[str, Any], Named]) -> Named:
    """The cell as a whole if it could list links, and each entry under its MATLAB name."""
    is_vector = entries.size == max(entries.shape, default=1)
    found: dict[str, Entry] = {}
    names = np.empty(entries.shape, object)
    for place, index in enumerate(np.ndindex(entries.shape), 1):
        names[index] = f"{name}{{{place if is_vector else ','.join(str(i + 1) for i in index)}}}"
        found.update(isolated(str(names[index]), visit, entries[index]))
    if entries.ndim == 2 and entries.size:
        rows: Any = [[found.get(entry) for entry in row] for row in names]
        if all(isinstance(entry, Variable) for row in rows for entry in row):
            yield name, Cell(rows)
    yield from found.items()


def number_type(dtype: np.dtype) -> np.dtype | None:
    """The type that `as_numbers` gives, or `None` if `dtype` is not of numbers."""
    if _parts(dtype):
        is_single = dtype[0].char in "ef" and dtype[1].char in "ef"
        return np.dtype(np.complex64 if is_single else np.complex128)
    if dtype.char in "gG":
        return np.dtype(np.float64 if dtype.char == "g" else np.complex128)
    return dtype.newbyteorder("=") if dtype.kind in "biufc" else None


def _parts(dtype: np.dtype) -> list[str]:
    """The fields that are a real and an imaginary part, in that order, or none."""
    fields = {name.lower(): name for name in dtype.names or ()}
    if len(dtype.names or ()) != 2 or not all(dtype[i].kind in "iuf" for i in (0, 1)):
        return []
    return next(([fields[n] for n in pair] for pair in PART_NAMES if {*pair} == {*fields}), [])


def as_numbers(array: Any) -> np.ndarray:
    """A copy in native byte order, with records of a real and an imaginary part made complex."""
    array = np.asarray(array)
    numbers = np.empty(array.shape, number_type(array.dtype))
    if array.dtype.names:
        numbers.real, numbers.imag = (array[name] for name in _parts(array.dtype))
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
