"""HDF5 files: plain ones, MATLAB's version 7.3, and those of Octave's `save -hdf5`."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from torchia.io.variables import (
    TEXT,
    Box,
    Named,
    RefusedError,
    Unread,
    Variable,
    Visits,
    as_numbers,
    cell_contents,
    isolated,
    matlab_object,
    number_type,
    require_within,
)

_EMPTY = Unread("empty", is_odd=False)


def hdf5_variables(path: Path, max_bytes: int) -> Named:
    with h5py.File(path, "r") as root:
        yield from _Walk(path, root, max_bytes).members("", root)


class _Walk:
    """A walk through an open file. What it yields opens the file anew to be read."""

    def __init__(self, path: Path, root: Any, max_bytes: int) -> None:
        self.path, self.root, self.max_bytes = path, root, max_bytes
        self.visits = Visits()
        self.visits.repeat(root["/"].id, "")

    def members(self, prefix: str, group: Any) -> Named:
        for key in group:
            if key not in ("#refs#", "#subsystem#"):  # MATLAB's own
                name = key if isinstance(key, str) else key.decode("latin1")
                yield from isolated(prefix + name, self._member, group, key)

    def _member(self, name: str, group: Any, key: str) -> Named:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield name, Unread(f"a link to {link.path} in {link.filename}; open that file")
        elif isinstance(link, h5py.SoftLink):
            yield name, Unread(f"a link to {link.path}", is_odd=False)
        else:
            yield from self._visit(name, group[key])

    def _visit(self, name: str, node: Any) -> Named:
        if isinstance(node, h5py.Reference):
            if not node:
                yield name, Unread("a null reference", is_odd=False)
                return
            node = self.root[node]
        is_group, matlab_class = isinstance(node, h5py.Group), node.attrs.get("MATLAB_class")
        is_cell = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
        if (is_group or is_cell) and (repeat := self.visits.repeat(node.id, name)):
            yield name, repeat
        elif "OCTAVE_NEW_FORMAT" in node.attrs:
            yield from self._octave(name, node["type"][()].decode(), node["value"])
        elif "MATLAB_object_decode" in node.attrs:
            yield name, matlab_object(np.bytes_(matlab_class or "object").decode())
        elif "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            yield name, self._sparse(node, shape, "ir", "jc")
        elif is_group:
            yield from self.members(name + ("/" if matlab_class is None else "."), node)
        elif not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty"):
            yield name, _EMPTY
        elif is_cell:
            require_within(f"{name} in {self.path}", 512 * math.prod(node.shape), self.max_bytes)
            yield from cell_contents(name, np.asarray(node[()], object).T, self._visit)
        else:
            is_text = matlab_class == b"char"
            yield name, TEXT if is_text else self._dataset(node, matlab_class is not None)

    def _octave(self, name: str, kind: str, value: Any) -> Named:
        if "string" in kind:
            yield name, TEXT
        elif "range" in kind or "OCTAVE_EMPTY_MATRIX" in value.attrs:
            yield name, Unread("a range", is_odd=False) if "range" in kind else _EMPTY
        elif "sparse" in kind:
            shape = (int(value["nr"][()]), int(value["nc"][()]))
            yield name, self._sparse(value, shape, "ridx", "cidx")
        elif kind == "cell":
            entries = np.empty(len(value) - 1, object)
            for key in value:
                if key != "dims":
                    entries[int(key[1:])] = value[key]
            shape = tuple(value["dims"][()][::-1])
            yield from cell_contents(name, entries.reshape(shape, order="F"), self._visit)
        elif "struct" in kind:
            yield from self.members(f"{name}.", value)
        elif isinstance(value, h5py.Group):
            yield name, Unread(f"an Octave {kind}; save any numbers in it as an array")
        else:
            yield name, self._dataset(value, True)

    def _dataset(self, node: Any, from_matlab: bool) -> Variable | Unread:
        dtype, address, path = number_type(node.dtype), node.name, self.path
        if node.shape is None or h5py.check_string_dtype(node.dtype):
            return _EMPTY if node.shape is None else TEXT
        if dtype is None:
            return (
                Unread("arrays of varying length")
                if node.dtype == object
                else Unread.of(node.dtype)
            )
        order = -1 if from_matlab else 1  # MATLAB and Octave store the axes in reverse

        def fetch(box: Box) -> np.ndarray:
            with h5py.File(path, "r") as file:
                values = as_numbers(file[address][box[::order]])
            return values.T if from_matlab else values

        return Variable(node.shape[::order], dtype, fetch, from_matlab, self._sources(node))

    def _sparse(self, group: Any, shape: tuple[int, ...], rows: str, starts: str) -> Variable:
        """Compressed columns. MATLAB leaves out the values and their rows if there are none."""
        parts = {
            key: self._dataset(group[key], False) for key in ("data", rows, starts) if key in group
        }

        def read(key: str, dtype: Any = None) -> np.ndarray:
            part = parts.get(key, Variable.of(np.empty(0)))
            assert isinstance(part, Variable), f"{key} holds no numbers"
            require_within(f"{key} in {self.path}", part.complex_bytes, self.max_bytes)
            return np.asarray(part.read().ravel(), dtype)

        def load() -> Any:
            return csc_array((read("data"), read(rows, np.int64), read(starts, np.int64)), shape)

        dtype = getattr(parts.get("data"), "dtype", np.dtype(float))
        return Variable.of_sparse(shape, dtype, load, True)

    def _sources(self, node: Any) -> tuple[Path, ...]:
        """The other files behind a virtual data set. HDF5 would read zeros for a missing part."""
        if node.external:
            raise RefusedError("its data lie in other, raw files; save it as an ordinary data set")
        if not node.is_virtual:
            return ()
        folder, files, gaps = self.path.resolve().parent, set(), h5py.h5s.create_simple(node.shape)
        gaps.select_hyperslab((0,) * node.ndim, (1,) * node.ndim, block=node.shape)
        for part in node.virtual_sources():
            file = (self.path if part.file_name == "." else folder / part.file_name).resolve()
            # A file may not hand out whatever else its reader can open.
            if not (file.is_relative_to(folder) and file.is_file()):
                raise RefusedError(
                    f"it is virtual, and its part {part.file_name} is not in {folder}"
                )
            with h5py.File(file, "r") as opened:
                source = opened[part.dset_name]
                if source.is_virtual or source.external or source.file.id != opened.id:
                    raise RefusedError(f"it is virtual, and so is its part in {part.file_name}")
            files.add(file)
            if part.vspace.get_select_type() == h5py.h5s.SEL_ALL:
                gaps.select_none()
            elif gaps.get_select_npoints():
                gaps.modify_select(part.vspace, h5py.h5s.SELECT_NOTB)
        if gaps.get_select_npoints():
            raise RefusedError("it is virtual, and its parts leave gaps")
        return tuple(sorted(files - {self.path.resolve()}))
