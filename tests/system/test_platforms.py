"""Windows, a GPU's libraries and a full disk, each through a mock."""

import errno
import importlib.machinery
import os
import signal
import sys
import threading
import types

import numpy as np
import psutil
import pytest
import torch
from lightning.fabric.strategies.launchers.subprocess_script import _basic_subprocess_cmd
from support import assert_close, channels, seeded

import torchia
from torchia import linalg
from torchia.cli import main
from torchia.commands import solve
from torchia.kernels.cpu import threads
from torchia.system import memory, shell
from torchia.system.atomic import atomic_write

pytestmark = pytest.mark.own_device
KERNELS = {
    "lanes": lambda n, count: torchia.ReconfigurablePrecoder(n, 0)(channels(count)),
    "cells": lambda n, count: torchia.WMMSEPrecoder(n, 0)(channels(count, 2, 17, 17)),
    "pairs": lambda n, count: torchia.WMMSEPrecoder(n, 0)(channels(count, 5, 1, 1)),
    "ascent": lambda n, count: torchia.MaxMinPrecoder(n, 0)(channels(count, 3, 1, 2)),
}


@pytest.mark.parametrize("form", KERNELS)
def test_kernels_run_where_numpy_s_default_integer_has_32_bits(form, monkeypatch):
    def narrow(function):
        def call(*arguments, **keywords):
            found = function(*arguments, **keywords)
            is_default = "dtype" not in keywords and found.dtype == np.int64
            return found.astype(np.int32) if is_default else found

        return call

    expected = KERNELS[form](3, 4)
    threads._spare_memory.clear()
    for name in ("arange", "append", "cumsum"):
        monkeypatch.setattr(np, name, narrow(getattr(np, name)))
    assert_close(KERNELS[form](3, 4).rates, expected.rates, 0)


def test_memory_is_known_without_performance_counters(monkeypatch):
    def disabled():
        raise RuntimeError("PdhAddEnglishCounterW failed. Performance counters may be disabled.")

    monkeypatch.setattr(psutil, "swap_memory", disabled)
    assert 0 < memory.host_memory() <= psutil.virtual_memory().total


def test_torchia_exe_starts_further_processes_as_torchia(monkeypatch):
    launcher = types.ModuleType("__main__")
    launcher.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    monkeypatch.setitem(sys.modules, "__main__", launcher)
    monkeypatch.setattr(sys, "argv", ["Scripts/torchia.exe", "sweep", "no_such", "--devices", "2"])
    assert main() == 2
    assert _basic_subprocess_cmd()[1:4] == ["-m", "torchia.__main__", "sweep"]


def test_suggested_commands_suit_the_shells_of_windows(monkeypatch):
    monkeypatch.setattr(shell, "sys", types.SimpleNamespace(platform="win32"))
    words = [r"C:\data\h.mat", "--layout", "(rx nr) nt", "rx=3,tx=3", "H{:}", "a&b"]
    assert (
        shell.command_line(words) == r'C:\data\h.mat --layout "(rx nr) nt" "rx=3,tx=3" "H{:}" "a&b"'
    )
    for active in ('a" & b', "%PATH%", "$(b)", "a`b"):
        assert active not in shell.command_line([active])


def test_running_out_of_memory_on_windows_gets_one_line(monkeypatch, capsys):
    def run(arguments):
        raise RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes.")

    monkeypatch.setattr(solve, "run", run)
    assert main(["solve", "h.npy"]) == 2
    assert capsys.readouterr().err.startswith("torchia: error: out of memory")


def test_a_full_disk_names_the_file(tmp_path, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.EFBIG, "File too large")

    monkeypatch.chdir(tmp_path)
    np.save("h.npy", channels())
    monkeypatch.setattr(os, "fsync", full)
    assert main(["solve", "h.npy", "--snr-db", "0", "--output", "s.mat"]) == 2
    assert capsys.readouterr().err.endswith("File too large: 's.mat'\n")
    with (
        pytest.raises(FileNotFoundError, match=r"absent.*a\.npz'"),
        atomic_write(tmp_path / "absent/a.npz"),
    ):
        pass


@pytest.fixture
def gpu_libraries(monkeypatch):
    """The torch code of GPUs. Returns the batch sizes that `eigh` gets."""
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(linalg.basic, "LAPACK_DEVICES", set())
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda x: sizes.append(x.shape[:-2].numel()) or eigh(x)
    )
    monkeypatch.delattr(torch.linalg, "qr")
    return sizes


def test_eigh_gets_at_most_16384_matrices_a_call(gpu_libraries):
    hermitian = linalg.gram(torch.randn(2500, 7, 5, 5, dtype=torch.complex128, generator=seeded()))
    values, vectors = linalg.hermitian_modes(hermitian)
    assert gpu_libraries == [16384, 17500 - 16384]
    assert_close(hermitian @ vectors, vectors * values.unsqueeze(-2), 1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (9, 4), (300, 12)])
def test_the_batched_qr_is_orthonormal_whatever_the_rank(shape, gpu_libraries, dtype):
    tall = torch.randn(4, *shape, dtype=dtype, generator=seeded())
    tall[1], tall[2, :, 0], tall[3, :, -1] = 0, 0, tall[3, :, 0]
    Q, R = linalg.basic.qr(tall)
    assert_close(Q @ R, tall, 200 * torch.finfo(dtype).eps)
    assert_close(Q.mH @ Q, torch.eye(shape[1]).expand(4, -1, -1), 20 * torch.finfo(dtype).eps)
    assert torch.equal(R, R.triu())


def test_large_arrays_are_reduced_without_torch_s_qr(request):
    drop = torchia.cellular_channels(4, 3, 2, 2, 64, generator=seeded(), dtype=torch.complex128)
    expected = torchia.WMMSEPrecoder(5, 0, backend="torch")(**drop)
    request.getfixturevalue("gpu_libraries")
    assert_close(torchia.WMMSEPrecoder(5, 0, backend="torch")(**drop).rates, expected.rates, 1e-4)


def test_ctrl_c_ends_an_iteration_of_the_ascent_that_has_begun(monkeypatch):
    """The flag is raised at the start of the search for multipliers, which then does no work."""
    jobs, run_here = [], threads._run_here

    def noted(kernel, job, counters, memory, has_momentum):
        # Only the checks within an iteration see this flag; the loop around them has the job's.
        loops = memory.model.loops._replace(interrupted=np.ones(1, np.int64))
        model = memory.model._replace(loops=loops)
        jobs.append(model)
        run_here(kernel, job, counters, memory._replace(model=model), has_momentum)

    monkeypatch.setattr(threads, "_run_here", noted)
    torchia.MaxMinPrecoder(1, 0)(channels(1, 40, 1, 1))
    assert not jobs[0].beamformers.any()
    monkeypatch.setattr(threads, "_run_here", lambda *x: jobs.append(x[3].model) or run_here(*x))
    torchia.MaxMinPrecoder(1, 0)(channels(1, 40, 1, 1))
    assert jobs[1].beamformers.all()


def test_a_large_alignment_runs_where_ctrl_c_can_reach_it():
    def interrupt(count):
        if threading.active_count() > before:
            signal.raise_signal(signal.SIGINT)

    before = threading.active_count()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    solver = torchia.GaussNewtonIAPrecoder(1, 100, 0, check_feasibility=False)
    with pytest.raises(KeyboardInterrupt):
        solver(channels(1, 22, 2, 2), progress=interrupt)
