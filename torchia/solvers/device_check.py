"""Before a kernel is trusted on a GPU, it has to reproduce the torch path there."""

import warnings
from typing import TYPE_CHECKING

import torch

from torchia.channels import ricean_channels
from torchia.network import Network
from torchia.outcome import Stopping, no_progress

if TYPE_CHECKING:
    from torchia.solvers.iterative import IterativeSolver

CHECKED_DEVICES = {"cuda"}
_TOLERANCES = {torch.complex64: 1e-2, torch.complex128: 1e-7}  # bit/s/Hz
_failures: dict[tuple[torch.device, torch.dtype, str], str | None] = {}
_warned: set[tuple[torch.device, str]] = set()


def failure(solver: "IterativeSolver", network: Network, warn: bool) -> str | None:
    """Why the solver's kernel cannot be used on that device, or `None`. It is tried only once."""
    step = solver.fused_step()
    assert step is not None
    key = (network.device, network.dtype, step.name)
    if key not in _failures:
        _failures[key] = _try(solver, network.device, network.dtype)
    reason = _failures[key]
    if reason and warn and (network.device, reason) not in _warned:
        _warned.add((network.device, reason))
        warnings.warn(f"using the slower torch path on {network.device}: {reason}", stacklevel=2)
    return reason


@torch.no_grad()
def _try(solver: "IterativeSolver", device: torch.device, dtype: torch.dtype) -> str | None:
    H = ricean_channels(3, generator=torch.Generator().manual_seed(0), dtype=dtype, device=device)
    problem = Network.of(H, power=10.0).normalized(slice(0, 3))
    try:
        fused, plain = (
            solver.run(step, problem, None, Stopping(3, 0, False), no_progress).rates
            for step in (solver.fused_step(), None)
        )
        error = (fused - plain).abs().max().item()
    except ImportError as missing:
        return f"the kernel needs the extra [cuda] of torchia ({missing})"
    except Exception as fault:  # drivers and compilers fail in their own ways
        return f"the kernel failed with {type(fault).__name__}: {str(fault).strip()[:300]}"
    if not error <= _TOLERANCES[dtype]:
        return f"the kernel's rates differ from the torch path's by {error:.2g} bit/s/Hz"
    return None
