"""Whether a GPU kernel is worth compiling, and whether it reproduces the torch path there."""

import warnings
from collections import Counter
from collections.abc import Callable

import torch

from torchia import fusion
from torchia.channels.ricean import ricean_channels
from torchia.kernels.cache import cuda_kernel_path
from torchia.kernels.dispatch import needs_double
from torchia.kernels.step import FusedStep, operations
from torchia.kernels.support import LANES
from torchia.problem.network import Network
from torchia.problem.outcome import Outcome, Stopping, no_progress
from torchia.problem.parsing import checked_network
from torchia.system.pytorch import constant

CHECKED_DEVICES = {"cuda"}
# Beyond so much work in one CUDA thread, `auto` leaves a network to the GPU's matrix libraries.
THREAD_OPERATIONS = 2**19
# A kernel is compiled once a process has asked for this many iterations of 3-user 4x4 networks, or
# as much other work. A tiny batch counts as `_LEAST_BATCH`, since its launches cost the same.
WORTH_COMPILING, _LEAST_BATCH = 10**6, 256
_TOLERANCES = {torch.complex64: 1e-2, torch.complex128: 1e-7}  # bit/s/Hz
_asked: Counter[str] = Counter()
_failures: dict[tuple[str, torch.device, torch.dtype], str | None] = {}
_warned: set[tuple[torch.device, str]] = set()


def has_failed(device: torch.device) -> bool:
    """Whether a kernel has, after which no other is trusted there."""
    return any(reason for (_, place, _), reason in _failures.items() if place == device)


def obstacle(
    step: FusedStep,
    run: Callable[..., Outcome],
    network: Network,
    count: int,
    iterations: int,
    is_optional: bool,
    is_dry_run: bool = False,
) -> str | None:
    """Why that much work on networks like these is not for the kernel on their device, if so.

    `run` solves with the algorithm of `step`, given a `Run`'s other fields. A dry run neither
    counts as work nor compiles, and takes a kernel that has yet to be tried as sound.
    """
    device = network.device
    if device.type not in CHECKED_DEVICES:
        return None
    size = operations(network.users, *network.channels.shape[-2:])
    if is_optional and size > THREAD_OPERATIONS:
        return "a CUDA thread for each network suits only small ones"
    needed = [(step.name, device, dtype) for dtype in _precisions(network)]
    is_ready = all(x in _failures or cuda_kernel_path(*x).exists() for x in needed)
    if is_optional and not is_ready:
        batch = max(count * size // operations(3, 4, 4), _LEAST_BATCH)
        asked = _asked[step.name] + batch * iterations
        if not is_dry_run:
            _asked[step.name] = asked
        if asked < WORTH_COMPILING or not fusion.may_compile():
            return "so little work is done sooner than a kernel compiles"
    for kernel in needed:
        if kernel not in _failures and not is_dry_run:
            _failures[kernel] = constant(_try, run, *kernel[1:])
        if reason := _failures.get(kernel):
            if is_optional and not is_dry_run and (device, reason) not in _warned:
                _warned.add((device, reason))
                warnings.warn(f"using the slower torch path on {device}: {reason}", stacklevel=2)
            return reason
    return None


@torch.no_grad()
def _precisions(network: Network) -> list[torch.dtype]:
    is_mixed = network.dtype == torch.complex64 and any(
        needs_double(network.normalized(rows), LANES).any() for rows in network.chunks()
    )
    return [torch.complex64, torch.complex128] if is_mixed else [network.dtype]


@torch.no_grad()
def _try(run: Callable[..., Outcome], device: torch.device, dtype: torch.dtype) -> str | None:
    H = ricean_channels(3, generator=torch.Generator().manual_seed(0), dtype=dtype, device=device)
    problem = checked_network(H, power=10.0).normalized(slice(0, 3))
    try:
        with fusion.using("torch"):
            fused, plain = (
                run(fused, problem, (4, 4, 4), Stopping(3, 0, False), no_progress).rates
                for fused in (True, False)
            )
        error = (fused - plain).abs().max().item()
    except ImportError as missing:
        return f"the kernel needs the extra [cuda] of torchia, or [cuda12] ({missing})"
    except Exception as fault:  # drivers and compilers fail in their own ways
        return f"the kernel failed with {type(fault).__name__}: {str(fault).strip()[:300]}"
    if not error <= _TOLERANCES[dtype]:
        return f"the kernel's rates differ from the torch path's by {error:.2g} bit/s/Hz"
    return None
