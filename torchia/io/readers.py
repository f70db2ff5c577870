"""The numeric arrays in a file, whatever its format. Nothing is unpickled."""

from pathlib import Path

import numpy as np


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    readers = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat}
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"path must be a file, but there is none at {str(path)!r}")
    if suffix not in readers:
        raise ValueError(f"path must end in {', '.join(readers)}, got {str(path)!r}")
    try:
        arrays = readers[suffix](path)
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"{path} is not a readable {suffix} file: {error}") from error
    return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}


def _read_npy(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        return {path.stem: np.lib.format.read_array(file, allow_pickle=False)}


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return dict(archive)


def _read_mat(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}
