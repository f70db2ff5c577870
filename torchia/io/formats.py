"""Open a file of any supported format. No code in it is run."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchia.io import array_files
from torchia.io.variables import MAX_BYTES, Box, Cell, Named, RefusedError, Variable

_HDF5 = b"\x89HDF"
_LOOKS = {
    b"\x93NUMPY": "a .npy file",
    b"PK": "a .npz or .pt file",
    b"MATLAB": "a .mat file",
    _HDF5: "an HDF5 file",
    b"# Created by Octave": "Octave's text format; save it with -v7",
    b"\x80": "a pickle, which is never opened",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself",
}


def open_variables(
    path: str | os.PathLike[str], max_bytes: int = MAX_BYTES
) -> dict[str, Variable | Cell]:
    """The file's numeric variables by name. Where the format allows, none has been read yet."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"path must be a file, but there is none at {str(path)!r}")
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"path must end in {', '.join(_READERS)}, got {str(path)!r}")
    with _reading(path):
        found = dict(_READERS[path.suffix.lower()](path, max_bytes))

    def guarded(variable: Variable) -> Variable:
        def fetch(box: Box) -> np.ndarray:
            with _reading(path):
                return variable.fetch(box)

        return dataclasses.replace(variable, fetch=fetch)

    return {
        name: guarded(x) if isinstance(x, Variable) else Cell([[*map(guarded, r)] for r in x.rows])
        for name, x in found.items()
    }


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file. They all become one `ValueError`."""
    try:
        yield
    except (RefusedError, PermissionError):
        raise
    except Exception as error:
        start, suffix = _first_bytes(path), path.suffix.lower()
        looks = next((text for magic, text in _LOOKS.items() if start.startswith(magic)), "")
        if not start:
            reason = "it is empty"
        elif looks and suffix not in looks and not (start.startswith(_HDF5) and "5" in suffix):
            reason = f"it looks like {looks}"
        else:
            detail = str(error).strip()[:200] or type(error).__name__
            reason = f"it may be damaged or cut short ({detail})"
        raise ValueError(f"{path} is not a readable {suffix} file: {reason}") from error


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _hdf5(path: Path, max_bytes: int) -> Named:
    from torchia.io.hdf5_files import hdf5_variables

    return hdf5_variables(path, max_bytes)


def _mat(path: Path, max_bytes: int) -> Named:
    from torchia.io.mat_files import mat_variables

    is_hdf5 = _first_bytes(path).startswith((b"MATLAB 7.3", _HDF5))
    return (_hdf5 if is_hdf5 else mat_variables)(path, max_bytes)


_READERS: dict[str, Callable[[Path, int], Named]] = {
    ".npy": array_files.npy_variables,
    ".npz": array_files.npz_variables,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".pt": array_files.torch_variables,
    ".pth": array_files.torch_variables,
}
