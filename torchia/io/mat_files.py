"""MATLAB's files up to version 7. Version 7.3 is HDF5.

SciPy gets one variable at a time, since a single unreadable one would make it fail on the file.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, matfile_version
from scipy.sparse import issparse

from torchia.io.variables import (
    TEXT,
    Box,
    NamedEntries,
    Unreadable,
    Variable,
    as_numbers,
    cell_entries,
    complex_type,
    matlab_object,
    read_entry,
    require_max_bytes,
)

_HEADER_BYTES = 128
_INT32, _COMPRESSED = 5, 15  # the format's data types
_CELL, _STRUCT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 4, 5, 16, 17  # its array classes
_NUMERIC_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_LOGICAL, _COMPLEX = 0x200, 0x800  # its array flags


class _Declaration(NamedTuple):
    """A variable's header. `kind` is its array class, and `size` its uncompressed bytes."""

    name: str
    kind: int
    flags: int
    shape: tuple[int, ...]
    size: int
    class_name: str = ""

    @property
    def dtype(self) -> np.dtype:
        real = np.dtype(bool if self.flags & _LOGICAL else _NUMERIC_CLASSES.get(self.kind, "f8"))
        return complex_type(real, real) if self.flags & _COMPLEX else real


def mat_variables(path: Path, max_bytes: int) -> NamedEntries:
    if matfile_version(path)[0] == 0:  # version 4: uncompressed, and only matrices
        require_max_bytes(str(path), path.stat().st_size, max_bytes)
        for name, value in loadmat(path).items():
            yield from read_entry(name, _entries, value)
        return
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    order = "<" if header.endswith(b"IM") else ">"

    def element(start: int, length: int, limit: int) -> bytes:
        """Up to `limit` bytes of the variable at offset `start`, decompressed."""
        with path.open("rb") as file:
            file.seek(start)
            content = file.read(min(length, 2 * limit + 4096))
        if struct.unpack_from(f"{order}I", content) == (_COMPRESSED,):
            return zlib.decompressobj().decompress(memoryview(content)[8:], limit)
        return content

    def variable(_: str, start: int, length: int) -> NamedEntries:
        found = _declaration(element(start, length, 4096), order)
        name, size = found.name, found.size

        @functools.cache
        def whole() -> Any:
            require_max_bytes(f"{name} in {path}", size, max_bytes)
            content = io.BytesIO()
            content.writelines([header, element(start, length, size + 8)])
            content.seek(_HEADER_BYTES + 16)  # write back the class that `_declaration` corrected
            content.write(struct.pack(f"{order}I", found.flags & ~0xFF | found.kind))
            return loadmat(content)[name]

        def fetch(box: Box) -> np.ndarray:
            return as_numbers(whole()[box]).astype(found.dtype, copy=False)

        def contents(name: str) -> NamedEntries:  # a cell or struct must be read to be listed
            require_max_bytes(f"{name} in {path}", 8 * math.prod(found.shape), max_bytes)
            return _entries(name, whole())

        if not name:  # where MATLAB keeps the internal data of its objects
            return
        if found.kind in (_CELL, _STRUCT):
            yield from read_entry(name, contents)
        elif found.kind == _SPARSE:
            yield name, Variable.of_sparse(found.shape, found.dtype, whole, True)
        elif found.kind in _NUMERIC_CLASSES:
            yield name, Variable(found.shape, found.dtype, fetch, True)
        else:
            kind = "function" if found.kind == _FUNCTION else found.class_name or "object"
            yield name, TEXT if found.kind == _CHAR else matlab_object(kind)

    place = 0
    try:
        for place, (start, length) in enumerate(_extents(path, order), 1):
            yield from read_entry(f"variable {place}", variable, start, length)
    except (EOFError, struct.error):
        if not place:
            raise
        yield f"variable {place + 1}", Unreadable("cut short, with whatever came after it")


def _extents(path: Path, order: str) -> Iterator[tuple[int, int]]:
    """Where each variable starts, and its stored length."""
    start, end = _HEADER_BYTES, path.stat().st_size
    with path.open("rb") as file:
        while start < end:
            file.seek(start)
            length = 8 + struct.unpack(f"{order}II", file.read(8))[1]
            if start + length > end:
                raise EOFError("it ends inside a variable")
            yield start, length
            start += length


def _declaration(start: bytes, order: str) -> _Declaration:
    def parts() -> Iterator[tuple[int, bytes]]:
        at = 8
        while at + 8 <= len(start):
            kind, length = struct.unpack_from(f"{order}II", start, at)
            if kind >> 16:  # the small element format: up to 4 bytes of data inside the tag
                yield kind & 0xFFFF, start[at + 4 : at + 4 + (kind >> 16)]
                at += 8
            else:
                yield kind, start[at + 8 : at + 8 + length]
                at += 8 + math.ceil(length / 8) * 8  # data are padded to 8 bytes

    size = struct.unpack_from(f"{order}II", start)[1]
    (_, flag_bytes), (_, second), (_, third), *rest = parts()
    flags = struct.unpack_from(f"{order}I", flag_bytes)[0]
    kind = flags & 0xFF
    if kind == _OPAQUE:  # a name, "MCOS" and a class, without a shape
        return _Declaration(second.decode("latin1"), kind, flags, (), size, rest[0][1].decode())
    if flags & _LOGICAL and len(rest) > 1 and rest[0][0] == _INT32:
        kind = _SPARSE  # Octave declares a sparse logical as dense
    shape = struct.unpack(f"{order}{len(second) // 4}i", second)
    return _Declaration(third.decode("latin1"), kind, flags, shape, size)


def _entries(name: str, value: Any) -> NamedEntries:
    if issparse(value):
        yield name, Variable.of_sparse(value.shape, value.dtype, lambda: value, True)
    elif isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        yield name, matlab_object("function" if isinstance(value, MatlabFunction) else "object")
    elif value is None:
        yield name, Unreadable("an empty struct", may_hide_channels=False)
    elif value.dtype.names:
        for place, record in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({place})"
            for field in value.dtype.names:
                yield from read_entry(f"{prefix}.{field}", _entries, record[field])
    elif value.dtype == object:
        yield from cell_entries(name, value, _entries)
    else:
        yield name, Variable.of(value, from_matlab=True)
