"""The loop for large networks: a thread takes one at a time, and its lanes work within it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchia.kernels.cpu.driver import FINISHED, IDLE, TAKEN, Job
from torchia.kernels.simd.arrays import atomic_add, is_set
from torchia.kernels.solvers.momentum import reduce_backoff, restarted
from torchia.kernels.step import BACKOFF, GIVEN_UP


def driver(program: Any) -> Callable[..., None]:
    """For a module with `view`, `load`, `receive`, `step` and `unload`.

    Its `step` returns whether the precision was enough to go on.
    """
    view, load, receive = program.view, program.load, program.receive
    step, unload = program.step, program.unload

    def run(job: Job, counters: np.ndarray, memory: Any, has_momentum: bool) -> None:
        work = view(memory)
        is_scored = job.tolerance > 0 or len(job.history) > 0 or has_momentum
        row, iteration, previous = IDLE, 0, np.inf
        while not is_set(job.interrupted):
            if row == IDLE:
                place = atomic_add(counters, TAKEN, 1)
                if place >= len(job.queue):
                    break
                row, iteration, previous = job.queue[place], 0, np.inf
                load(job, row, work)
            settings, is_last = job.settings[row], iteration >= job.limits[row]
            sum_rate = receive(job, row, work, settings[BACKOFF], is_scored or is_last)
            if iteration and len(job.history):
                job.history[iteration - 1, row] = sum_rate
            converged = abs(sum_rate - previous) < job.tolerance
            if converged or is_last:
                unload(job, row, work)
                job.iterations[row], job.converged[row] = iteration, converged
                atomic_add(counters, FINISHED, 1)
                row = IDLE
                continue
            momentum = restarted(settings, sum_rate) if has_momentum else 0.0
            if not step(job, row, work, has_momentum, momentum, iteration):
                job.iterations[row], row = GIVEN_UP, IDLE
                continue
            reduce_backoff(settings)
            iteration, previous = iteration + 1, sum_rate

    return run
