"""The files of NumPy and PyTorch."""

import functools
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy

from torchia.io.variables import (
    Box,
    Named,
    RefusedError,
    Variable,
    as_numbers,
    cell_contents,
    number_type,
    require_within,
)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def npy_variables(path: Path, max_bytes: int) -> Named:
    with path.open("rb") as file:
        shape, stored = _header(file)
    if stored.hasobject:
        raise RefusedError(f"{path} holds pickled objects, which are never opened")

    def fetch(box: Box) -> np.ndarray:  # mapped anew each time, so that no pages pile up
        return as_numbers(np.load(path, mmap_mode="r")[box])

    if (dtype := number_type(stored)) is not None:
        variable = Variable(shape, dtype, fetch)
        if variable.complex_bytes <= max_bytes:
            np.load(path, mmap_mode="r")  # fails now if the file is cut short
        yield path.stem, variable


def npz_variables(path: Path, max_bytes: int) -> Named:
    @functools.cache
    def whole(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def fetch(member: str, box: Box) -> np.ndarray:
        return as_numbers(whole(member)[box])

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, stored = _header(file)
            if (dtype := number_type(stored)) is not None:
                variable = Variable(shape, dtype, functools.partial(fetch, member))
                yield member.removesuffix(".npy"), variable


def torch_variables(path: Path, max_bytes: int) -> Named:
    with zipfile.ZipFile(path) as archive:
        require_within(str(path), sum(entry.file_size for entry in archive.infolist()), max_bytes)
    try:  # this reader builds tensors and plain containers, and nothing else
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise RefusedError(f"{path} holds pickled objects, which are never opened") from None
    return _within("" if isinstance(content, Mapping) else path.stem, content)


def _within(name: str, value: Any) -> Named:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _within(f"{name}.{key}" if name else str(key), item)
    elif isinstance(value, list | tuple):
        is_table = all(isinstance(row, list | tuple) and len(row) == len(value[0]) for row in value)
        entries = np.empty(
            (len(value), len(value[0])) if value and is_table else len(value), object
        )
        for index in np.ndindex(entries.shape):
            entries[index] = functools.reduce(lambda items, i: items[i], index, value)
        yield from cell_contents(name, entries, _within)
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        wide = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(
            value.dtype, value.dtype
        )
        dtype = torch.empty(0, dtype=wide).numpy().dtype
        yield (
            name,
            Variable(
                tuple(value.shape),
                dtype,
                lambda box: as_numbers(value[box].to(wide).numpy(force=True)),
            ),
        )
