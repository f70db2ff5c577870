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
    CycleGuard,
    NamedEntries,
    RefusedError,
    Unreadable,
    Variable,
    as_numbers,
    cell_entries,
    matlab_object,
    number_type,
    read_entry,
    require_max_bytes,
)

_CELL_ENTRY_BYTES = 512  # a rough cost of listing one entry, to refuse huge cells unread
_EMPTY = Unreadable("empty", may_hide_channels=False)


def hdf5_variables(path: Path, max_bytes: int) -> NamedEntries:
    with h5py.File(path, "r") as root:
        yield from _Walk(path, root, max_bytes).members("", root)


class _Walk:
    """List the entries of an open file. Each `Variable` reopens the file when it is read."""

    def __init__(self, path: Path, root: Any, max_bytes: int) -> None:
        self.path, self.root, self.max_bytes = path, root, max_bytes
        self.cycles = CycleGuard()
        self.cycles.visit(root["/"].id, "")

    def members(self, prefix: str, group: Any) -> NamedEntries:
        for key in group:
            if key not in ("#refs#", "#subsystem#"):  # MATLAB's internal groups
                name = key if isinstance(key, str) else key.decode("latin1")
                yield from read_entry(prefix + name, self._member, group, key)

    def _member(self, name: str, group: Any, key: str) -> NamedEntries:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield name, Unreadable(f"a link to {link.path} in {link.filename}; open that file")
        elif isinstance(link, h5py.SoftLink):
            yield name, Unreadable(f"a link to {link.path}", may_hide_channels=False)
        else:
            yield from self._visit(name, group[key])

    def _visit(self, name: str, node: Any) -> NamedEntries:
        if isinstance(node, h5py.Reference):
            if not node:
                yield name, Unreadable("a null reference", may_hide_channels=False)
                return
            node = self.root[node]
        is_group, matlab_class = isinstance(node, h5py.Group), node.attrs.get("MATLAB_class")
        is_cell = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
        if (is_group or is_cell) and (repeat := self.cycles.visit(node.id, name)):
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
            size = _CELL_ENTRY_BYTES * math.prod(node.shape)
            require_max_bytes(f"{name} in {self.path}", size, self.max_bytes)
            yield from cell_entries(name, np.asarray(node[()], object).T, self._visit)
        else:
            is_text = matlab_class == b"char"
            yield name, TEXT if is_text else self._dataset(node, matlab_class is not None)

    def _octave(self, name: str, kind: str, value: Any) -> NamedEntries:
        if "string" in kind:
            yield name, TEXT
        elif "range" in kind:
            yield name, Unreadable("a range", may_hide_channels=False)
        elif "OCTAVE_EMPTY_MATRIX" in value.attrs:
            yield name, _EMPTY
        elif "sparse" in kind:
            shape = (int(value["nr"][()]), int(value["nc"][()]))
            yield name, self._sparse(value, shape, "ridx", "cidx")
        elif kind == "cell":
            entries = np.empty(len(value) - 1, object)
            for key in value:
                if key != "dims":
                    entries[int(key[1:])] = value[key]
            shape = tuple(value["dims"][()][::-1])
            yield from cell_entries(name, entries.reshape(shape, order="F"), self._visit)
        elif "struct" in kind:
            yield from self.members(f"{name}.", value)
        elif isinstance(value, h5py.Group):
            yield name, Unreadable(f"an Octave {kind}; save any numbers in it as an array")
        else:
            yield name, self._dataset(value, True)

    def _dataset(self, node: Any, from_matlab: bool) -> Variable | Unreadable:
        dtype, address, path = number_type(node.dtype), node.name, self.path
        if node.shape is None or h5py.check_string_dtype(node.dtype):
            return _EMPTY if node.shape is None else TEXT
        if node.dtype == object:
            return Unreadable("arrays of varying length")
        if dtype is None:
            return Unreadable.of(node.dtype)
        order = -1 if from_matlab else 1  # MATLAB and Octave store the axes in reverse

        def fetch(box: Box) -> np.ndarray:
            with h5py.File(path, "r") as file:
                values = as_numbers(file[address][box[::order]])
            return values.T if from_matlab else values

        return Variable(node.shape[::order], dtype, fetch, from_matlab, self._sources(node))

    def _sparse(self, group: Any, shape: tuple[int, ...], rows: str, starts: str) -> Variable:
        """A compressed sparse column matrix. MATLAB omits the values and rows if all are zero."""
        parts = {
            key: self._dataset(group[key], False) for key in ("data", rows, starts) if key in group
        }

        def read(key: str, dtype: Any = None) -> np.ndarray:
            part = parts.get(key, Variable.of(np.empty(0)))
            assert isinstance(part, Variable), f"{key} holds no numbers"
            require_max_bytes(f"{key} in {self.path}", part.complex_bytes, self.max_bytes)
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
        folder, files = self.path.resolve().parent, set()
        gaps = h5py.h5s.create_simple(node.shape)  # the entries that no part has covered yet
        gaps.select_hyperslab((0,) * node.ndim, (1,) * node.ndim, block=node.shape)
        for part in node.virtual_sources():
            file = (self.path if part.file_name == "." else folder / part.file_name).resolve()
            # A crafted file must not expose data from outside its own folder.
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
