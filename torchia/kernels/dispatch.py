"""Hand a chunk to the kernel that suits its device and its range of gains."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torchia.kernels.step import CELLS, HOLD, LANES, PAIRS, FusedStep, operations
from torchia.linalg.precision import link_gains
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping, joined_histories
from torchia.signals import Transmission

# A thread's workspace holds 128 bytes per entry of one network, and it notices Ctrl-C between
# iterations. These bounds keep the first to 256 MB and the second to a fraction of a second.
_MAX_ENTRIES = 2**21
_MAX_OPERATIONS = 2**26
_MAX_CELL_OPERATIONS = 2**29

# From so many antennas, lanes within a network beat lanes across them; benchmarks/networks.py.
_CELL_ANTENNAS = 12

# Beyond so much work in one CUDA thread, `auto` leaves a network to the GPU's matrix libraries.
THREAD_OPERATIONS = 2**19

# Link-to-noise ratios for single precision. Above them rounding would swamp the stopping test, and
# below them the squares in a direct link's filters would underflow.
_SINGLE_PRECISION_RANGE = (1e-8, 1e7)

LAUNCHERS = {"cpu": "torchia.kernels.cpu.launcher", "cuda": "torchia.kernels.cuda.launcher"}


def form(
    step: FusedStep, device: torch.device, users: int, cells: int, nr: int, nt: int
) -> str | None:
    """The form of kernel for networks of that size, or `None` if they are beyond all of them.

    It does not depend on the batch, so that neither does a channel's result.
    """
    fits_lanes = users**2 * nr * nt <= _MAX_ENTRIES and operations(users, nr, nt) <= _MAX_OPERATIONS
    if device.type != "cpu" or LAUNCHERS["cpu"] == LAUNCHERS["cuda"]:
        return LANES if fits_lanes else None
    if nr == nt == 1 and cells == users:
        return PAIRS
    streams = users * min(nr, nt)
    fits_cells = (
        streams * (users * nr * (nt + nr) + cells * nt * nt) + 4 * cells * nt**3
        <= _MAX_CELL_OPERATIONS
    )
    is_large = nt >= _CELL_ANTENNAS or users * nt >= _CELL_ANTENNAS * cells * 2
    if step.update != HOLD and fits_cells and (is_large or not fits_lanes):
        return CELLS
    return LANES if fits_lanes else None


def obstacle(step: FusedStep, network: Network, nt: int) -> str | None:
    """Why no kernel can solve `network` in `nt` transmit dimensions, or `None` if one can."""
    if network.device.type not in LAUNCHERS:
        return f"kernels run on the CPU and on CUDA, and H is on {network.device}"
    users, nr, cells = network.users, network.channels.shape[-2], len(network.topology.cells)
    if form(step, network.device, users, cells, nr, nt) is None:
        return f"{users} users with {nr}x{nt} links are beyond the kernel's range"
    return None


def needs_double(problem: Problem) -> Tensor:
    """Which `[B]` of the normalised networks a kernel solves in double precision in any case."""
    gains, (lowest, highest) = link_gains(problem.links), _SINGLE_PRECISION_RANGE
    direct = problem.topology.direct(gains)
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
    channels = problem.links
    chosen = form(step, channels.device, *channels.shape[1:])
    launch = import_module(LAUNCHERS[channels.device.type]).launch

    def solve(
        problem: Problem, start: Transmission | tuple[int, ...], stopping: Stopping
    ) -> Outcome:
        outcome = launch(chosen, step, problem, start, stopping, progress, channels.dtype)
        if outcome.history is None:
            return outcome
        # A launcher records `[iteration, B]`, and only while a channel runs.
        longest = int(outcome.iterations.max()) if len(outcome.iterations) else 0
        steps = torch.arange(longest, device=channels.device)
        recorded = torch.minimum(steps.unsqueeze(-1), outcome.iterations - 1)
        return outcome._replace(history=outcome.history.gather(0, recorded).T)

    if channels.dtype == torch.complex128 or chosen == PAIRS:
        return solve(problem, start, stopping)
    if chosen == CELLS:
        wide = solve(problem._replace(links=channels.to(torch.complex128)), start, stopping)
        return Outcome._make(_narrowed(field) for field in wide)
    promoted = needs_double(problem)
    if not promoted.any():
        return solve(problem, start, stopping)
    groups = [(~promoted, torch.complex64), (promoted, torch.complex128)]
    parts = [
        solve(
            problem.take(rows)._replace(links=channels[rows].to(dtype)),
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


def _narrowed(values: Tensor | None) -> Tensor | None:
    single = {torch.complex128: torch.complex64, torch.float64: torch.float32}
    return None if values is None else values.to(single.get(values.dtype, values.dtype))
