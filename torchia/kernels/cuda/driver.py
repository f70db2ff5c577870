"""The loop of the fused path on CUDA: one thread per channel, a few iterations per launch."""

from typing import Any, NamedTuple

from numba import config, cuda

from torchia.kernels.lanes.arrays import register_with_cuda, thread_view
from torchia.kernels.lanes.numbers import Array, plain
from torchia.kernels.steps import common
from torchia.kernels.steps.workspace import Workspace, step_module

RUNNING, CONVERGED, EXHAUSTED = range(3)


class Status(NamedTuple):
    """What lasts between launches, beside the workspace. The last axis runs over the channels."""

    limits: Array
    iterations: Array
    verdicts: Array  # RUNNING, CONVERGED or EXHAUSTED
    sum_rates: Array  # after the previous iteration
    history: Array  # [most iterations, B], or [0, B] to record none
    stream_limits: Array  # [K, B], for the SVD start


def driver(name: str) -> Any:
    step = step_module(name).step
    if not config.ENABLE_CUDASIM:
        register_with_cuda()

    def run(
        memory: Workspace,
        own: Any,
        status: Status,
        options: Any,
        tolerance: float,
        from_svd: bool,
        rounds: int,
    ) -> None:
        row = cuda.grid(1)
        if row >= status.limits.shape[0] or status.verdicts[row] != RUNNING:
            return
        work, scratch = thread_view(memory, row), thread_view(own, row)
        iteration, previous = status.iterations[row], status.sum_rates[row]
        if iteration == 0:
            common.prepare(work)
            if from_svd:
                common.svd_start(work, status.stream_limits[:, row])
        for _ in range(rounds):
            common.receive(work)
            sum_rate = 0.0
            for k in range(work.rates.shape[0]):
                sum_rate += plain(work.weights[k] * work.rates[k])
            if iteration and status.history.shape[0]:
                status.history[iteration - 1, row] = sum_rate
            if abs(sum_rate - previous) < tolerance:
                status.verdicts[row] = CONVERGED
                break
            if iteration >= status.limits[row]:
                status.verdicts[row] = EXHAUSTED
                break
            step(work, scratch, options)
            iteration, previous = iteration + 1, sum_rate
        status.iterations[row], status.sum_rates[row] = iteration, previous

    return run
