"""HDF5 files: plain ones, MATLAB's version 7.3, and those of Octave's `save -hdf5`."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchia.io.variables import (
    Box,
    Named,
    Variable,
    as_numbers,
    cell_contents,
    number_type,
    require_within,
)


def hdf5_variables(path: Path, max_bytes: int) -> Named:
    def dataset(name: str, node: Any, from_matlab: bool) -> Named:
        dtype, address = number_type(node.dtype), node.name
        # Data that lives in other files is not this file's to offer.
        if dtype is None or node.shape is None or node.external or node.is_virtual:
            return
        order = -1 if from_matlab else 1  # MATLAB and Octave store the axes in reverse

        def fetch(box: Box) -> np.ndarray:
            with h5py.File(path, "r") as file:
                values = as_numbers(file[address][box[::order]])
            return values.T if from_matlab else values

        yield name, Variable(node.shape[::order], dtype, fetch, from_matlab)

    def octave(name: str, node: Any) -> Named:
        kind, value = node["type"][()].decode(), node["value"]
        if kind == "cell":
            shape = tuple(value["dims"][()][::-1])
            entries = np.empty(len(value) - 1, object)
            for key in value:
                if key != "dims":
                    entries[int(key[1:])] = value[key]
            yield from cell_contents(name, entries.reshape(shape, order="F"), visit)
        elif isinstance(value, h5py.Group):
            yield from members(f"{name}.", value)
        elif (
            "string" not in kind
            and "range" not in kind
            and "OCTAVE_EMPTY_MATRIX" not in value.attrs
        ):
            yield from dataset(name, value, True)

    def members(prefix: str, group: Any) -> Named:
        for key in group:
            is_here = isinstance(group.get(key, getlink=True), h5py.HardLink)
            if is_here and not key.startswith("#"):
                yield from visit(prefix + key, group[key])

    def visit(name: str, node: Any) -> Named:
        node = root[node] if isinstance(node, h5py.Reference) else node
        matlab_class = node.attrs.get("MATLAB_class")
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            yield from octave(name, node)
        elif isinstance(node, h5py.Group):
            if "MATLAB_sparse" not in node.attrs:
                yield from members(name + ("/" if matlab_class is None else "."), node)
        elif not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty"):
            return
        elif h5py.check_ref_dtype(node.dtype):
            require_within(f"{name} in {path}", 512 * math.prod(node.shape), max_bytes)
            yield from cell_contents(name, node[()].T, visit)
        elif matlab_class != b"char" and "MATLAB_object_decode" not in node.attrs:
            yield from dataset(name, node, matlab_class is not None)

    with h5py.File(path, "r") as root:
        yield from members("", root)
