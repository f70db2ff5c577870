"""Run a brief C function on several threads at once."""

import ctypes
import functools
import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process


def run_together(function: Any, argument: int, threads: int) -> None:
    """`function` shares out its work itself, so any of the calls may find nothing left to do."""
    if threads == 1:
        function(argument)
    elif parallel := _openmp(os.getpid()):
        parallel(function, argument, threads, 0)
    else:
        helping = [_helpers(os.getpid()).submit(function, argument) for _ in range(threads - 1)]
        try:
            function(argument)
        finally:
            _await(helping)


def has_openmp() -> bool:
    return _openmp(os.getpid()) is not None


@functools.cache
def _openmp(process: int) -> Any:
    """The way into PyTorch's own threads, which spin between its operations and block any others.

    A forked process has lost those threads, and would wait for them for ever.
    """
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError, ValueError, IndexError):
        return None
    parallel.argtypes = [Function, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return None if flags & _FORKED_WITHOUT_EXEC else parallel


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
