"""Write a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put `path` in an `OSError` that names a temporary file, or none as after a failed write."""
    try:
        yield
    except OSError as error:
        is_temporary = str(error.filename).endswith(".partial")
        if error.errno is not None and (error.filename is None or is_temporary):
            error.filename = os.fspath(path)
        raise


@contextmanager
def atomic_write(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended without an error.

    Without `overwrite`, the first of several concurrent writers wins; others get `FileExistsError`.
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with naming(path), partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                return os.link(partial, path)
            except OSError:  # it exists, or the file system has no hard links
                if path.exists():
                    raise FileExistsError(path) from None
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
