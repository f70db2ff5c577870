"""The files of NumPy, and those of `scipy.sparse.save_npz`."""

import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchia.io.variables import (
    TEXT,
    Box,
    Entry,
    NamedEntries,
    Unreadable,
    Variable,
    as_numbers,
    number_type,
    read_entry,
    require_max_bytes,
)

_SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_v1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def npy_variables(path: Path, max_bytes: int) -> NamedEntries:
    with path.open("rb") as file:
        shape, stored = _header(file)

    def fetch(box: Box) -> np.ndarray:  # remap each time, so that read pages are freed
        return as_numbers(np.load(path, mmap_mode="r")[box])

    if (dtype := number_type(stored)) is not None:
        variable = Variable(shape, dtype, fetch)
        if variable.complex_bytes <= max_bytes:
            np.load(path, mmap_mode="r")  # fails now if the file is cut short
        yield path.stem, variable
    else:
        yield path.stem, Unreadable.of(stored)


def npz_variables(path: Path, max_bytes: int) -> NamedEntries:
    @functools.cache
    def whole(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def fetch(member: str, box: Box) -> np.ndarray:
        return as_numbers(whole(member)[box])

    def entry(name: str, member: str) -> NamedEntries:
        with archive.open(member) as file:
            shape, stored = _header(file)
        dtype, read = number_type(stored), functools.partial(fetch, member)
        yield name, Unreadable.of(stored) if dtype is None else Variable(shape, dtype, read)

    with zipfile.ZipFile(path) as archive:
        found: dict[str, Entry] = {}
        for member in archive.namelist():
            found.update(read_entry(member.removesuffix(".npy"), entry, member))
        size = sum(member.file_size for member in archive.infolist())
    data = found.get("data")
    is_sparse = found.get("format") == TEXT and found.keys() & _SPARSE_INDICES
    if is_sparse and isinstance(data, Variable):
        from scipy.sparse import load_npz

        require_max_bytes(str(path), size, max_bytes)
        shape, load = tuple(whole("shape.npy").tolist()), functools.partial(load_npz, path)
        found = {path.stem: Variable.of_sparse(shape, data.dtype, load, False)}
    yield from found.items()
