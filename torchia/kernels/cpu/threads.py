"""Run a job on as many threads as torch uses.

They are plain threads that last for one job. Numba's own pool would change torch's thread count
and would not survive a fork.
"""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch

from torchia.kernels.cpu.compiler import compiled
from torchia.kernels.cpu.driver import CANCELLED, FINISHED, IDLE, Job, Seats
from torchia.kernels.lanes.arrays import lane_zeros
from torchia.kernels.lanes.numbers import lane_count
from torchia.kernels.step import FusedStep
from torchia.kernels.steps.workspace import Workspace, allocate
from torchia.problem.outcome import Progress


def run_job(step: FusedStep, job: Job, given: torch.dtype, progress: Progress) -> None:
    """The calling thread only waits, so that it can report progress and take Ctrl-C."""
    if not len(job.queue):
        return
    lanes, counters = lane_count(job.channels.dtype), np.zeros(3, np.int64)
    calls = [
        (job, counters, *_workspace(step, job, given), _idle(lanes), step.options)
        for _ in range(min(torch.get_num_threads(), math.ceil(len(job.queue) / lanes)))
    ]
    kernel = compiled(step.name, calls[0])

    def work(arguments: Any) -> None:
        torch.set_flush_denormal(True)  # denormals are slow; the setting ends with this thread
        kernel(*arguments)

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


def _workspace(step: FusedStep, job: Job, given: torch.dtype) -> tuple[Workspace, Any]:
    def zeros(kind: type, *shape: int) -> np.ndarray:
        if kind is int:
            return np.zeros((*shape, 1), np.intp)
        return lane_zeros(shape, job.channels.dtype if kind is complex else job.rates.dtype)

    *_, nr, nt = job.channels.shape
    work, scratch = allocate(
        step.name, zeros, tuple(job.serving.tolist()), nr, nt, job.powers.shape[-1], given
    )
    work.serving[:, 0] = job.serving
    return work, scratch


def _idle(lanes: int) -> Seats:
    return Seats(np.full(lanes, IDLE, np.int64), np.zeros(lanes, np.int64), np.zeros(lanes))
