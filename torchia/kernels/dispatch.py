"""Hand a chunk to the kernel that suits its device and its range of gains."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torchia.kernels.step import FusedStep, operations
from torchia.linalg.precision import link_gains
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping, joined_histories
from torchia.signals import Transmission

# A thread's workspace holds 128 bytes per entry of one network, and it notices Ctrl-C between
# iterations. These bounds keep the first to 256 MB and the second to a fraction of a second.
_MAX_ENTRIES = 2**21
_MAX_OPERATIONS = 2**26

# Link-to-noise ratios for single precision. Above them rounding would swamp the stopping test, and
# below them the squares in a direct link's filters would underflow.
_SINGLE_PRECISION_RANGE = (1e-8, 1e7)

LAUNCHERS = {"cpu": "torchia.kernels.cpu.launcher", "cuda": "torchia.kernels.cuda.launcher"}


def obstacle(network: Network) -> str | None:
    """Why no kernel can solve `network`, or `None` if one can."""
    if network.device.type not in LAUNCHERS:
        return f"kernels run on the CPU and on CUDA, and H is on {network.device}"
    users, (nr, nt) = network.users, network.channels.shape[-2:]
    if users**2 * nr * nt > _MAX_ENTRIES or operations(users, nr, nt) > _MAX_OPERATIONS:
        return f"{users} users with {nr}x{nt} links are beyond the kernel's range"
    return None


def needs_double(channels: Tensor) -> Tensor:
    """Which `[B]` of the normalised networks a kernel solves in double precision in any case."""
    gains, (lowest, highest) = link_gains(channels), _SINGLE_PRECISION_RANGE
    direct = gains.diagonal(dim1=1, dim2=2)
    return (gains.amax((1, 2)) > highest) | ((direct > 0) & (direct < lowest)).any(-1)


def iterate(
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    stopping: Stopping,
    progress: Progress,
) -> Outcome:
    """The fused counterpart of `torchia.engine.loop.iterate`.

    `start` is a state, or each user's number of streams for the SVD start.
    """
    channels = problem.channels
    launch = import_module(LAUNCHERS[channels.device.type]).launch

    def solve(
        problem: Problem, start: Transmission | tuple[int, ...], stopping: Stopping
    ) -> Outcome:
        outcome = launch(step, problem, start, stopping, progress, channels.dtype)
        if outcome.history is None:
            return outcome
        # A launcher records `[iteration, B]`, and only while a channel runs.
        longest = int(outcome.iterations.max()) if len(outcome.iterations) else 0
        steps = torch.arange(longest, device=channels.device)
        recorded = torch.minimum(steps.unsqueeze(-1), outcome.iterations - 1)
        return outcome._replace(history=outcome.history.gather(0, recorded).T)

    if channels.dtype == torch.complex128:
        return solve(problem, start, stopping)
    promoted = needs_double(channels)
    if not promoted.any():
        return solve(problem, start, stopping)
    groups = [(~promoted, torch.complex64), (promoted, torch.complex128)]
    parts = [
        solve(
            problem.take(rows)._replace(channels=channels[rows].to(dtype)),
            start.take(rows) if isinstance(start, Transmission) else start,
            stopping._replace(limits=stopping.limit_of_each(channels)[rows]),
        )
        for rows, dtype in groups
    ]
    order = promoted.to(torch.uint8).argsort(stable=True).argsort()
    fields: list[Any] = []
    for name, single, double in zip(Outcome._fields, *parts, strict=True):
        join = joined_histories if name == "history" else torch.cat
        fields.append(None if single is None else join([single, double.to(single.dtype)])[order])
    return Outcome(*fields)
