"""Compile a kernel once, and keep it on disk.

Numba's own cache watches only the file of the outermost function and wants to write beside it.
This one is keyed by all the source that goes into a kernel, and lives in the user's cache folder.
"""

import functools
import hashlib
import logging
import os
import sys
import threading
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from torchia.atomic import replacing
from torchia.kernels.driver import driver
from torchia.kernels.lanes import TARGET

_log = logging.getLogger("torchia")
_lock = threading.Lock()


def compiled(step: str, arguments: tuple[Any, ...]) -> Any:
    """The machine code that runs the driver with that step on arguments like these."""
    with _lock:
        return _compiled(step, tuple(map(numba.typeof, arguments))).entry_point


@functools.cache
def _compiled(step: str, signature: tuple[Any, ...]) -> CompileResult:
    path = cache_folder() / f"{step}-{_fingerprint(signature)}.kernel"
    stored = _read(path)
    if stored is not None:
        return CompileResult._rebuild(cpu_target.target_context, *stored)
    precision = signature[0][0].dtype
    _log.warning("torchia: compiling the %s kernel for %s (only once)", step, precision)
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    dispatcher = numba.njit([signature], **options)(
        driver(import_module(f"torchia.kernels.steps.{step}").step)
    )
    _write(path, dispatcher.overloads[signature]._reduce())
    return dispatcher.overloads[signature]


def cache_folder() -> Path:
    return Path(os.environ.get("TORCHIA_CACHE_DIR") or platformdirs.user_cache_dir("torchia"))


def _fingerprint(signature: tuple[Any, ...]) -> str:
    setting = (sys.version, numba.__version__, llvmlite.__version__, TARGET, signature)
    digest = hashlib.sha256(repr(setting).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _read(path: Path) -> Any:
    """What `_write` stored, or `None` if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:32], content[32:]
    return serialize.loads(payload) if hashlib.sha256(payload).digest() == checksum else None


def _write(path: Path, kernel: Any) -> None:
    payload = serialize.dumps(kernel)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
    except OSError as error:
        _log.warning(
            "torchia: the kernel cannot be cached (%s); set TORCHIA_CACHE_DIR to a writable folder",
            error,
        )
