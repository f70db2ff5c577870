"""Run a job on as many threads as torch uses.

They are plain threads that last for one job. Numba's own pool would change torch's thread count
and would not survive a fork.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from importlib import import_module
from typing import Any

import numpy as np
import torch

from torchia.kernels.cpu import serial_driver
from torchia.kernels.cpu.compiler import compiled
from torchia.kernels.cpu.driver import CANCELLED, FINISHED, IDLE, Job, Seats, driver
from torchia.kernels.lanes.arrays import zeros_of
from torchia.kernels.lanes.numbers import lane_count
from torchia.kernels.step import LANES, FusedStep, operations
from torchia.kernels.steps.workspace import allocate, step_module
from torchia.problem.outcome import Progress

_BRIEF = 2**21  # operations of a job that is over sooner than a thread would start


def run_job(form: str, step: FusedStep, job: Job, given: torch.dtype, progress: Progress) -> None:
    """Unless the job is brief, this thread only waits, to report progress and take Ctrl-C."""
    if not len(job.queue):
        return
    at_once = lane_count(job.channels.dtype) if form == LANES else 1
    threads, counters = math.ceil(len(job.queue) / at_once), np.zeros(3, np.int64)
    name, source, memory = _program(form, step, job, given)
    calls = [(job, counters, *memory()) for _ in range(min(torch.get_num_threads(), threads))]
    kernel = compiled(name, source, calls[0])

    def work(arguments: Any) -> None:
        torch.set_flush_denormal(True)  # denormals are slow
        kernel(*arguments)

    _, users, _, nr, nt = job.channels.shape
    if threads == 1 and int(job.limits.max()) * operations(users, nr, nt) < _BRIEF:
        was_flushing = not np.float32(1e-38) * np.float32(0.5)
        try:
            work(calls[0])
        finally:
            torch.set_flush_denormal(was_flushing)
        progress(int(counters[FINISHED]))
        return
    with ThreadPoolExecutor(len(calls), thread_name_prefix="torchia") as pool:
        try:
            pending = {pool.submit(work, arguments) for arguments in calls}
            reported = 0
            while pending:
                done, pending = wait(pending, timeout=0.1)
                for future in done:
                    future.result()
                finished = int(counters[FINISHED])
                progress(finished - reported)
                reported = finished
        finally:
            counters[CANCELLED] = 1


def _program(
    form: str, step: FusedStep, job: Job, given: torch.dtype
) -> tuple[str, Callable[[], Any], Callable[[], tuple[Any, ...]]]:
    """The kernel's name, a maker of its source, and a maker of one thread's further arguments."""
    if form != LANES:
        module = import_module(f"torchia.kernels.cpu.{form}")
        return (
            form,
            lambda: serial_driver.driver(module),
            lambda: (module.memory(job, given), step.update),
        )

    def memory() -> tuple[Any, ...]:
        zeros, lanes = zeros_of(job.channels.dtype), lane_count(job.channels.dtype)
        (nr, nt), d = job.channels.shape[-2:], job.powers.shape[-1]
        work, scratch = allocate(step.name, zeros, tuple(job.serving.tolist()), nr, nt, d, given)
        work.serving[:, 0] = job.serving
        seats = Seats(np.full(lanes, IDLE, np.int64), np.zeros(lanes, np.int64), np.zeros(lanes))
        return work, scratch, seats, step.options

    return step.name, lambda: driver(step_module(step.name).step), memory
