"""The loop of the fused path on CUDA: one thread per channel, a few iterations per launch."""

from typing import Any, NamedTuple

from numba import config, cuda

from torchia.kernels.simd.arrays import register_with_cuda, thread_view
from torchia.kernels.simd.numbers import Array, plain
from torchia.kernels.solvers import common
from torchia.kernels.solvers.workspace import Workspace, step_module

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
        if status.iterations[row] == 0:
            work = thread_view(memory, row)
            common.prepare(work)
            if from_svd:
                common.svd_start(work, status.stream_limits[:, row])
        last = status.iterations[row] + rounds
        while status.iterations[row] < last:
            # The verdict is 0. Adding it keeps the compiler from holding every array's address in
            # registers for the whole loop, which would spill them.
            work = thread_view(memory, row + status.verdicts[row])
            common.receive(work)
            iteration, sum_rate = status.iterations[row], 0.0
            for k in range(work.rates.shape[0]):
                sum_rate += plain(work.weights[k] * work.rates[k])
            if iteration and status.history.shape[0]:
                status.history[iteration - 1, row] = sum_rate
            is_level = abs(sum_rate - status.sum_rates[row]) < tolerance
            if is_level and plain(work.residual[0]) < tolerance:
                status.verdicts[row] = CONVERGED
                return
            if iteration >= status.limits[row]:
                status.verdicts[row] = EXHAUSTED
                return
            status.iterations[row], status.sum_rates[row] = iteration + 1, sum_rate
            same_row = row + status.verdicts[row]
            step(thread_view(memory, same_row), thread_view(own, same_row), options)

    return run
