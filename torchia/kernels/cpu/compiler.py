"""Machine code for the CPU's driver."""

import functools
import threading
from typing import Any

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from torchia.kernels.cache import kernel_path, stored
from torchia.kernels.cpu.driver import driver
from torchia.kernels.lanes.numbers import TARGET
from torchia.kernels.steps.workspace import step_module

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_lock = threading.Lock()


def compiled(step: str, arguments: tuple[Any, ...]) -> Any:
    """The machine code that runs the driver with that step on arguments like these."""
    with _lock:
        return _compiled(step, tuple(map(numba.typeof, arguments))).entry_point


@functools.cache
def _compiled(step: str, signature: tuple[Any, ...]) -> CompileResult:
    def compile_() -> bytes:
        run = driver(step_module(step).step)
        fresh.append(numba.njit([signature], **_OPTIONS)(run).overloads[signature])
        return serialize.dumps(fresh[0]._reduce())

    fresh: list[CompileResult] = []
    description = f"the {step} kernel for {signature[0][0].dtype}"
    parts = stored(kernel_path(step, TARGET, signature), description, compile_)
    return fresh[0] if fresh else CompileResult._rebuild(cpu_target.target_context, *parts)
