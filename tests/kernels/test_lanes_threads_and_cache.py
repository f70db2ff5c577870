"""What is particular to the fused path: lanes, threads, the cache and living beside torch."""

import multiprocessing
import os
import pickle
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from support import FIELDS, assert_close, assert_same_solution, channels, run_python

import torchia
from torchia import ReconfigurablePrecoder
from torchia.kernels import cache
from torchia.kernels.simd import numbers as lanes

pytestmark = pytest.mark.own_device
FUSED = ReconfigurablePrecoder(backend="fused")


def test_neighbours_and_threads_change_no_bit(dtype):
    H = channels(70, dtype=dtype)
    H[3] = 0
    power = torch.logspace(-2, 8, 70)[:, None]  # both sides of the switch to double precision
    together = FUSED(H, power)
    for row in range(70):
        alone = FUSED(H[row], power[row])
        assert all(torch.equal(getattr(alone, n), getattr(together, n)[row]) for n in FIELDS[:-1])
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        assert_same_solution(FUSED(H, power), together)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)


def test_promoted_channels_keep_their_start_and_history():
    H, power = channels(6, dtype=torch.complex64), torch.tensor([[1.0], [1e7]] * 3)
    init = torch.eye(4).expand(3, 4, 4)
    fused, plain = (
        ReconfigurablePrecoder(6, 0, True, backend)(H, power, init=init).history
        for backend in ("fused", "torch")
    )
    assert_close(fused, plain, 0.01)


def test_beyond_its_range_auto_uses_torch():
    H = channels((), 2, 200, 200)
    assert ReconfigurablePrecoder(1)(H).sum_rate > 0
    with pytest.raises(ValueError, match="beyond the kernel's range"):
        FUSED(H)


def test_ctrl_c_stops_an_endless_run():
    def interrupt(count):
        if threading.active_count() > before:  # the kernel's threads are at work
            signal.raise_signal(signal.SIGINT)

    before = threading.active_count()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        ReconfigurablePrecoder(10**15, 0, backend="fused")(channels(64), progress=interrupt)
    assert threading.active_count() == before


class Solved(torch.utils.data.Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, seed):
        return FUSED(channels(20, seed=seed), 10.0).rates


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_it_runs_in_forked_workers_after_running_in_the_parent():
    expected = torch.stack([Solved()[seed] for seed in range(4)])
    loader = torch.utils.data.DataLoader(
        Solved(), num_workers=2, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(torch.cat(list(loader)), expected)


@pytest.mark.parametrize(
    ("features", "size"),
    [("+avx,+avx2,+avx512f", 64), ("+avx,+avx2,-avx512f", 32), ("+neon", 16), ("", 16)],
)
def test_vector_width_follows_the_cpu(features, size):
    assert lanes.register_bytes(features) == size


SOLVE = """
import torch, torchia
from torchia.kernels.simd import numbers as lanes
H = torchia.ricean_channels(21, generator=torch.Generator().manual_seed(0), dtype=torch.complex128)
print(lanes.VECTOR_BYTES, *torchia.ReconfigurablePrecoder(8, 0)(H, 10.0).sum_rate.tolist())
"""


@pytest.mark.slow
def test_the_narrowest_vectors_compile_once_and_write_nothing_into_the_install(tmp_path):
    install = tmp_path / "site"
    source = Path(torchia.__file__).parent
    shutil.copytree(source, install / "torchia", ignore=shutil.ignore_patterns("__pycache__"))
    files = sorted(install.rglob("*"))
    environment = os.environ | {
        "TORCHIA_CACHE_DIR": str(tmp_path / "cache"),
        "PYTHONDONTWRITEBYTECODE": "1",
        "NUMBA_CPU_NAME": "generic",
    }
    first, second = (run_python(SOLVE, cwd=install, env=environment) for _ in range(2))
    assert "compiling" in first.stderr
    assert (second.stderr, second.stdout) == ("", first.stdout)
    assert sorted(install.rglob("*")) == files
    width, *rates = np.array(first.stdout.split(), float)
    assert width == 16
    assert_close(rates, ReconfigurablePrecoder(8, 0)(channels(21), 10.0).sum_rate, 1e-9)


def test_the_cache_key_covers_every_kernel_file(tmp_path, monkeypatch):
    shutil.copytree(Path(cache.__file__).parent, tmp_path / "kernels")
    with (tmp_path / "kernels" / "solvers" / "common.py").open("a") as file:
        file.write("# edited\n")
    before = cache.kernel_path("step")
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "kernels" / "cache.py"))
    assert cache.kernel_path("step") != before


def test_a_damaged_or_unwritable_cache_is_no_error(tmp_path, caplog):
    def stored(path, value):
        return cache.stored(path, "a kernel", lambda: pickle.dumps(value))

    path = tmp_path / "a.kernel"
    assert (stored(path, 1), stored(path, 2), stored(path / "inside_a_file", 3)) == (1, 1, 3)
    assert "TORCHIA_CACHE_DIR" in caplog.text
    path.write_bytes(path.read_bytes()[:-3])
    assert stored(path, 4) == 4


def test_of_two_that_need_a_kernel_one_compiles_it(tmp_path, caplog):
    path, second = tmp_path / "a.kernel", []

    def compile_():
        second.append(pool.submit(cache.stored, path, "a kernel", lambda: pickle.dumps(2)))
        while "waiting while another" not in caplog.text and not second[0].done():
            time.sleep(0.01)
        return pickle.dumps(1)

    with ThreadPoolExecutor(1) as pool:
        assert (cache.stored(path, "a kernel", compile_), second[0].result()) == (1, 1)


def test_importing_loads_no_heavy_package():
    heavy = "{'numba', 'lightning', 'matplotlib', 'scipy', 'h5py'}"
    assert run_python(f"import sys, torchia; print({heavy} & set(sys.modules))").stdout == "set()\n"
