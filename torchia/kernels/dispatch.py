"""Hand a chunk to the kernel that suits its device and its range of gains."""

from importlib import import_module

import torch
from torch import Tensor

from torchia.kernels.step import (
    ALIGN,
    ASCENT,
    CELLS,
    GIVEN_UP,
    HOLD,
    LANES,
    PAIRS,
    FusedStep,
    operations,
)
from torchia.linalg.precision import link_gains
from torchia.problem.budgets import Budgets
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Transmission

# A thread's workspace holds 128 bytes per entry of one network, and it notices Ctrl-C between
# iterations. These bounds keep the first to 256 MB and the second to a fraction of a second.
_MAX_ENTRIES = 2**21
_MAX_OPERATIONS = 2**26
_MAX_CELL_OPERATIONS = 2**29

# These three come from the table "forms" of benchmarks/networks.py. Lanes within a network beat
# lanes across them beyond so many antennas a transmitter, or from so many at all users together.
_CELL_ANTENNAS, _CELL_RECEIVERS = 16, 64
# From so many, a shared transmitter's covariance in double beats reflections in single precision.
_COVARIANCE_ANTENNAS = 6

# Beyond so much work in one CUDA thread, `auto` leaves a network to the GPU's matrix libraries.
THREAD_OPERATIONS = 2**19

# Link-to-noise ratios for single precision. Above them rounding would swamp the stopping test, and
# below them the squares in a direct link's filters would underflow.
_SINGLE_PRECISION_RANGE = (1e-8, 1e7)

LAUNCHERS = {"cpu": "torchia.kernels.cpu.launcher", "cuda": "torchia.kernels.cuda.launcher"}


def runs_as_threads(device: torch.device) -> bool:
    """Whether its kernels are those of CUDA, as they are on the CPU too when that is simulated."""
    return LAUNCHERS.get(device.type) != "torchia.kernels.cpu.launcher"


def form(
    step: FusedStep, device: torch.device, users: int, cells: int, nr: int, nt: int
) -> str | None:
    """The form of kernel for networks of that size, or `None` if they are beyond all of them.

    It does not depend on the batch, so that neither does a channel's result.
    """
    fits_lanes = users**2 * nr * nt <= _MAX_ENTRIES and operations(users, nr, nt) <= _MAX_OPERATIONS
    if runs_as_threads(device) or step.update == ALIGN:
        return LANES if fits_lanes else None
    if nr == nt == 1 and cells == users:
        return PAIRS
    streams = users * min(nr, nt)
    fits_cells = (
        streams * (users * nr * (nt + nr) + cells * nt * nt) + 4 * cells * nt**3
        <= _MAX_CELL_OPERATIONS
    )
    is_crowded = cells < users and (nt == _CELL_ANTENNAS or users * nr >= _CELL_RECEIVERS)
    is_large = nt > _CELL_ANTENNAS or is_crowded
    if step.update != HOLD and fits_cells and (is_large or not fits_lanes):
        return CELLS
    return LANES if fits_lanes else None


def is_ascent(step: FusedStep | None, budgets: Budgets | None) -> bool:
    """Whether it takes the form that searches for many multipliers at once, at any size."""
    return budgets is not None or (step is not None and step.name == ASCENT)


def obstacle(step: FusedStep, network: Network, nt: int) -> str | None:
    """Why no kernel can solve `network` in `nt` transmit dimensions, or `None` if one can."""
    if network.device.type not in LAUNCHERS:
        return f"kernels run on the CPU and on CUDA, and H is on {network.device}"
    if is_ascent(step, network.budgets):
        return "this kernel runs on the CPU only" if runs_as_threads(network.device) else None
    users, nr, cells = network.users, network.channels.shape[-2], len(network.topology.cells)
    if form(step, network.device, users, cells, nr, nt) is None:
        return f"{users} users with {nr}x{nt} links are beyond the kernel's range"
    return None


def needs_double(problem: Problem, chosen: str | None = LANES) -> Tensor:
    """Which `[B]` of the normalised networks a kernel solves in double precision in any case."""
    gains, (lowest, highest) = link_gains(problem.links), _SINGLE_PRECISION_RANGE
    direct = problem.topology.direct(gains)
    is_faint = ((direct > 0) & (direct < lowest)).any(-1)
    # The kernel for cells finds out as it goes whether strong links are a problem.
    return is_faint if chosen == CELLS else is_faint | (gains.amax((1, 2)) > highest)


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
    links, (_, users, cells, nr, nt) = problem.links, problem.links.shape
    chosen = form(step, links.device, users, cells, nr, nt)
    chosen = ASCENT if is_ascent(step, problem.budgets) else chosen
    launch = import_module(LAUNCHERS[links.device.type]).launch

    def solve(dtype: torch.dtype, rows: Tensor | None = None) -> Outcome:
        part, begin, limits = problem, start, stopping.limits
        if rows is not None:
            part, limits = problem.take(rows), stopping.limit_of_each(links)[rows]
            begin = start.take(rows) if isinstance(start, Transmission) else start
        part, until = part._replace(links=part.links.to(dtype)), stopping._replace(limits=limits)
        outcome = _with_full_history(
            launch(chosen, step, part, begin, until, progress, links.dtype)
        )
        return outcome if dtype == links.dtype else outcome.narrowed()

    if links.dtype == torch.complex128 or chosen == PAIRS:
        return solve(links.dtype)
    # Crowded covariances are seldom well conditioned.
    if chosen == ASCENT or (chosen == CELLS and nt < users * nr):
        return solve(torch.complex128)
    prefers_covariance = cells < users and nt >= _COVARIANCE_ANTENNAS
    if chosen == LANES and prefers_covariance and not runs_as_threads(links.device):
        return solve(torch.complex128)
    (weakest, strongest), (lowest, highest) = problem.gain_range, _SINGLE_PRECISION_RANGE
    if chosen == LANES and lowest <= weakest and strongest <= highest:
        return solve(torch.complex64)
    promoted = needs_double(problem, chosen)
    tried = (~promoted).nonzero().squeeze(-1) if promoted.any() else None
    single = solve(torch.complex64, tried)
    is_solved = single.iterations != GIVEN_UP
    if tried is None and is_solved.all():
        return single
    promoted[slice(None) if tried is None else tried] = ~is_solved
    return single.take(is_solved).merged(solve(torch.complex128, promoted), promoted)


def _with_full_history(outcome: Outcome) -> Outcome:
    """A launcher records `[iteration, B]`, and only while a channel runs."""
    if outcome.history is None:
        return outcome
    counts = outcome.iterations.clamp_min(0)
    steps = torch.arange(int(counts.max()) if len(counts) else 0, device=counts.device)
    recorded = torch.minimum(steps.unsqueeze(-1), counts - 1).clamp_min(0)
    return outcome._replace(history=outcome.history.gather(0, recorded).T)
