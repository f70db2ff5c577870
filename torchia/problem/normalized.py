"""What a solver's step works on: a chunk of normalised networks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.problem.topology import Topology


class Problem(NamedTuple):
    """Networks with unit budgets and unit noise.

    Attributes:
        channels: `[B, K, K, Nr, Nt]`; entry `k, l` goes from user `l`'s transmitter to user `k`.
        weights: `[B, K]` with mean 1, or `None` for the plain sum rate.
    """

    channels: Tensor
    weights: Tensor | None
    topology: Topology

    def take(self, rows: Tensor) -> "Problem":
        weights = None if self.weights is None else self.weights[rows]
        return Problem(self.channels[rows], weights, self.topology)


def weighted_sum(rates: Tensor, weights: Tensor | None) -> Tensor:
    return (rates if weights is None else rates * weights.to(rates.dtype)).sum(-1)


def weight_scale(weights: Tensor) -> Tensor:
    """The mean `[B, 1]` of `weights` `[B, K]`, or 1 where all are 0."""
    mean = weights.detach().mean(-1, keepdim=True)
    return torch.where(mean > 0, mean, 1)
