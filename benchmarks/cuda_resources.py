"""Compile and assemble every CUDA kernel without a GPU, and report what a thread needs."""

import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numba
import torch
from numba import cuda

import torchia
from torchia.kernels import cuda_driver, cuda_launcher
from torchia.network import Network
from torchia.solvers.registry import SOLVERS

FUSED = ("reconfigurable", "max_sinr", "wmmse", "sum_rate")
ARCHITECTURES = ("sm_80", "sm_90")


def ptx(solver: str, dtype: torch.dtype) -> str:
    """For the very arguments that the launcher would pass."""
    step = SOLVERS[solver]().fused_step()
    problem = Network.of(torchia.ricean_channels(3, dtype=dtype)).normalized(slice(0, 3))
    records = cuda_launcher.prepared(step, problem, (4, 4, 4), dtype, torch.ones(3).long(), 2)
    arguments = (*map(cuda_launcher.shared, records), step.options, 1e-4, True, 1)
    device = SimpleNamespace(compute_capability=(8, 0))  # Numba asks, even when it is told
    with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=device):
        function, signature = cuda_driver.driver(step.name), tuple(map(numba.typeof, arguments))
        return cuda.compile_ptx(function, signature, cc=(8, 0))[0]


def assemble(code: str, architecture: str) -> dict[str, int]:
    # The assembler from the same wheel as the compiler is sure to be new enough.
    shipped = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas")
    assembler = next(shipped, None) or shutil.which("ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(code)
        command = [assembler, "-v", "-arch", architecture, "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    patterns = {
        "registers": "Used (\\d+) reg",
        "local": "(\\d+) bytes stack",
        "spilled": "(\\d+) bytes spill st",
    }
    return {name: max(map(int, re.findall(x, report.stderr))) for name, x in patterns.items()}


if __name__ == "__main__":
    print("| Kernel | Precision |", " | ".join(ARCHITECTURES), "|\n|---|---|---|---|")
    for name in FUSED:
        for precision in (torch.complex64, torch.complex128):
            source = ptx(name, precision)
            cells = [" / ".join(map(str, assemble(source, a).values())) for a in ARCHITECTURES]
            print(f"| `{name}` | {str(precision)[6:]} |", " | ".join(cells), "|", flush=True)
