"""Run kernels on PyTorch's OpenMP threads, which would otherwise spin on the same cores."""

import ctypes
import functools
import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from torchia.system.pytorch import LIBRARY_PATH

Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SOFT_PAUSE = 1  # OpenMP's `omp_pause_soft`
_FORKED_WITHOUT_EXEC = 0x40  # Linux's `PF_FORKNOEXEC`, among the flags in /proc/self/stat


def run_together(function: Any, argument: int, threads: int) -> None:
    """Call `function(argument)` on several threads. It must divide the work among them itself."""
    if threads == 1:
        function(argument)
    elif openmp := _openmp(os.getpid()):
        openmp.GOMP_parallel(function, argument, threads, 0)
    else:
        futures = [_pool(os.getpid()).submit(function, argument) for _ in range(threads - 1)]
        try:
            function(argument)
        finally:
            _await(futures)


def pause_openmp_threads() -> None:
    """Stop PyTorch's idle threads, to free their cores. Its next operation restarts them."""
    if (openmp := _openmp(os.getpid())) and hasattr(openmp, "omp_pause_resource_all"):
        openmp.omp_pause_resource_all(_SOFT_PAUSE)


def has_openmp() -> bool:
    return _openmp(os.getpid()) is not None


@functools.cache
def _openmp(process: int) -> Any:
    """PyTorch's OpenMP library on Linux, or `None` elsewhere and in a forked process.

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
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchia")


def _await(futures: list[Future[None]]) -> None:
    """Wait for the threads even through Ctrl-C, which would free memory that they write to."""
    try:
        for future in futures:
            if not future.cancel():
                future.result()
    except KeyboardInterrupt:
        _await(futures)
        raise
