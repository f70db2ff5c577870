"""Machine code for the GPU's driver."""

import threading
from pathlib import Path
from typing import Any

import torch
from numba import config, cuda
from numba.core import serialize

from torchia.kernels.cache import cuda_kernel_path, stored
from torchia.kernels.cuda.driver import driver

_dispatchers: dict[Path, Any] = {}
_lock = threading.Lock()


def compiled(step: str, device: torch.device, dtype: torch.dtype, arguments: Any) -> Any:
    """Numba's dispatcher of the driver with that step, ready for arguments like these."""
    if config.ENABLE_CUDASIM:
        return cuda.jit(driver(step))
    from numba.cuda.dispatcher import _Kernel

    def compile_() -> bytes:
        kernel = dispatcher.compile(tuple(map(dispatcher.typeof_pyval, arguments)))
        return serialize.dumps(kernel._reduce_states())

    path = cuda_kernel_path(step, device, dtype)
    with _lock:
        if path not in _dispatchers:
            dispatcher = cuda.jit(driver(step))
            description = f"the {step} kernel for {str(dtype).removeprefix('torch.')} on the GPU"
            states = stored(path, description, compile_)
            if not dispatcher.overloads:
                dispatcher.add_overload(_Kernel._rebuild(**states), states["signature"].args)
            _dispatchers[path] = dispatcher
        return _dispatchers[path]
