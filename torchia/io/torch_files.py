"""The files of `torch.save`, through PyTorch's restricted reader.

That reader gives up on a file with any class that it does not know. Here each such class is
replaced by an inert stand-in, so that nothing of it runs and the rest of the file still loads.
"""

import functools
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import serialization

from torchia.io.variables import (
    PICKLE_CURE,
    TEXT,
    Box,
    Named,
    RefusedError,
    Unread,
    Variable,
    as_numbers,
    cell_contents,
    isolated,
    require_within,
)

_WIDENED = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


class _StandIn:
    """Keeps what the pickle would have built the object `name` from."""

    name = ""
    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: Any) -> "_StandIn":
        stand_in = super().__new__(cls)
        stand_in.arguments = arguments
        return stand_in

    def __setstate__(self, state: Any) -> None:
        self.state = state


def torch_variables(path: Path, max_bytes: int) -> Named:
    with zipfile.ZipFile(path) as archive:
        require_within(str(path), sum(entry.file_size for entry in archive.infolist()), max_bytes)
    unknown: list[str] = []
    try:
        unknown = serialization.get_unsafe_globals_in_checkpoint(path)
        stand_ins: list[Any] = [(_stand_in(name), name) for name in unknown]
        with serialization.safe_globals(stand_ins), torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        names = f" ({', '.join(sorted(unknown))})" if unknown else ""
        raise RefusedError(
            f"{path} holds pickled objects{names}, which are never opened; {PICKLE_CURE}"
        ) from None
    return _within({}, "" if isinstance(content, Mapping) else path.stem, content)


def _stand_in(name: str) -> Any:
    if name == "collections.defaultdict":
        return lambda *_: {}
    return type("StandIn", (_StandIn,), {"name": name})


def _within(containers: dict[int, str], name: str, value: Any) -> Named:
    """`containers` names those met so far, since a pickle can hold one twice, or within itself."""
    visit = functools.partial(_within, containers)
    if isinstance(value, torch.Tensor):
        yield name, _tensor(value)
    elif isinstance(value, _StandIn):
        yield name, _from_stand_in(value)
    elif not isinstance(value, Mapping | list | tuple):
        yield name, TEXT if isinstance(value, str) else Unread(type(value).__name__, is_odd=False)
    elif value and containers.setdefault(id(value), name) != name:
        yield name, Unread(f"a link to {containers[id(value)] or 'the whole file'}", is_odd=False)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from isolated(f"{name}.{key}" if name else str(key), visit, item)
    elif all(isinstance(item, int | float | complex) for item in value):
        yield name, Unread("a list of numbers; save it as a tensor to read it", is_odd=False)
    else:
        is_table = all(isinstance(row, list | tuple) and len(row) == len(value[0]) for row in value)
        entries = np.empty((len(value), len(value[0])) if is_table else len(value), object)
        for index in np.ndindex(entries.shape):
            entries[index] = functools.reduce(lambda items, i: items[i], index, value)
        yield from cell_contents(name, entries, visit)


def _tensor(value: torch.Tensor) -> Variable | Unread:
    if value.is_meta or value.is_nested or value.is_quantized:
        return Unread("a meta, nested or quantized tensor; save it as an ordinary one")
    wide = _WIDENED.get(value.dtype, value.dtype)
    dense = functools.cache(value.to_dense)

    def fetch(box: Box) -> np.ndarray:
        return as_numbers(dense()[box].to(wide).numpy(force=True))

    return Variable(
        tuple(value.shape), torch.empty(0, dtype=wide, device="cpu").numpy().dtype, fetch
    )


def _from_stand_in(value: _StandIn) -> Variable | Unread:
    """NumPy's arrays and scalars are only bytes with a type, so they can be read after all."""
    if value.name.startswith("numpy.") and value.name.endswith(".multiarray._reconstruct"):
        _, shape, kind, is_fortran, content = value.state
    elif value.name.startswith("numpy.") and value.name.endswith(".multiarray.scalar"):
        (kind, content), shape, is_fortran = value.arguments, (), False
    else:
        return Unread(f"a pickled {value.name}, which is never opened; {PICKLE_CURE}")
    dtype = np.dtype(str(kind.arguments[0])).newbyteorder(kind.state[1])
    if dtype.kind not in "biufc":
        return Unread.of(dtype)
    return Variable.of(
        np.frombuffer(content, dtype).reshape(shape, order="F" if is_fortran else "C")
    )
