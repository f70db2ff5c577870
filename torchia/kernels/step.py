"""How an algorithm names its compiled step. This needs no Numba."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective, WeightedSumRate

# The places in each network's `settings`: a `RampedAlgorithm`'s back-off, which kernels apply as
# the amplitude of the noise, and its factor; and what Nesterov's momentum keeps track of.
BACKOFF, BACKOFF_FACTOR, STREAK, LAST_OBJECTIVE = range(4)
# A Gauss-Newton step is damped by this factor times the mean squared leakage, plus this floor.
ALIGNMENT_DAMPING, LEAST_ALIGNMENT_DAMPING = 1.0, 1e-6
GIVEN_UP = -1  # the iterations of a network that turned out to need double precision


class FusedStep(NamedTuple):
    """What an algorithm asks of a kernel. `torchia.kernels.support` says which kernels can do it.

    Attributes:
        name: the step's, such as "wmmse".
        options: those that this step takes.
        regroup: let the run pause to sort networks by their stream counts. That suits a step that
            drops streams early and remembers nothing but the precoders and powers.
        backoff: see `RampedAlgorithm.backoff`.
        objective: the class of what it maximises.
    """

    name: str
    options: tuple[bool, ...] = ()
    regroup: bool = False
    backoff: Callable[[Problem], tuple[Tensor, Tensor]] | None = None
    objective: type[Objective] = WeightedSumRate

    def per_channel(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The users' weights `[B, K]` and the settings `[B, 4]` that a kernel starts with."""
        ones = problem.links.real.new_ones
        weights = ones(problem.links.shape[:2]) if problem.weights is None else problem.weights
        if self.backoff is None:
            return weights, ones(len(weights), 4)
        backoff, factor = self.backoff(problem)
        return weights, torch.stack([backoff, factor, 0 * backoff, 0 * backoff], -1)

    def operations(self, users: int, nr: int, nt: int, streams: int) -> int:
        """`operations`, with the Cholesky factorisation of an alignment step's equations."""
        equations = users * (users - 1) * streams**2 if self.name == "alignment" else 0
        return operations(users, nr, nt) + equations**3 // 6


def operations(users: int, nr: int, nt: int) -> int:
    """Roughly how many complex multiply-adds one iteration of one network takes."""
    streams = min(nr, nt)
    return users**2 * streams * (nr + nt) ** 2 + 40 * users * streams**2 * (nr + nt)
