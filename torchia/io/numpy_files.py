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
    Named,
    Unread,
    Variable,
    as_numbers,
    isolated,
    number_type,
    require_within,
)

_SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def npy_variables(path: Path, max_bytes: int) -> Named:
    with path.open("rb") as file:
        shape, stored = _header(file)

    def fetch(box: Box) -> np.ndarray:  # mapped anew each time, so that no pages pile up
        return as_numbers(np.load(path, mmap_mode="r")[box])

    if (dtype := number_type(stored)) is not None:
        variable = Variable(shape, dtype, fetch)
        if variable.complex_bytes <= max_bytes:
            np.load(path, mmap_mode="r")  # fails now if the file is cut short
        yield path.stem, variable
    else:
        yield path.stem, Unread.of(stored)


def npz_variables(path: Path, max_bytes: int) -> Named:
    @functools.cache
    def whole(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def fetch(member: str, box: Box) -> np.ndarray:
        return as_numbers(whole(member)[box])

    def entry(name: str, member: str) -> Named:
        with archive.open(member) as file:
            shape, stored = _header(file)
        dtype, read = number_type(stored), functools.partial(fetch, member)
        yield name, Unread.of(stored) if dtype is None else Variable(shape, dtype, read)

    with zipfile.ZipFile(path) as archive:
        found: dict[str, Entry] = {}
        for member in archive.namelist():
            found.update(isolated(member.removesuffix(".npy"), entry, member))
        size = sum(member.file_size for member in archive.infolist())
    data = found.get("data")
    if (
        found.get("format") == TEXT
        and isinstance(data, Variable)
        and found.keys() & _SPARSE_INDICES
    ):
        from scipy.sparse import load_npz

        require_within(str(path), size, max_bytes)
        shape, load = tuple(whole("shape.npy").tolist()), functools.partial(load_npz, path)
        found = {path.stem: Variable.of_sparse(shape, data.dtype, load, False)}
    yield from found.items()
