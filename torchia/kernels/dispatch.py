"""Hand a chunk to its kernel, in the precision that each of its networks needs."""

from importlib import import_module

import torch
from torch import Tensor

from torchia.kernels.step import GIVEN_UP, FusedStep
from torchia.kernels.support import LAUNCHERS, Kernel, Task
from torchia.linalg.precision import link_gains
from torchia.problem.blocks import Blocks
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Transmission


def task_of(step: FusedStep, problem: Problem) -> Task:
    links = problem.links
    kinds = type(problem.budgets), type(problem.link_model)
    blocks = problem.link_model.blocks or Blocks(1, 1)
    _, users, cells, rows, columns = links.shape
    return Task(
        step, links.device, *kinds, users, cells, rows // blocks.size, columns // blocks.number
    )


def needs_double(problem: Problem, kernel: Kernel) -> Tensor:
    """Which `[B]` of the networks have gains outside that kernel's range for single precision."""
    gains, (lowest, highest) = link_gains(problem.links), kernel.single_range
    direct = problem.topology.direct(gains)
    return ((direct > 0) & (direct < lowest)).any(-1) | (gains.amax((1, 2)) > highest)


def iterate(
    kernel: Kernel,
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    stopping: Stopping,
    progress: Progress,
) -> Outcome:
    """The fused counterpart of `torchia.engine.loop.iterate`.

    `start` is a state, or each user's number of streams for the SVD start.
    """
    links = problem.links
    launch = import_module(LAUNCHERS[links.device.type]).launch

    def solve(dtype: torch.dtype, rows: Tensor | None = None) -> Outcome:
        part, begin, limits = problem, start, stopping.limits
        if rows is not None:
            part, limits = problem.take(rows), stopping.limit_of_each(links)[rows]
            begin = start.take(rows) if isinstance(start, Transmission) else start
        part, until = part._replace(links=part.links.to(dtype)), stopping._replace(limits=limits)
        outcome = launch(kernel, step, part, begin, until, progress, links.dtype)
        outcome = _with_full_history(outcome)
        return outcome if dtype == links.dtype else outcome.in_single_precision()

    if links.dtype == torch.complex128 or kernel.why_double(task_of(step, problem)):
        return solve(torch.complex128)
    (weakest, strongest), (lowest, highest) = problem.gain_range, kernel.single_range
    if lowest <= weakest and strongest <= highest and not kernel.may_give_up:
        return solve(torch.complex64)
    is_double = needs_double(problem, kernel)
    tried = (~is_double).nonzero().squeeze(-1) if is_double.any() else None
    single = solve(torch.complex64, tried)
    is_solved = single.iterations != GIVEN_UP
    if tried is None and is_solved.all():
        return single
    is_double[slice(None) if tried is None else tried] = ~is_solved
    return single.take(is_solved).merged(solve(torch.complex128, is_double), is_double)


def _with_full_history(outcome: Outcome) -> Outcome:
    """A launcher records `[iteration, B]`, and only while a channel runs."""
    if outcome.history is None:
        return outcome
    counts = outcome.iterations.clamp_min(0)
    steps = torch.arange(int(counts.max()) if len(counts) else 0, device=counts.device)
    recorded = torch.minimum(steps.unsqueeze(-1), counts - 1).clamp_min(0)
    return outcome._replace(history=outcome.history.gather(0, recorded).T)
