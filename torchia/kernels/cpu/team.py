"""Share the cores with PyTorch's OpenMP threads, which spin for milliseconds after their work."""

import ctypes
import functools
import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from torchia.system.pytorch import LIBRARY_PATH

Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SOFT_PAUSE = 1
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process


def run_together(function: Any, argument: int, threads: int) -> None:
    """`function` shares out its work itself, so any of the calls may find nothing left to do."""
    if threads == 1:
        function(argument)
    elif openmp := _openmp(os.getpid()):
        openmp.GOMP_parallel(function, argument, threads, 0)
    else:
        helping = [_helpers(os.getpid()).submit(function, argument) for _ in range(threads - 1)]
        try:
            function(argument)
        finally:
            _await(helping)


def dismiss() -> None:
    """Let PyTorch's idle threads go, to free their cores. Its next operation calls them back."""
    if (openmp := _openmp(os.getpid())) and hasattr(openmp, "omp_pause_resource_all"):
        openmp.omp_pause_resource_all(_SOFT_PAUSE)


def has_openmp() -> bool:
    return _openmp(os.getpid()) is not None


@functools.cache
def _openmp(process: int) -> Any:
    """PyTorch's OpenMP library, on Linux.

    A forked process has lost its threads, and would wait for them for ever.
    """
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        library = ctypes.CDLL(LIBRARY_PATH)
        parallel = library.GOMP_parallel
    except (OSError, AttributeError, ValueError, IndexError):
        return None
    parallel.argtypes = [Function, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return None if flags & _FORKED_WITHOUT_EXEC else library


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchia")


def _await(helping: list[Future[None]]) -> None:
    """Even through Ctrl-C, since they write to memory that it would free."""
    try:
        for future in helping:
            if not future.cancel():
                future.result()
    except KeyboardInterrupt:
        _await(helping)
        raise
