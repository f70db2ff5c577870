"""What each kernel can solve. Whatever none of them declares here takes the torch path.

So a new objective, kind of budget or link model works on every device before it has a kernel, and
no kernel runs a problem that it does not know.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from torchia.kernels.step import FusedStep, operations
from torchia.problem.budgets import AntennaBudgets, TransmitterBudgets
from torchia.problem.links import BlockLinks, EstimatedLinks, ExactLinks
from torchia.problem.objectives import (
    MaxMinFairness,
    ProportionalFairness,
    RatePerPower,
    WeightedSumRate,
)

LAUNCHERS = {"cpu": "torchia.kernels.cpu.launcher", "cuda": "torchia.kernels.cuda.launcher"}

# A thread's workspace holds 128 bytes per entry of one network, and it notices Ctrl-C between
# iterations. These bounds keep the first to 256 MB and the second to a fraction of a second.
_MAX_ENTRIES = 2**21
_MAX_OPERATIONS = 2**26
_MAX_CELL_OPERATIONS = 2**29

# These three come from the table "forms" of benchmarks/networks.py. The cells kernel wins beyond so
# many antennas a transmitter, or from so many at all users together.
_CELL_ANTENNAS, _CELL_RECEIVERS = 16, 64
# From so many, a shared transmitter's covariance in double beats reflections in single precision.
_COVARIANCE_ANTENNAS = 6

# Link-to-noise ratios for single precision. Below the first the squares in a direct link's filters
# would underflow, and above the second rounding would swamp the stopping test.
_WEAKEST, _STRONGEST = 1e-8, 1e7


class Task(NamedTuple):
    """All that the choice of kernel depends on. The batch is left out, so that results do not."""

    step: FusedStep
    device: torch.device
    budgets: type
    link_model: type
    users: int
    cells: int
    nr: int
    nt: int


@dataclass(frozen=True)
class Kernel:
    """One way of laying out the work in compiled code, and the tasks that it takes.

    Attributes:
        name: for all but `lanes`, also that of its module in `torchia.kernels.cpu`.
        suits: whether it is the one for a network of that size.
        why_double: the reason to run a task in double precision whatever it is given, if any.
        single_range: the gains over the noise that it handles in single precision: the least of
            a direct link, and the most of any.
        may_give_up: whether it may find during a run that single precision is not enough.
        has_svd_start: whether it computes that start itself.
    """

    name: str
    description: str
    steps: tuple[str, ...]
    suits: Callable[[Task], bool]
    why_double: Callable[[Task], str | None] = field(default=lambda task: None)
    single_range: tuple[float, float] = (0.0, math.inf)
    may_give_up: bool = False
    has_svd_start: bool = True
    runs_on_gpu: bool = False
    budgets: tuple[type, ...] = (TransmitterBudgets,)
    link_models: tuple[type, ...] = (ExactLinks,)
    objectives: tuple[type, ...] = (WeightedSumRate,)

    def obstacle(self, task: Task) -> str | None:
        """Why it cannot do a task with one of its `steps`, whatever the size."""
        for kind, known in (
            (task.budgets, self.budgets),
            (task.link_model, self.link_models),
            (task.step.objective, self.objectives),
        ):
            if kind not in known:
                return f"no kernel handles {kind.__name__} for this algorithm"
        is_misplaced = runs_as_threads(task.device) and not self.runs_on_gpu
        return "this kernel runs on the CPU only" if is_misplaced else None


def runs_as_threads(device: torch.device) -> bool:
    """Whether its kernels are those of CUDA, as they are on the CPU too when that is simulated."""
    return LAUNCHERS.get(device.type) != "torchia.kernels.cpu.launcher"


def _fits_lanes(task: Task) -> bool:
    *_, users, _, nr, nt = task
    return users**2 * nr * nt <= _MAX_ENTRIES and operations(users, nr, nt) <= _MAX_OPERATIONS


def _suits_cells(task: Task) -> bool:
    *_, users, cells, nr, nt = task
    work = users * min(nr, nt) * (users * nr * (nt + nr) + cells * nt * nt) + 4 * cells * nt**3
    is_crowded = cells < users and (nt == _CELL_ANTENNAS or users * nr >= _CELL_RECEIVERS)
    is_large = nt > _CELL_ANTENNAS or is_crowded or not _fits_lanes(task)
    return is_large and work <= _MAX_CELL_OPERATIONS


def _why_lanes_double(task: Task) -> str | None:
    is_shared = task.cells < task.users and task.nt >= _COVARIANCE_ANTENNAS
    if is_shared and not runs_as_threads(task.device):
        return "a shared transmitter is solved faster through its covariance, which needs it"
    return None


def _why_cells_double(task: Task) -> str | None:
    if task.nt < task.users * task.nr:
        return "with fewer transmit than receive antennas, covariances are seldom well conditioned"
    return None


PAIRS = Kernel(
    "pairs",
    "single-antenna pairs, as real gains",
    ("reconfigurable", "max_sinr", "wmmse", "momentum"),
    suits=lambda task: task.nr == task.nt == 1 and task.cells == task.users,
)
CELLS = Kernel(
    "cells",
    "one large network at a time, with SIMD instructions within its matrices",
    ("wmmse", "momentum"),
    suits=_suits_cells,
    why_double=_why_cells_double,
    single_range=(_WEAKEST, math.inf),
    may_give_up=True,
)
LANES = Kernel(
    "lanes",
    "small networks side by side, one in each SIMD lane or CUDA thread",
    ("reconfigurable", "max_sinr", "wmmse", "momentum", "alignment"),
    suits=_fits_lanes,
    why_double=_why_lanes_double,
    single_range=(_WEAKEST, _STRONGEST),
    runs_on_gpu=True,
)
ASCENT = Kernel(
    "ascent",
    "one network at a time, with Newton's method on all of its multipliers",
    ("ascent", "wmmse"),
    suits=lambda task: task.step.name == "ascent" or task.budgets is AntennaBudgets,
    why_double=lambda task: "the search for many multipliers needs it",
    has_svd_start=False,
    budgets=(TransmitterBudgets, AntennaBudgets),
    link_models=(ExactLinks, EstimatedLinks),
    objectives=(WeightedSumRate, ProportionalFairness, MaxMinFairness, RatePerPower),
)
BLOCKS = Kernel(
    "blocks",
    "estimated channels and blocks of subcarriers, with one block in each SIMD lane",
    ("wmmse", "momentum"),
    suits=lambda task: task.link_model is not ExactLinks,
    why_double=lambda task: "it sums covariances over the subcarriers",
    has_svd_start=False,
    link_models=(EstimatedLinks, BlockLinks),
)
KERNELS = (PAIRS, CELLS, LANES, BLOCKS, ASCENT)  # in order of preference


def kernel_for(task: Task) -> Kernel | str:
    """The kernel for that task, or the reason why there is none."""
    if task.device.type not in LAUNCHERS:
        return f"kernels run on the CPU and on CUDA, and H is on {task.device}"
    reason = f"{task.users} users with {task.nr}x{task.nt} links are beyond the kernel's range"
    for kernel in KERNELS:
        if task.step.name in kernel.steps and kernel.suits(task):
            obstacle = kernel.obstacle(task)
            if obstacle is None:
                return kernel
            reason = obstacle
    return reason
