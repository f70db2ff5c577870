"""The CUDA kernels as numba-cuda really compiles and launches them, run on the host."""

import gc
import logging
import weakref
from pathlib import Path

import mock_driver
import pytest
import torch
from support import (
    LEARNED,
    assert_close,
    channels,
    layer_results,
    learned,
    run_python,
    seeded,
)

from torchia import fusion
from torchia.engine import device_check
from torchia.kernels.cuda import compiler as cuda_compiler
from torchia.kernels.cuda import launcher as cuda_launcher
from torchia.kernels.cuda import operator_check
from torchia.solvers.registry import build

pytestmark = [
    pytest.mark.own_device,
    pytest.mark.filterwarnings("error", "ignore:.*infeasible", "ignore::DeprecationWarning"),
]
CELLS = [0, 0, 1, 1, 1]
NETWORKS = [
    ((70, 3, 4, 4), {}),  # two blocks of threads
    ((1, 3, 4, 4), {}),
    ((0, 3, 4, 4), {}),
    ((5, 1, 4, 4), {}),
    ((5, 12, 1, 1), {}),
    ((2, 2, 2, 16), {}),
    ((5, 3, [2, 3, 2], [3, 2, 5]), {"init": "random"}),
    ((5, 5, 2, 6), {"serving": CELLS, "weights": [1, 2, 3, 4, 5]}),
]


@pytest.fixture(autouse=True)
def loaded(monkeypatch):
    monkeypatch.setattr(cuda_compiler, "_dispatchers", {})
    monkeypatch.setattr(device_check, "_failures", {})
    return mock_driver.install(monkeypatch)


@pytest.mark.parametrize(
    "name", ["reconfigurable", "max_sinr", "wmmse", "sum_rate", "gauss_newton_ia"]
)
def test_one_kernel_gives_what_torch_gives_and_needs_little_local_memory(name, dtype, loaded):
    fused, plain = (
        build(name, max_iterations=5, tolerance=0, history=True, backend=backend)
        for backend in ("fused", "torch")
    )
    for size, call in NETWORKS:
        if "serving" in call and not fused.takes_serving:
            continue
        H = channels(*size, dtype=dtype, alpha=0.5, serving=call.get("serving"))
        with fusion.using("torch"):  # or a fused layer might be loaded too
            found, expected = (s(H, 30.0, generator=seeded(), **call) for s in (fused, plain))
        assert_close(found.history, expected.history, 1e-2 if dtype == torch.complex64 else 1e-7)
    (library,) = loaded
    if dtype == torch.complex64:  # double arithmetic is slow on most GPUs
        code = library.get_asm_str()
        assert code.count("fma.rn.f32") > 100 * code.count("fma.rn.f64")
    for architecture in mock_driver.ARCHITECTURES:
        assert mock_driver.resources(library, architecture)["local"] <= 256


def test_a_small_job_does_not_wait_and_another_process_finds_the_kernel(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("TORCHIA_CACHE_DIR", str(tmp_path))
    H, solver = (
        channels(4, dtype=torch.complex64),
        build("max_sinr", max_iterations=1000, tolerance=1),
    )
    with caplog.at_level(logging.WARNING, "torchia"):
        expected = [solver(H, 10.0).sum_rate for _ in range(3)]
        assert not caplog.text
        assert_close(solver(H, 10.0).sum_rate, expected[0], 1e-3)  # but a loop of them adds up
    assert "compiling the max_sinr kernel for complex64 on the GPU" in caplog.text
    script = (
        "import sys; sys.path.append('../..')\n"
        "import mock_driver, pytest, torch, torchia\n"
        "loaded = mock_driver.install(pytest.MonkeyPatch())\n"
        "H = torchia.ricean_channels(4, generator=torch.Generator().manual_seed(0))\n"
        "print(torchia.MaxSINRPrecoder(tolerance=1)(H, 10.0).sum_rate[0].item(), len(loaded))"
    )
    done = run_python(script, cwd=Path(__file__).parent)
    assert done.stderr == ""
    assert_close([*map(float, done.stdout.split())], [expected[0][0].item(), 1], 1e-3)


def test_one_workspace_lives_at_a_time(monkeypatch):
    allocate, earlier = cuda_launcher.workspace, []

    def watched(step, problem, start, given, count):
        assert not any(reference() is not None for reference in earlier)
        work, scratch = allocate(step, problem, start, given, count)
        earlier.extend([weakref.ref(work.channels.untyped_storage())] * (count > 1))
        return work, scratch

    monkeypatch.setattr(cuda_launcher, "workspace", watched)
    monkeypatch.setattr(cuda_launcher, "WORKSPACE_BYTES", 100_000)
    gc.disable()  # it must not depend on a collection
    try:
        build("max_sinr", max_iterations=2, backend="fused")(channels(40, dtype=torch.complex64))
    finally:
        gc.enable()
    assert len(earlier) > 2


@pytest.mark.parametrize("name", LEARNED)
def test_fused_layers_give_what_torch_gives_in_both_precisions(name, loaded):
    network = learned(name, 2).double()
    call = {"serving": CELLS, "weights": [1, 2, 3, 4, 5]} if network.takes_serving else {}
    for dtype, tolerance in {torch.complex128: 1e-8, torch.complex64: 1e-2}.items():
        H = channels(70, 5, 2, 3, dtype=dtype, serving=call.get("serving"))
        found, expected = (layer_results(network, b, H, 10.0, **call) for b in ("fused", "torch"))
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours, theirs, tolerance * theirs.abs().max().item())
    if name == "general_unfolded_wmmse":
        call |= {"error_variance": 0.1, "subcarriers_per_block": 4}
        H = H.cdouble().unflatten(0, (10, 7))
        found, expected = (layer_results(network, b, H, 10.0, **call) for b in ("fused", "torch"))
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours, theirs, 1e-8 * theirs.abs().max().item())
    assert len(loaded) == len(operator_check._failures) > 5  # one of each serves both precisions
    for library in loaded:
        assert mock_driver.resources(library, "sm_80")["local"] <= 256
