"""Compile and assemble every CUDA kernel without a GPU, and report what a thread needs."""

import sys
from pathlib import Path

import pytest
import torch

import torchia
from torchia.solvers.registry import build

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/kernels/cuda")]
import mock_driver

if __name__ == "__main__":
    loaded = mock_driver.install(pytest.MonkeyPatch())
    print("| Kernel | Precision |", " | ".join(mock_driver.ARCHITECTURES), "|\n|---|---|---|---|")
    for name in ("reconfigurable", "max_sinr", "wmmse", "sum_rate", "gauss_newton_ia"):
        for dtype in (torch.complex64, torch.complex128):
            build(name, max_iterations=1, backend="fused")(torchia.ricean_channels(1, dtype=dtype))
            needs = (mock_driver.resources(loaded[-1], x) for x in mock_driver.ARCHITECTURES)
            cells = " | ".join(" / ".join(map(str, need.values())) for need in needs)
            print(f"| `{name}` | {str(dtype)[6:]} | {cells} |", flush=True)
