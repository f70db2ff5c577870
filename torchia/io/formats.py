"""Open a file of any supported format. Pickled objects in it are never built."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchia.io import numpy_files
from torchia.io.torch_files import torch_variables
from torchia.io.variables import PICKLE_ADVICE, Cell, Entry, NamedEntries, RefusedError, Variable

_HDF5 = b"\x89HDF"
_MAGIC_BYTES = {
    b"\x93NUMPY": "a .npy file",
    b"PK": "a .npz or .pt file",
    b"MATLAB": "a .mat file",
    _HDF5: "an HDF5 file",
    b"# Created by Octave": "Octave's text format; save it with -v7",
    b"\x80": f"a pickle, which is never opened; {PICKLE_ADVICE}",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file itself",
}


def open_variables(path: str | os.PathLike[str], max_bytes: int) -> dict[str, Entry]:
    """The file's entries by name. Where the format allows, their data are not read yet."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"path must be a file, but there is none at {str(path)!r}")
    if path.suffix.lower() not in _READERS:
        looks = f", which looks like {_guess_format(path)}" if _guess_format(path) else ""
        raise ValueError(f"path must end in {', '.join(_READERS)}, got {str(path)!r}{looks}")
    with _reading(path):
        found = dict(_READERS[path.suffix.lower()](path, max_bytes))

    def guarded(variable: Variable) -> Variable:
        """A later read reports a damaged file in the same way."""
        return dataclasses.replace(variable, fetch=_reading(path)(variable.fetch))

    for name, entry in found.items():
        if isinstance(entry, Variable):
            found[name] = guarded(entry)
        elif isinstance(entry, Cell):
            found[name] = Cell([[*map(guarded, row)] for row in entry.rows])
    return found


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a damaged file. They all become one `ValueError`."""
    try:
        yield
    except (RefusedError, PermissionError):
        raise
    except Exception as error:
        start, looks = _first_bytes(path), _guess_format(path)
        suffix = path.suffix.lower()
        is_hdf5 = suffix in (".h5", ".hdf5", ".mat")
        if not start:
            reason = "it is empty"
        elif looks and suffix not in looks and not (start.startswith(_HDF5) and is_hdf5):
            reason = f"it looks like {looks}"
        else:
            detail = str(error).strip()[:200] or type(error).__name__
            reason = f"it may be damaged or cut short ({detail})"
        raise ValueError(f"{path} is not a readable {suffix} file: {reason}") from error


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _guess_format(path: Path) -> str:
    is_pickle = path.suffix.lower() in (".pkl", ".pickle")  # old protocols have no magic bytes
    start = b"\x80" if is_pickle else _first_bytes(path)
    return next((text for magic, text in _MAGIC_BYTES.items() if start.startswith(magic)), "")


def _hdf5(path: Path, max_bytes: int) -> NamedEntries:
    from torchia.io.hdf5_files import hdf5_variables

    return hdf5_variables(path, max_bytes)


def _mat(path: Path, max_bytes: int) -> NamedEntries:
    from torchia.io.mat_files import mat_variables

    is_hdf5 = _first_bytes(path).startswith((b"MATLAB 7.3", _HDF5))
    return (_hdf5 if is_hdf5 else mat_variables)(path, max_bytes)


_READERS: dict[str, Callable[[Path, int], NamedEntries]] = {
    ".npy": numpy_files.npy_variables,
    ".npz": numpy_files.npz_variables,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".pt": torch_variables,
    ".pth": torch_variables,
}
