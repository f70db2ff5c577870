"""The users that each transmitter has to mind."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology


class Audience(NamedTuple):
    """A transmitter's own users, and those of any other that draws on one of its budgets.

    Attributes:
        marks: `[B, L, K]`, or `None` if no budget is shared.
        power: `[B, L]`, the sum of its budgets.
    """

    topology: Topology
    marks: Tensor | None
    power: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Audience":
        links, budgets, topology = problem.links, problem.budgets, problem.topology
        if budgets is None:
            return cls(topology, None, torch.ones_like(links.real[:, 0, :, 0, 0]).double())
        is_used = (links != 0).any(-2).any(1)
        draws = (budgets.members * is_used.unsqueeze(-1)).amax(-2)
        marks = topology.per_user(draws @ draws.mT > 0, -1)
        return cls(topology, marks, draws.sum(-1) / budgets.parts)

    def widened(self, problem: Problem) -> "Audience":
        """Every user of the network."""
        marks = torch.ones_like(problem.links.real[..., 0, 0], dtype=torch.bool)
        return self._replace(marks=marks.mT)

    def links(self, problem: Problem) -> Tensor:
        """`[B, L, U, Nr, Nt]`, padded with zeros."""
        if self.marks is None:
            return self.topology.grouped(problem.direct_links, 1)
        return problem.links.transpose(1, 2) * self.marks[..., None, None]

    def gathered(self, values: Tensor) -> Tensor:
        """From `[B, K, d]` to `[B, L, U, d]`."""
        if self.marks is None:
            return self.topology.grouped(values, 1)
        return values.unsqueeze(1) * self.marks.unsqueeze(-1)

    def own(self, values: Tensor) -> Tensor:
        """Of `[B, L, U, ...]`, what each user has at its own transmitter, `[B, K, ...]`."""
        if self.marks is None:
            return self.topology.ungrouped(values, 1)
        return self.topology.direct(values.transpose(1, 2))
