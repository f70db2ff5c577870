"""Compile a kernel once, and keep it on disk.

Numba's own cache watches only the file of the outermost function and wants to write beside it.
This one is keyed by all the source that goes into a kernel, and lives in the user's cache folder.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import platformdirs
import torch
from filelock import FileLock

from torchia.system.atomic import atomic_write

_log = logging.getLogger("torchia")
misses = 0  # how often this process has had to wait for a compilation
_PATIENCE = 300  # seconds to wait for another process's compilation, before doing it here too


def kernel_path(step: str, *target: object) -> Path:
    """Where the kernel for that step is kept; `target` is all else that its code depends on."""
    folder = os.environ.get("TORCHIA_CACHE_DIR") or platformdirs.user_cache_dir("torchia")
    setting = repr((_toolchain(), _source_digest(Path(__file__).parent), target))
    return Path(folder, f"{step}-{hashlib.sha256(setting.encode()).hexdigest()[:24]}.kernel")


def cuda_kernel_path(step: str, device: torch.device, dtype: torch.dtype) -> Path:
    """Where that GPU kernel is kept, which can be asked without importing Numba."""
    capability = torch.cuda.get_device_capability(device) if device.type == "cuda" else None
    packages = ("numba-cuda", "cuda-bindings", "cuda-toolkit")
    return kernel_path(step, "cuda", capability, dtype, *map(version, packages))


def stored(path: Path, description: str, compile_: Callable[[], bytes]) -> Any:
    """The unpickled content of `path`. If there is none, one process compiles it for all."""
    global misses
    payload = _read(path)
    if payload is None:
        misses += 1
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError, NotImplementedError):  # the lock only saves work
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                lock = FileLock(path.with_suffix(".lock"))
                try:
                    held.enter_context(lock.acquire(0))
                except TimeoutError:
                    _log.warning("torchia: waiting while another process compiles %s", description)
                    held.enter_context(lock.acquire(_PATIENCE))
            payload = _read(path)
            if payload is None:
                _log.warning("torchia: compiling %s (only once)", description)
                payload = compile_()
                _write(path, payload)
    return pickle.loads(payload)


@functools.cache
def _toolchain() -> tuple[str, ...]:
    return sys.version, version("numba"), version("llvmlite")


@functools.cache
def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


@functools.cache
def _source_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    constants = (folder.parent / name for name in ("linalg/precision.py", "surrogate/limits.py"))
    for source in [*sorted(folder.rglob("*.py")), *filter(Path.exists, constants)]:
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _read(path: Path) -> bytes | None:
    """What `_write` stored, or `None` if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:32], content[32:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


def _write(path: Path, payload: bytes) -> None:
    try:
        with atomic_write(path) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
    except OSError as error:
        _log.warning(
            "torchia: the kernel cannot be cached (%s); set TORCHIA_CACHE_DIR to a writable folder",
            error,
        )
