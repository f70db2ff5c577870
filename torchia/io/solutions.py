"""Solution files: one array per field of `Solution`, and `format_version`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchia.io.formats import open_variables
from torchia.io.variables import MAX_BYTES, Variable, require_format_version, require_max_bytes
from torchia.solution import Solution
from torchia.system.atomic import atomic_write

# Version 2 adds `objective`, 3 blocks, and 4 `feasible`. A solution is written in the oldest that
# can hold it.
FORMAT_VERSION = 4
_NDIMS = {  # each field's number of axes after the batch axes
    "precoders": 3,
    "powers": 2,
    "beamformers": 3,
    "receivers": 3,
    "rates": 1,
    "sum_rate": 0,
    "streams": 1,
    "iterations": 0,
    "converged": 0,
    "history": 1,
    "objective": 0,
    "feasible": 0,
}
_OVER_FREQUENCY = ("precoders", "powers", "beamformers", "receivers", "streams")  # with blocks


def checked_destination(path: str | os.PathLike[str]) -> Path:
    """Check that a solution can be saved at `path`, before any time is spent on solving."""
    path = Path(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"the output path must end in .npz or .mat, got {str(path)!r}")
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"the output path must be a file in a writable folder, got {str(path)!r}")
    return path


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a `.npz` or `.mat` file. An existing one is replaced whole or not at all."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    path, solution = checked_destination(path), solution.detach()
    arrays = {name: x.numpy(force=True) for name, x in vars(solution).items() if x is not None}
    has_blocks = solution.streams.ndim > solution.rates.ndim
    version = 3 if has_blocks else 1 if solution.objective is None else 2
    if solution.feasible is not None:
        version, arrays["has_blocks"] = 4, np.array(has_blocks)
    arrays["format_version"] = np.array(version)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
            return
        from scipy.io import savemat

        if (largest := max(array.nbytes for array in arrays.values())) >= 2**31:
            raise ValueError(
                f"a .mat file holds arrays below 2 GiB, got {largest:,} bytes; use .npz"
            )
        # MATLAB has no arrays of fewer than two axes, so the file says how many are the batch.
        savemat(file, {**arrays, "batch_axes": solution.sum_rate.ndim}, oned_as="column")


def load_solution(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> Solution:
    """Read what `save_solution` or `torchia solve --output` wrote."""
    entries = open_variables(path, max_bytes)
    found = {name: x for name, x in entries.items() if isinstance(x, Variable)}
    for name in entries.keys() - found.keys():
        if name in (*_NDIMS, "format_version", "batch_axes", "has_blocks"):
            raise ValueError(f"{path} is not a whole solution file: it has {name} {entries[name]}")
    require_max_bytes(str(path), sum(x.complex_bytes for x in found.values()), max_bytes)
    version = found["format_version"].read().item() if "format_version" in found else 1
    require_format_version(path, version, FORMAT_VERSION)
    optional = ["history"] if version == 2 else ["history", "objective"]
    optional += [] if version == 4 else ["feasible", "has_blocks"]
    missing = [
        name
        for name in ("format_version", *_NDIMS, "has_blocks")
        if name not in {*found, *optional}
    ]
    if missing:
        raise ValueError(f"{path} is not a solution file: it lacks {', '.join(missing)}")

    has_blocks = bool(found["has_blocks"].read().item()) if version == 4 else version == 3

    def field(name: str) -> torch.Tensor:
        values = found[name].read()
        if "batch_axes" in found:
            ndim = int(found["batch_axes"].read().item()) + _NDIMS[name]
            ndim += has_blocks and name in _OVER_FREQUENCY
            values = values.reshape((*values.shape, *[1] * ndim)[:ndim])
        return torch.from_numpy(values)

    fields: dict[str, Any] = {name: field(name) if name in found else None for name in _NDIMS}
    return Solution(**fields)
