"""Solution files: one array per field of `Solution`, and `format_version`."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from torchia.arguments import as_tensor
from torchia.atomic import replacing
from torchia.io.readers import read_arrays
from torchia.solution import Solution

FORMAT_VERSION = 1
_FIELDS = [field.name for field in dataclasses.fields(Solution)]


def checked_destination(path: str | os.PathLike[str]) -> Path:
    """Fail on a path that cannot take a solution, before any time is spent on solving."""
    path = Path(path)
    if path.suffix.lower() != ".npz":
        raise ValueError(f"the output path must end in .npz, got {str(path)!r}")
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"the output path must be a file in a writable folder, got {str(path)!r}")
    return path


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write `solution` to a `.npz` file. An existing file is replaced whole or not at all."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    fields = {name: getattr(solution, name) for name in _FIELDS}
    arrays = {name: value.numpy(force=True) for name, value in fields.items() if value is not None}
    with replacing(checked_destination(path)) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read what `save_solution` or `torchia solve --output` wrote."""
    arrays = read_arrays(Path(path))
    version = arrays.get("format_version")
    if version is not None and version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this torchia reads up to {FORMAT_VERSION}; "
            "upgrade torchia"
        )
    missing = [name for name in ("format_version", *_FIELDS) if name not in {*arrays, "history"}]
    if missing:
        raise ValueError(f"{path} is not a solution file: it lacks {', '.join(missing)}")
    fields: dict[str, Any] = {n: as_tensor(n, arrays[n]) if n in arrays else None for n in _FIELDS}
    return Solution(**fields)
