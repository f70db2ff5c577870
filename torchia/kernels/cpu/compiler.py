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
from torchia.kernels.simd.numbers import TARGET, named

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_kernels: dict[tuple[str, np.dtype], CompileResult] = {}
_lock = threading.Lock()


def compiled(name: str, source: Callable[[], Any], arguments: tuple[Any, ...]) -> Any:
    """The machine code of the function that `source` makes, for arguments like these.

    Their types follow from the name and the precision, and finding them out takes milliseconds.
    """
    dtype = arguments[0].channels.dtype
    with _lock:
        if (name, dtype) not in _kernels:
            signature = tuple(map(numba.typeof, arguments))
            description = f"the {name} kernel for {dtype}"
            _kernels[name, dtype] = _compiled(name, dtype, description, source, signature, False)
    return _kernels[name, dtype].entry_point


def compiled_for_c(name: str, real: np.dtype, source: Callable[[], Any]) -> int:
    """The address of that layer's machine code, as a C function of one address."""
    with _lock:
        if (name, real) not in _kernels:
            description = f"the fused layer {name!r}" + " for complex64" * (real == np.float32)
            _kernels[name, real] = _compiled(name, real, description, source, (numba.intp,), True)
    kernel = _kernels[name, real]
    return kernel.library.get_pointer_to_function(kernel.fndesc.llvm_cfunc_wrapper_name)


def _compiled(
    name: str,
    dtype: np.dtype,
    description: str,
    source: Callable[[], Any],
    signature: tuple[Any, ...],
    for_c: bool,
) -> CompileResult:
    def compile_() -> bytes:
        run = named(source(), f"{name}.{dtype}")
        function = numba.njit([signature], **_OPTIONS, no_cfunc_wrapper=not for_c)(run)
        fresh.append(function.overloads[signature])
        return serialize.dumps(fresh[0]._reduce())

    fresh: list[CompileResult] = []
    parts = stored(kernel_path(name, TARGET, dtype, signature), description, compile_)
    return fresh[0] if fresh else CompileResult._rebuild(cpu_target.target_context, *parts)
