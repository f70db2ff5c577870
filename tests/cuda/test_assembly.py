"""The CUDA kernels compile and assemble, which takes no GPU."""

import runpy
from pathlib import Path

import pytest
import torch

pytest.importorskip("numba_cuda", reason="needs the extra [cuda]; make test-cuda installs it")
TOOL = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "cuda_resources.py"))


@pytest.mark.parametrize(
    ("solver", "dtype"),
    [(solver, torch.complex64) for solver in TOOL["FUSED"]]
    # These two contain nearly all the code of the others.
    + [(solver, torch.complex128) for solver in ("reconfigurable", "sum_rate")],
)
def test_it_assembles_with_little_local_memory(solver, dtype):
    code = TOOL["ptx"](solver, dtype)
    if dtype == torch.complex64:  # double arithmetic is slow on most GPUs
        assert code.count("fma.rn.f32") > 100 * code.count("fma.rn.f64")
    for architecture in TOOL["ARCHITECTURES"]:
        assert TOOL["assemble"](code, architecture)["local"] <= 256
