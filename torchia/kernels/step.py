"""How a solver names its kernel. This needs no Numba."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchia.problem.normalized import Problem

# The forms of kernel: a network per lane or CUDA thread, or the module of that name in `cpu`.
LANES, CELLS, PAIRS, ASCENT = "lanes", "cells", "pairs", "ascent"
# What a step does in the latter. With one antenna a node, some steps only keep the full power.
HOLD, WMMSE, MOMENTUM = range(3)
ALIGN = -1  # a step that only lanes have
# Of a Gauss-Newton step: a factor on the mean squared leak, and a floor.
ALIGNMENT_DAMPING, LEAST_DAMPING = 1.0, 1e-6
GIVEN_UP = -1  # the iterations of a network that turned out to need double precision


class FusedStep(NamedTuple):
    """A step of `torchia.kernels.solvers` by name, and the options that it takes.

    `regroup` lets the run pause to sort channels by their stream counts. It suits a step that drops
    streams early and remembers nothing but the precoders and powers. `settings` gives each
    channel's first `Workspace.settings` `[B, 4]`.
    """

    name: str
    options: tuple[bool, ...]
    regroup: bool = False
    settings: Callable[[Problem], Tensor] | None = None
    update: int = HOLD

    def per_channel(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The weights `[B, K]` and the settings `[B, 4]` that a kernel starts with."""
        ones = problem.links.real.new_ones
        weights = ones(problem.links.shape[:2]) if problem.weights is None else problem.weights
        return weights, self.settings(problem) if self.settings else ones(len(weights), 4)

    def operations(self, users: int, nr: int, nt: int, streams: int) -> int:
        """`operations`, with the Cholesky factorisation of an alignment step's equations."""
        equations = users * (users - 1) * streams**2 if self.update == ALIGN else 0
        return operations(users, nr, nt) + equations**3 // 6


def operations(users: int, nr: int, nt: int) -> int:
    """Roughly how many complex multiply-adds one iteration of one network takes."""
    streams = min(nr, nt)
    return users**2 * streams * (nr + nt) ** 2 + 40 * users * streams**2 * (nr + nt)
