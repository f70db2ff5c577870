"""Machine code for the GPU's drivers."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from numba import config, cuda
from numba.core import serialize

from torchia.kernels.cache import cuda_kernel_path, stored

_dispatchers: dict[Path, Any] = {}
_lock = threading.Lock()


def compiled(
    name: str, source: Callable[[], Any], device: torch.device, dtype: torch.dtype, arguments: Any
) -> Any:
    """Numba's dispatcher of the function that `source` makes, ready for arguments like these."""
    if config.ENABLE_CUDASIM:
        return cuda.jit(source())
    from numba.cuda.dispatcher import _Kernel

    def compile_() -> bytes:
        kernel = dispatcher.compile(tuple(map(dispatcher.typeof_pyval, arguments)))
        return serialize.dumps(kernel._reduce_states())

    path = cuda_kernel_path(name, device, dtype)
    with _lock:
        if path not in _dispatchers:
            dispatcher = cuda.jit(source())
            description = f"the {name} kernel for {str(dtype).removeprefix('torch.')} on the GPU"
            states = stored(path, description, compile_)
            if not dispatcher.overloads:
                dispatcher.add_overload(_Kernel._rebuild(**states), states["signature"].args)
            _dispatchers[path] = dispatcher
        return _dispatchers[path]
