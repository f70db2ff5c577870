"""Machine code for the CPU's drivers."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from torchia.kernels.cache import kernel_path, stored
from torchia.kernels.lanes.numbers import TARGET

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_kernels: dict[tuple[str, np.dtype], CompileResult] = {}
_lock = threading.Lock()


def compiled(name: str, source: Callable[[], Any], arguments: tuple[Any, ...]) -> Any:
    """The machine code of the function that `source` makes, for arguments like these.

    Their types follow from the name and the precision, and finding them out takes milliseconds.
    """
    key = (name, arguments[0].channels.dtype)
    with _lock:
        if key not in _kernels:
            _kernels[key] = _compiled(name, source, tuple(map(numba.typeof, arguments)))
    return _kernels[key].entry_point


def _compiled(name: str, source: Callable[[], Any], signature: tuple[Any, ...]) -> CompileResult:
    def compile_() -> bytes:
        fresh.append(numba.njit([signature], **_OPTIONS)(source()).overloads[signature])
        return serialize.dumps(fresh[0]._reduce())

    fresh: list[CompileResult] = []
    description = f"the {name} kernel for {signature[0][0].dtype}"
    parts = stored(kernel_path(name, TARGET, signature), description, compile_)
    return fresh[0] if fresh else CompileResult._rebuild(cpu_target.target_context, *parts)
