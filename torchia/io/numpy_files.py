"""The files of NumPy, and those of `scipy.sparse.save_npz`."""

import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchia.io.variables import TEXT, Entry, NamedEntries, Variable, read_entry, require_max_bytes

_SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_v1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def npy_variables(path: Path, max_bytes: int) -> NamedEntries:
    load = functools.partial(np.load, path, mmap_mode="r")  # a new map per read frees the pages
    with path.open("rb") as file:
        variable = Variable.of_stored(*_header(file), load, from_matlab=False)
    if isinstance(variable, Variable) and variable.complex_bytes <= max_bytes:
        load()  # fails now if the file is cut short
    yield path.stem, variable


def npz_variables(path: Path, max_bytes: int) -> NamedEntries:
    @functools.cache
    def whole(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def entry(name: str, member: str) -> NamedEntries:
        with archive.open(member) as file:
            shape, stored = _header(file)
        yield name, Variable.of_stored(shape, stored, lambda: whole(member), from_matlab=False)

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
        found = {path.stem: Variable.of_sparse(shape, data.dtype, load, from_matlab=False)}
    yield from found.items()
