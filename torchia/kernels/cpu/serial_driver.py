"""The loop for large networks: a thread takes one at a time, and its lanes work within it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchia.kernels.cpu.driver import FINISHED, IDLE, TAKEN, Job
from torchia.kernels.simd.arrays import atomic_add, is_set
from torchia.kernels.simd.numbers import kernel_function
from torchia.kernels.step import GIVEN_UP, MOMENTUM


def driver(program: Any) -> Callable[..., None]:
    """For a module with `view`, `load`, `receive`, `step` and `unload`.

    Its `step` returns whether the precision was enough to go on.
    """
    view, load, receive = program.view, program.load, program.receive
    step, unload = program.step, program.unload

    def run(job: Job, counters: np.ndarray, memory: Any, update: int) -> None:
        work = view(memory)
        is_scored = job.tolerance > 0 or len(job.history) > 0 or update == MOMENTUM
        row, iteration, previous = IDLE, 0, np.inf
        while not is_set(job.interrupted):
            if row == IDLE:
                place = atomic_add(counters, TAKEN, 1)
                if place >= len(job.queue):
                    break
                row, iteration, previous = job.queue[place], 0, np.inf
                load(job, row, work)
            settings, is_last = job.settings[row], iteration >= job.limits[row]
            sum_rate = receive(job, row, work, settings[0], is_scored or is_last)
            if iteration and len(job.history):
                job.history[iteration - 1, row] = sum_rate
            converged = abs(sum_rate - previous) < job.tolerance
            if converged or is_last:
                unload(job, row, work)
                job.iterations[row], job.converged[row] = iteration, converged
                atomic_add(counters, FINISHED, 1)
                row = IDLE
                continue
            momentum = _momentum(settings, sum_rate) if update == MOMENTUM else 0.0
            if not step(job, row, work, update, momentum, iteration):
                job.iterations[row], row = GIVEN_UP, IDLE
                continue
            settings[0] = max(settings[0] * settings[1], 1.0)
            iteration, previous = iteration + 1, sum_rate

    return run


@kernel_function
def _momentum(settings: np.ndarray, sum_rate: float) -> float:
    """As in `torchia.algorithms.momentum`."""
    run = 0.0 if sum_rate < settings[3] else settings[2]
    settings[2], settings[3] = run + 1, sum_rate
    return run / (run + 3)
