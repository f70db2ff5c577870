"""Run a job on as many threads as torch uses.

They are plain threads that last for one job. Numba's own pool would change torch's thread count
and would not survive a fork.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import torch

from torchia.kernels.cpu import blocks_driver, serial_driver, team
from torchia.kernels.cpu.compiler import compiled
from torchia.kernels.cpu.driver import FINISHED, IDLE, Job, LaneState, driver
from torchia.kernels.simd.arrays import zeros_of
from torchia.kernels.simd.numbers import lane_count
from torchia.kernels.solvers.workspace import allocate, step_module
from torchia.kernels.step import FusedStep
from torchia.kernels.support import ASCENT, BLOCKS, LANES, Kernel
from torchia.problem.outcome import Progress

_BRIEF = 2**21  # operations of a job that is over sooner than a thread would start
_Memory = tuple[Any, ...]
_spare_memory: dict[tuple[Any, ...], tuple[_Memory, list[np.ndarray]]] = {}
_MOST_SPARES = 8


def run_job(
    kernel: Kernel, step: FusedStep, job: Job, given: torch.dtype, progress: Progress
) -> None:
    """Unless the job is brief, this thread only waits, to report progress and take Ctrl-C."""
    if not len(job.queue):
        return
    at_once = lane_count(job.channels.dtype) if kernel is LANES else 1
    if kernel is BLOCKS:
        at_once = blocks_driver.slot_count(job, torch.get_num_threads())
    threads, counters = math.ceil(len(job.queue) / at_once), np.zeros(2, np.int64)
    name, source, memory = _program(kernel, step, job, given, at_once)
    (_, users, _, nr, nt), (_, subcarriers, size) = job.channels.shape, job.wideband
    nr, nt = nr // size, nt // -(-subcarriers // size)
    work = (
        threads
        * subcarriers
        * int(job.limits.max())
        * step.operations(users, nr, nt, job.powers.shape[-1])
    )
    # The ascent's iteration has a search within it, and the blocks' memory depends on the batch.
    if work < _BRIEF and kernel not in (ASCENT, BLOCKS):
        sizes = job.channels.shape[1:], job.powers.shape[-1], job.serving.tobytes()
        kind = (kernel.name, step.name, step.options, job.channels.dtype, given, *sizes)
        with _reused_memory(kind, memory) as own:
            _run_here(compiled(name, source, (job, counters, *own)), job, counters, *own)
        progress(int(counters[FINISHED]))
        return
    calls = [(job, counters, *memory()) for _ in range(min(torch.get_num_threads(), threads))]
    function, have_started = compiled(name, source, calls[0]), threading.Event()

    def run(arguments: Any) -> None:
        have_started.wait()  # or this thread would take the core of the one that starts the rest
        _run_here(function, *arguments)

    if len(calls) > 1:
        team.pause_openmp_threads()
    with ThreadPoolExecutor(len(calls), thread_name_prefix="torchia") as pool:
        try:
            pending = {pool.submit(run, arguments) for arguments in calls}
            have_started.set()
            reported = 0
            while pending:
                done, pending = wait(pending, timeout=0.1)
                for future in done:
                    future.result()
                finished = int(counters[FINISHED])
                progress(finished - reported)
                reported = finished
        except BaseException:
            job.interrupted[0] = 1
            raise
        finally:
            have_started.set()


@contextmanager
def _reused_memory(kind: tuple[Any, ...], memory: Callable[[], _Memory]) -> Iterator[_Memory]:
    """Brief jobs come in loops, so each leaves its memory to the next of its `kind`."""
    spare = _spare_memory.pop(kind, None)
    own = memory() if spare is None else spare[0]
    numbers = _number_arrays(own) if spare is None else spare[1]
    yield own
    for array in numbers:  # idle lanes leave NaNs where a kernel expects zeros
        array.fill(0)
    if len(_spare_memory) >= _MOST_SPARES:
        _spare_memory.clear()
    _spare_memory[kind] = own, numbers


def _number_arrays(record: Any) -> list[np.ndarray]:
    """All within nested tuples, other than those of indices."""
    if isinstance(record, tuple):
        return [array for field in record for array in _number_arrays(field)]
    return [record] if isinstance(record, np.ndarray) and record.dtype.kind in "fc" else []


def _run_here(kernel: Callable[..., None], *arguments: Any) -> None:
    was_flushing = not np.float32(1e-38) * np.float32(0.5)
    try:
        torch.set_flush_denormal(True)  # denormals are slow
        kernel(*arguments)
    finally:
        torch.set_flush_denormal(was_flushing)


def _program(
    kernel: Kernel, step: FusedStep, job: Job, given: torch.dtype, at_once: int
) -> tuple[str, Callable[[], Any], Callable[[], _Memory]]:
    """The name to compile under, and functions that make its source and one thread's memory."""
    has_momentum = step.name == "momentum"
    if kernel is BLOCKS:
        return (
            kernel.name,
            blocks_driver.driver,
            lambda: (blocks_driver.memory(job, given, at_once), has_momentum),
        )
    if kernel is not LANES:
        module = import_module(f"torchia.kernels.cpu.{kernel.name}")
        return (
            kernel.name,
            lambda: serial_driver.driver(module),
            lambda: (module.memory(job, given, step), has_momentum),
        )

    def memory() -> _Memory:
        zeros, lanes = zeros_of(job.channels.dtype), lane_count(job.channels.dtype)
        (nr, nt), d = job.channels.shape[-2:], job.powers.shape[-1]
        work, scratch = allocate(step.name, zeros, tuple(job.serving.tolist()), nr, nt, d, given)
        work.serving[:, 0] = job.serving
        work = work._replace(interrupted=job.interrupted.reshape(1, 1))
        lane_state = LaneState(
            np.full(lanes, IDLE, np.int64), np.zeros(lanes, np.int64), np.zeros(lanes)
        )
        return work, scratch, lane_state, step.options

    return step.name, lambda: driver(step_module(step.name).step), memory
