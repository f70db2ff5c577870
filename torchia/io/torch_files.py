"""The files of `torch.save`, through PyTorch's restricted reader.

That reader gives up on a file with any class that it does not know. Here each such class is
replaced by an inert stand-in, so that nothing of it runs and the rest of the file still loads.
"""

import functools
import pickle
import re
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import serialization

from torchia.io.variables import (
    PICKLE_ADVICE,
    TEXT,
    Box,
    CycleGuard,
    NamedEntries,
    RefusedError,
    Unreadable,
    Variable,
    as_numbers,
    cell_entries,
    read_entry,
    require_max_bytes,
)

_WIDENED = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # not in NumPy


class _StandIn:
    """Replaces the unknown class `name`, and only records its constructor arguments and state."""

    name = ""
    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: Any) -> "_StandIn":
        stand_in = super().__new__(cls)
        stand_in.arguments = arguments
        return stand_in

    def __setstate__(self, state: Any) -> None:
        self.state = state


def torch_variables(path: Path, max_bytes: int) -> NamedEntries:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_max_bytes(str(path), size, max_bytes)
    unknown: list[str] = []
    try:
        unknown = serialization.get_unsafe_globals_in_checkpoint(path)
        content = _load(path, unknown)
    except pickle.UnpicklingError:
        names = f" ({', '.join(sorted(unknown))})" if unknown else ""
        raise RefusedError(
            f"{path} holds pickled objects{names}, which are never opened; {PICKLE_ADVICE}"
        ) from None
    return _entries(CycleGuard(), "" if isinstance(content, Mapping) else path.stem, content)


def _load(path: Path, unknown: list[str]) -> Any:
    kinds = [type(f"StandIn{i}", (_StandIn,), {"name": name}) for i, name in enumerate(unknown)]
    while True:
        stand_ins: list[Any] = list(zip(kinds, unknown, strict=True))
        try:
            with (
                serialization.safe_globals(stand_ins),
                torch.sparse.check_sparse_tensor_invariants(),
            ):
                return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            # The reader adds items only to real lists and dicts. Retry with this stand-in as one.
            found = re.search(r"Can only (append|extend|SETITEM).*StandIn(\d+)", str(error))
            if not found:
                raise
            plain = OrderedDict if found[1] == "SETITEM" else list
            kinds[int(found[2])] = type("Plain", (), {"__new__": lambda *_, plain=plain: plain()})


def _entries(cycles: CycleGuard, name: str, value: Any) -> NamedEntries:
    visit = functools.partial(_entries, cycles)
    if isinstance(value, torch.Tensor):
        yield name, _tensor(value)
    elif isinstance(value, _StandIn):
        yield name, _from_stand_in(value)
    elif isinstance(value, str):
        yield name, TEXT
    elif not isinstance(value, Mapping | list | tuple):
        yield name, Unreadable(type(value).__name__, may_hide_channels=False)
    elif value and (repeat := cycles.visit(id(value), name)):
        yield name, repeat
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from read_entry(f"{name}.{key}" if name else str(key), visit, item)
    elif (is_flat := _are_numbers(value)) or all(map(_are_numbers, value)):
        what = "a list of numbers; save it as a tensor to read it"
        yield name, Unreadable(what, may_hide_channels=not is_flat)
    else:
        is_table = all(isinstance(row, list | tuple) and len(row) == len(value[0]) for row in value)
        entries = np.empty((len(value), len(value[0])) if is_table else len(value), object)
        for index in np.ndindex(entries.shape):
            entries[index] = functools.reduce(lambda items, i: items[i], index, value)
        yield from cell_entries(name, entries, visit)


def _are_numbers(items: Any) -> bool:
    number = int | float | complex
    return isinstance(items, list | tuple) and all(isinstance(x, number) for x in items)


def _tensor(value: torch.Tensor) -> Variable | Unreadable:
    if value.is_meta or value.is_nested or value.is_quantized:
        return Unreadable("a meta, nested or quantized tensor; save it as an ordinary one")
    wide = _WIDENED.get(value.dtype, value.dtype)
    dense = functools.cache(value.to_dense)

    def fetch(box: Box) -> np.ndarray:
        return as_numbers(dense()[box].to(wide).numpy(force=True))

    dtype = torch.empty(0, dtype=wide, device="cpu").numpy().dtype
    return Variable(tuple(value.shape), dtype, fetch)


def _from_stand_in(value: _StandIn) -> Variable | Unreadable:
    """Rebuild a pickled NumPy array or scalar from its bytes and dtype, without running code."""
    if value.name.startswith("numpy.") and value.name.endswith(".multiarray._reconstruct"):
        _, shape, kind, is_fortran, content = value.state
    elif value.name.startswith("numpy.") and value.name.endswith(".multiarray.scalar"):
        (kind, content), shape, is_fortran = value.arguments, (), False
    else:
        return Unreadable(f"a pickled {value.name}, which is never opened; {PICKLE_ADVICE}")
    dtype = np.dtype(str(kind.arguments[0])).newbyteorder(kind.state[1])
    if dtype.kind not in "biufc":
        return Unreadable.of(dtype)
    array = np.frombuffer(content, dtype).reshape(shape, order="F" if is_fortran else "C")
    return Variable.of(array)
