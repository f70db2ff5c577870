"""Describe a file's variables by shape and type, so that their data are read only when needed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_MAX_VISITS = 16  # per container; links to links could otherwise multiply the listing endlessly
MAX_BYTES = 16 * 2**30
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))
Box = tuple[slice, ...]  # one slice per axis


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
    def of(cls, array: np.ndarray, from_matlab: bool = False) -> "Variable | Unreadable":
        return cls.of_stored(array.shape, array.dtype, lambda: array, from_matlab)

    @classmethod
    def of_stored(
        cls, shape: tuple[int, ...], stored: np.dtype, load: Callable[[], Any], from_matlab: bool
    ) -> "Variable | Unreadable":
        """Wrap the array of type `stored` that `load` returns. It is loaded only when read."""
        if (dtype := number_type(stored)) is None:
            return Unreadable.of(stored)
        return cls(shape, dtype, lambda box: as_numbers(load()[box]), from_matlab)

    @classmethod
    def of_sparse(
        cls, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any], from_matlab: bool
    ) -> "Variable":
        """Wrap the SciPy sparse matrix that `load` returns. It becomes dense only when read."""

        def fetch(box: Box) -> np.ndarray:
            matrix = load()
            if hasattr(matrix, "check_format"):  # SciPy does not check indices by itself
                matrix.check_format(full_check=True)
            return as_numbers(matrix.tocsc()[box].toarray()).astype(dtype, copy=False)

        return cls(shape, dtype, fetch, from_matlab)

    @property
    def complex_bytes(self) -> int:
        """Its size in memory after conversion to complex64 or complex128."""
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
class Unreadable:
    """Any other entry. `may_hide_channels` is false for harmless ones, such as text."""

    what: str
    may_hide_channels: bool = True

    @classmethod
    def of(cls, dtype: np.dtype) -> "Unreadable":
        if dtype.names:
            return cls(f"records of {', '.join(dtype.names)}; save the field as an array")
        if dtype.hasobject:
            return cls(f"pickled objects, which are never opened; {PICKLE_ADVICE}")
        return TEXT if dtype.kind in "SU" else cls(f"values of type {dtype}")

    def __str__(self) -> str:
        return f"({self.what})"


TEXT = Unreadable("text", may_hide_channels=False)
PICKLE_ADVICE = "if you trust the file, load it in Python and save the array with numpy.save"
Entry = Variable | Cell | Unreadable
NamedEntries = Iterator[tuple[str, Entry]]


class CycleGuard:
    """Stop a walk through a file from following links in a cycle, or to one place too often."""

    def __init__(self) -> None:
        self._names: dict[Any, list[str]] = defaultdict(list)

    def visit(self, key: Any, name: str) -> Unreadable | None:
        """Record a visit to the container `key`. Return a placeholder if it must be skipped."""
        names = self._names[key]
        is_inside = any(not x or name.startswith((f"{x}/", f"{x}.", f"{x}{{")) for x in names)
        if is_inside or len(names) == _MAX_VISITS:
            return Unreadable(f"a link to {names[0] or 'the whole file'}", may_hide_channels=False)
        names.append(name)
        return None


def matlab_object(kind: str) -> Unreadable:
    return Unreadable(
        f"a MATLAB {kind}, which only MATLAB reads; save any numbers in it as an array"
    )


def read_entry(name: str, read: Callable[..., NamedEntries], *arguments: Any) -> NamedEntries:
    """Yield from `read(name, *arguments)`. An error marks only this entry as unreadable."""
    try:
        yield from read(name, *arguments)
    except RefusedError as error:
        yield name, Unreadable(str(error))
    except Exception as error:  # each library has errors of its own
        yield name, Unreadable(f"unreadable: {str(error).strip()[:200] or type(error).__name__}")


def cell_entries(
    name: str, entries: np.ndarray, visit: Callable[[str, Any], NamedEntries]
) -> NamedEntries:
    """Yield a 2-D cell of numeric arrays as one `Cell`, then each entry as `name{i,j}`."""
    is_vector = entries.size == max(entries.shape, default=1)
    found: dict[str, Entry] = {}
    names = np.empty(entries.shape, object)
    for place, index in enumerate(np.ndindex(entries.shape), 1):
        names[index] = f"{name}{{{place if is_vector else ','.join(str(i + 1) for i in index)}}}"
        found.update(read_entry(str(names[index]), visit, entries[index]))
    if entries.ndim == 2 and entries.size:
        rows: Any = [[found.get(entry) for entry in row] for row in names]
        if all(isinstance(entry, Variable) for row in rows for entry in row):
            yield name, Cell(rows)
    yield from found.items()


def number_type(dtype: np.dtype) -> np.dtype | None:
    """The type that `as_numbers` gives, or `None` if `dtype` is not of numbers."""
    if _part_fields(dtype):
        return complex_type(dtype[0], dtype[1])
    if dtype.char in "gG":
        return np.dtype(np.float64 if dtype.char == "g" else np.complex128)
    return dtype.newbyteorder("=") if dtype.kind in "biufc" else None


def complex_type(real: np.dtype, imaginary: np.dtype) -> np.dtype:
    is_single = real.char in "ef" and imaginary.char in "ef"  # float16 or float32
    return np.dtype(np.complex64 if is_single else np.complex128)


def _part_fields(dtype: np.dtype) -> list[str]:
    """The names of a record's real and imaginary fields, or `[]` if it is no such pair."""
    fields = {name.lower(): name for name in dtype.names or ()}
    if len(dtype.names or ()) != 2 or not all(dtype[i].kind in "iuf" for i in (0, 1)):
        return []
    return next(([fields[n] for n in pair] for pair in PART_NAMES if {*pair} == {*fields}), [])


def as_numbers(array: Any) -> np.ndarray:
    """A copy in native byte order, with records of a real and an imaginary part made complex."""
    array = np.asarray(array)
    numbers = np.empty(array.shape, number_type(array.dtype))
    if array.dtype.names:
        numbers.real, numbers.imag = (array[name] for name in _part_fields(array.dtype))
    else:
        numbers[...] = array
    return numbers


def require_format_version(path: object, version: Any, newest: int) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {version}, and this torchia reads up to {newest}; "
            "upgrade torchia"
        )


def require_max_bytes(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise RefusedError(
            f"{what} declares {size:,} bytes of data, and max_bytes is {max_bytes:,}; "
            "raise that (--max-bytes) if it is as intended"
        )


class RefusedError(ValueError):
    """The file may be valid, but is too large or unsafe to read."""
