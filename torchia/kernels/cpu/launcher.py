"""From torch's CPU tensors to kernel jobs and back."""

from typing import Any

import numpy as np
import torch

from torchia.kernels.cpu.driver import Budgets, Demands, Job, Wideband
from torchia.kernels.cpu.threads import run_job
from torchia.kernels.step import FusedStep
from torchia.kernels.support import ASCENT, LANES, Kernel
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping, no_progress
from torchia.signals import Transmission

_OPENING = 4  # iterations before a step that may `regroup` has its networks sorted
_NO_BUDGETS = Budgets(np.zeros((0, 0, 0), np.intp), 0, 1)
_NO_DEMANDS = Demands(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), 0.0)
_EXACT = Wideband(np.zeros((0,) * 5), 1, 1)


def launch(
    kernel: Kernel,
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    stopping: Stopping,
    progress: Progress,
    given: torch.dtype,
) -> Outcome:
    job = _job(step, problem, start, stopping)
    if kernel is ASCENT:
        owners, *sizes = problem.antenna_budgets[:3]
        job = job._replace(budgets=Budgets(np.array(owners.numpy(), np.intp, order="C"), *sizes))
    if kernel is ASCENT and (demands := problem.demands) is not None:
        arrays = [np.array(x.numpy(force=True), order="C") for x in demands[:3]]
        job = job._replace(demands=Demands(arrays[0], arrays[1], arrays[2], demands.reward))
    _solve(kernel, step, job, given, progress)
    fields: list[Any] = [torch.from_numpy(getattr(job, name)) for name in Outcome._fields[:-1]]
    fields.append(torch.from_numpy(job.history) if stopping.history else None)
    outcome = Outcome(*fields)
    if problem.link_model.blocks is None:
        return outcome
    return outcome._replace(
        receivers=outcome.receivers.unflatten(1, (job.wideband.subcarriers, -1))
    )


def _solve(
    kernel: Kernel, step: FusedStep, job: Job, given: torch.dtype, progress: Progress
) -> None:
    if not (step.regroup and kernel is LANES):
        run_job(kernel, step, job, given, progress)
        return
    run_job(kernel, step, job._replace(limits=np.minimum(job.limits, _OPENING)), given, no_progress)
    # A thread's loops run to the largest stream counts among its lanes, and most streams that go
    # have gone by now. So the rest runs in an order that puts equal counts side by side.
    rows = np.flatnonzero(~job.converged & (job.iterations < job.limits))
    counts = np.count_nonzero(job.powers[rows], axis=-1)
    progress(len(job.queue) - len(rows))
    run_job(
        kernel,
        step,
        job._replace(queue=rows[np.lexsort(-counts.T)], from_svd=False),
        given,
        progress,
    )


def _job(
    step: FusedStep, problem: Problem, start: Transmission | tuple[int, ...], stopping: Stopping
) -> Job:
    channels, topology = problem.links, problem.topology
    batch, users, _, nr, nt = channels.shape
    links = np.ascontiguousarray(channels.numpy(force=True))
    real, wideband, (variances, blocks, _) = links.real.dtype, _EXACT, problem.link_model
    if variances is not None:
        wideband = wideband._replace(variances=np.array(variances.numpy(force=True), order="C"))
    if blocks is not None:
        wideband = wideband._replace(subcarriers=blocks.subcarriers, size=blocks.size)
    if isinstance(start, Transmission):
        precoders = start.precoders.numpy(force=True).astype(links.dtype, order="C")
        powers = start.powers.numpy(force=True).astype(real, order="C")
    else:
        precoders = np.zeros((batch, users, nt, max(start)), links.dtype)
        powers = np.zeros((batch, users, max(start)), real)
    if problem.weights is None and step.backoff is None:  # sooner than through tensors
        weights, settings = np.ones((batch, users), real), np.ones((batch, 4), real)
    else:
        given = step.per_channel(problem)
        weights, settings = (x.numpy(force=True).astype(real, order="C") for x in given)
    from_svd = not isinstance(start, Transmission)
    limits = np.full(batch, np.asarray(stopping.limits), np.int64)
    recorded = int(limits.max(initial=0)) if stopping.history else 0
    try:  # iteration first, so that pages beyond the longest run are never touched
        history = np.zeros((recorded, batch), real)
    except (MemoryError, ValueError):
        raise MemoryError(
            f"history=True has no memory for max_iterations={recorded} of {batch} network(s)"
        ) from None
    return Job(
        channels=links,
        queue=np.arange(batch, dtype=np.intp),
        limits=limits,
        tolerance=float(stopping.tolerance),
        weights=weights,
        settings=settings,
        serving=np.array(topology.serving, np.intp),
        budgets=_NO_BUDGETS,
        demands=_NO_DEMANDS,
        wideband=wideband,
        stream_limits=np.array(start if from_svd else topology.full_streams, np.intp),
        from_svd=from_svd,
        precoders=precoders,
        powers=powers,
        receivers=np.empty(
            (batch, wideband.subcarriers * users, nr // wideband.size, powers.shape[-1]),
            links.dtype,
        ),
        rates=np.empty((batch, users), real),
        iterations=np.zeros(batch, np.int64),
        converged=np.zeros(batch, bool),
        history=history,
        interrupted=np.zeros(1, np.int64),
    )
