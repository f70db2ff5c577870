"""MATLAB's files up to version 7. Version 7.3 is HDF5."""

import functools
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import matfile_version

from torchia.io.variables import Box, Named, Variable, as_numbers, cell_contents, require_within

_COMPRESSED, _COMPLEX = 15, 0x800
_REAL_TYPES = {"double": "float64", "single": "float32", "logical": "bool"}


def mat_variables(path: Path, max_bytes: int) -> Named:
    @functools.cache
    def whole(name: str, size: int) -> Any:
        require_within(f"{name} in {path}", size, max_bytes)
        return loadmat(path, variable_names=[name])[name]

    def fetch(name: str, size: int, dtype: np.dtype, box: Box) -> np.ndarray:
        return as_numbers(whole(name, size)[box]).astype(dtype, copy=False)

    listed = whosmat(path)
    if matfile_version(path)[0] == 0:  # version 4: uncompressed, and only numeric matrices
        require_within(str(path), path.stat().st_size, max_bytes)
        for name, _, _ in listed:
            yield from _within(name, whole(name, 0))
        return
    for (name, shape, kind), (size, is_complex) in zip(listed, _declarations(path), strict=True):
        if kind in ("cell", "struct"):  # their contents can be listed only by reading them
            yield from _within(name, whole(name, max(size, 8 * math.prod(shape))))
        elif not name.startswith("__") and (kind in _REAL_TYPES or "int" in kind):
            dtype = np.dtype(_REAL_TYPES.get(kind, kind))
            if is_complex:
                dtype = np.dtype(np.complex64 if kind == "single" else np.complex128)
            yield name, Variable(shape, dtype, functools.partial(fetch, name, size, dtype), True)


def _declarations(path: Path) -> Iterator[tuple[int, bool]]:
    """Each variable's unpacked size and whether it is complex, which `whosmat` does not tell."""
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, stored = struct.unpack(f"{order}II", tag)
            end = file.tell() + stored
            if end > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            start = file.read(min(stored, 4096))
            start = (
                zlib.decompressobj().decompress(start, 24) if kind == _COMPRESSED else tag + start
            )
            _, size, _, _, flags = struct.unpack(f"{order}5I", start[:20])
            yield size, bool(flags & _COMPLEX)
            file.seek(end)


def _within(name: str, value: Any) -> Named:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for place, record in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({place})"
            for field in value.dtype.names:
                yield from _within(f"{prefix}.{field}", record[field])
    elif value.dtype == object:
        yield from cell_contents(name, value, _within)
    elif variable := Variable.of(value, from_matlab=True):
        yield name, variable
