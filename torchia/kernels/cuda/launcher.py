"""Run a kernel on CUDA tensors: on their device and torch's current stream, in torch's memory.

Every array has the channels on its last axis, so that the threads of a warp load neighbours.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from numba import config, cuda
from torch import Tensor

from torchia.kernels.cuda.compiler import compiled
from torchia.kernels.cuda.driver import CONVERGED, RUNNING, Status, driver
from torchia.kernels.solvers.workspace import Workspace, allocate
from torchia.kernels.step import FusedStep
from torchia.kernels.support import Kernel
from torchia.linalg import phase_fixes, unit_columns
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Transmission

_BLOCK = 64  # threads
WORKSPACE_BYTES = 2**30
_OPERATIONS_PER_LAUNCH = 2**18  # of one thread: short enough for Ctrl-C and a display's watchdog


def launch(
    kernel: Kernel,
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    stopping: Stopping,
    progress: Progress,
    given: torch.dtype,
) -> Outcome:
    channels = problem.links
    sample = itertools.chain(*workspace(step, problem, start, given, 1))
    size = max(WORKSPACE_BYTES // sum(getattr(field, "nbytes", 0) for field in sample), 1)
    limits = stopping.limit_of_each(channels)
    recorded = int(limits.max()) if stopping.history and len(limits) else 0
    parts = []
    for rows in torch.arange(len(channels), device=channels.device).split(size):
        begin = start.take(rows) if isinstance(start, Transmission) else start
        work, scratch, status = prepared(
            step, problem.take(rows), begin, given, limits[rows], recorded
        )
        _run(
            step,
            work,
            scratch,
            status,
            stopping.tolerance,
            not isinstance(start, Transmission),
            progress,
        )
        parts.append(_results(work, status))
        del work, scratch  # or they would live on beside the next
    *fields, history = (torch.cat(column) for column in zip(*parts, strict=True))
    results: list[Any] = [*fields, history.T if stopping.history else None]
    return Outcome(*results)


def workspace(
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    given: torch.dtype,
    count: int,
) -> tuple[Workspace, Any]:
    channels = problem.links
    dtypes = {complex: channels.dtype, float: channels.dtype.to_real(), int: torch.int64}

    def zeros(kind: type, *shape: int) -> Tensor:
        return channels.new_zeros((*shape, count), dtype=dtypes[kind])

    streams = start.powers.shape[-1] if isinstance(start, Transmission) else max(start)
    nr, nt = channels.shape[-2:]
    return allocate(step.name, zeros, problem.topology.serving, nr, nt, streams, given)


def prepared(
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    given: torch.dtype,
    limits: Tensor,
    recorded: int,
) -> tuple[Workspace, Any, Status]:
    count = len(limits)
    work, scratch = workspace(step, problem, start, given, count)
    inputs = [(work.channels, problem.links)]
    inputs += zip((work.weights, work.settings), step.per_channel(problem), strict=True)
    if isinstance(start, Transmission):
        inputs += [(work.precoders, start.precoders), (work.powers, start.powers)]
    for target, source in inputs:
        target.copy_(source.detach().movedim(0, -1))
    work.multipliers.fill_(1)
    work.fresh.fill_(1)
    stream_limits = torch.zeros_like(work.serving)
    for k, transmitter in enumerate(problem.topology.serving):
        work.serving[k].fill_(transmitter)
        stream_limits[k].fill_(0 if isinstance(start, Transmission) else start[k])
    return (
        work,
        scratch,
        Status(
            limits=limits.contiguous(),
            iterations=limits.new_zeros(count),
            verdicts=limits.new_full((count,), RUNNING),
            sum_rates=limits.new_full((count,), math.inf, dtype=torch.float64),
            history=work.rates.new_zeros((recorded, count)),
            stream_limits=stream_limits,
        ),
    )


def _run(
    step: FusedStep,
    work: Workspace,
    scratch: Any,
    status: Status,
    tolerance: float,
    from_svd: bool,
    progress: Progress,
) -> None:
    users, _, nr, nt, count = work.channels.shape
    if not count:
        return
    rounds = max(_OPERATIONS_PER_LAUNCH // step.operations(users, nr, nt, work.powers.shape[1]), 1)
    with on_stream_of(work.channels) as stream:
        arguments = (
            *map(shared, (work, scratch, status)),
            step.options,
            float(tolerance),
            from_svd,
            rounds,
        )
        device, dtype = work.channels.device, work.channels.dtype
        function = compiled(step.name, lambda: driver(step.name), device, dtype, arguments)
        run = configured(function, count, stream)
        running = count
        while running:
            run(*arguments)
            before, running = running, int((status.verdicts == RUNNING).sum())
            progress(before - running)


def configured(kernel: Any, threads: int, stream: Any) -> Any:
    with warnings.catch_warnings():  # the size of a batch is the user's business
        warnings.filterwarnings("ignore", "(?s).*Grid size")
        return kernel[math.ceil(threads / _BLOCK), min(_BLOCK, threads), stream]


def shared(record: Any) -> Any:
    """The same memory, as arrays that a kernel takes. The simulator's are NumPy's."""

    def array(field: Tensor) -> Any:
        return field.numpy() if field.is_cpu else cuda.as_cuda_array(field, sync=False)

    return type(record)(*(array(x) if isinstance(x, Tensor) else x for x in record))


@contextmanager
def on_stream_of(values: Tensor) -> Iterator[Any]:
    if config.ENABLE_CUDASIM:
        yield 0
        return
    with torch.cuda.device(values.device), cuda.gpus[values.device.index]:
        handle = torch.cuda.current_stream(values.device).cuda_stream
        yield cuda.external_stream(handle) if handle else cuda.default_stream()


def _results(work: Workspace, status: Status) -> tuple[Tensor, ...]:
    precoders, powers, receivers, rates = (
        field.movedim(-1, 0) for field in (work.precoders, work.powers, work.receivers, work.rates)
    )
    phases = phase_fixes(precoders) * (powers > 0).unsqueeze(-2)
    streams = (precoders * phases, powers, unit_columns(receivers) * phases)
    return *streams, rates, status.iterations, status.verdicts == CONVERGED, status.history.T
