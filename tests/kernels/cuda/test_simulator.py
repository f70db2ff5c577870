"""The real CUDA launcher and kernels, run on CPU tensors by Numba's simulator."""

import warnings

import numpy as np
import pytest
import torch
from numba import config
from support import (
    DATA,
    LEARNED,
    assert_close,
    assert_same_solution,
    assert_same_up_to_rotation,
    channels,
    layer_results,
    learned,
    robust,
    seeded,
    use_cuda_launchers,
)

import torchia
from torchia.engine import device_check
from torchia.solvers.registry import build

pytestmark = [
    pytest.mark.own_device,
    pytest.mark.skipif(not config.ENABLE_CUDASIM, reason="needs NUMBA_ENABLE_CUDASIM=1"),
    # A kernel computes both sides of a `where`, and NumPy reports the one that is thrown away.
    pytest.mark.filterwarnings("ignore:(divide by zero|invalid value|overflow):RuntimeWarning"),
]
REFERENCES = {
    "reconfigurable": ("reconfigurable", {}),
    "myopic": ("reconfigurable", {"myopic": True}),
    "orthonormalized": ("reconfigurable", {"orthonormalize": True}),
    "wmmse": ("wmmse", {}),
    "max_sinr": ("max_sinr", {"streams": 2, "check_feasibility": False}),
}


@pytest.fixture(autouse=True)
def cuda_launcher(monkeypatch):
    from torchia.kernels.cuda import launcher as cuda_launcher

    use_cuda_launchers(monkeypatch)
    monkeypatch.setattr(device_check, "CHECKED_DEVICES", {"cpu"})
    return cuda_launcher


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("case", ["strong", "weak_los", "wide", "tall"])
def test_matches_the_stored_reference(case, reference):
    stored, (name, options) = np.load(DATA / "steps.npz"), REFERENCES[reference]
    solver = build(name, max_iterations=20, tolerance=0, history=True, backend="fused", **options)
    solution = solver(
        stored[f"{case}.channels"], stored[f"{case}.power"], init=stored[f"{case}.init"]
    )
    assert_close(solution.history[:, [0, 1, 4, 19]].T, stored[f"{case}.{reference}"], 1e-8)


@pytest.mark.parametrize(
    "name", ["reconfigurable", "max_sinr", "wmmse", "sum_rate", "gauss_newton_ia"]
)
def test_short_launches_in_small_batches_give_what_torch_gives(name, cuda_launcher, monkeypatch):
    monkeypatch.setattr(cuda_launcher, "_OPERATIONS_PER_LAUNCH", 1)
    monkeypatch.setattr(cuda_launcher, "WORKSPACE_BYTES", 25_000)
    monkeypatch.setattr(cuda_launcher, "_BLOCK", 2)
    H = channels(7, 3, [2, 3, 2], [3, 2, 3])
    H[0][0][4] = 0
    options = {"max_iterations": 9, "tolerance": 0.05, "history": True}
    options |= {"starts": 1} if name == "sum_rate" else {}
    counts = []
    fused = build(name, backend="fused", **options)(H, 30.0, progress=counts.append)
    assert_same = (
        assert_same_up_to_rotation if name in ("wmmse", "sum_rate") else assert_same_solution
    )
    assert_same(fused, build(name, backend="torch", **options)(H, 30.0), 1e-6)
    assert sum(counts) == 7


def test_cells_weights_and_both_precisions_in_one_batch():
    cells, power = [0, 1, 0], torch.tensor([[1.0], [1e7], [10.0]])
    H = channels(3, 3, 1, 3, serving=cells, dtype=torch.complex64)
    fused, plain = (
        build("wmmse", max_iterations=4, history=True, backend=backend)(
            H, power, 1.0, "random", seeded(), serving=cells, weights=[1, 2, 3]
        )
        for backend in ("fused", "torch")
    )
    assert_close(fused.history, plain.history, 1e-2)
    assert build("wmmse", backend="fused", history=True)(H[:0], serving=cells).history.shape == (
        0,
        0,
    )


@pytest.mark.parametrize("name", LEARNED)
def test_fused_layers_in_small_chunks_give_what_torch_gives(name, cuda_launcher, monkeypatch):
    monkeypatch.setattr(cuda_launcher, "WORKSPACE_BYTES", 20_000)
    network = learned(name, 2).double()
    call = {"serving": [1, 0, 1], "weights": [1, 2, 3]} if network.takes_serving else {}
    H = channels(3, 3, 2, 2, serving=call.get("serving"))
    found, expected = (layer_results(network, b, H, 10.0, **call) for b in ("fused", "torch"))
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-8)


@pytest.mark.parametrize(("size", "block"), [((2, 2), 2), ((1, 1), None)], ids=["blocks", "pairs"])
def test_the_layers_for_errors_and_blocks_give_what_torch_gives(size, block):
    H, call = channels((1, 3), 2, *size), {"error_variance": 0.1, "subcarriers_per_block": block}
    found, expected = (layer_results(robust(1), b, H, 10.0, **call) for b in ("fused", "torch"))
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-8)


def test_the_layers_for_pairs_and_for_linear_precoders_give_what_torch_gives():
    network, H = learned("general_unfolded_wmmse", 2).double(), channels(3, 4, 1, 1)
    found, expected = (layer_results(network, b, H, 10.0) for b in ("fused", "torch"))
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-8)
    H, solver = channels(3, 3, 1, 5, serving=[0] * 3), torchia.ZeroForcingPrecoder
    results = (solver(True, backend=b)(H, 10.0, serving=[0] * 3) for b in ("fused", "torch"))
    assert_same_solution(*results, 1e-8)


def test_a_layer_that_fails_its_check_warns_once_and_leaves_it_to_torch(monkeypatch, tmp_path):
    from torchia.kernels.cuda import operator_check, operator_launcher

    forward, layer = operator_launcher.Launcher.forward, torchia.layers.Waterfilling()
    monkeypatch.setattr(
        operator_launcher.Launcher, "forward", lambda *x: [y * 2 for y in forward(*x)]
    )
    monkeypatch.setattr(operator_check, "WORTH_COMPILING", 3)
    monkeypatch.setenv("TORCHIA_CACHE_DIR", str(tmp_path))  # a stored kernel would be used at once
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for call in range(1, 6):
            assert_close(layer(torch.tensor([2.0, 1.0])).powers, [0.75, 0.25], 1e-7)
            assert sum("differs" in str(x.message) for x in caught) == (call >= 3)
