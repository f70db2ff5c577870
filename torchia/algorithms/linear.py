"""Linear precoding: choose each user's directions, and then share out the power among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algorithms.nulling import nulling_directions, regularized_inverse
from torchia.layers.waterfilling import weighted_waterfilling
from torchia.linalg import link_modes_within, orthonormal_columns, settle_ties, shares, unit_columns
from torchia.linalg.precision import link_gains
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology
from torchia.signals import Transmission


def maximum_ratio(problem: Problem, waterfilling: bool) -> Transmission:
    directions = unit_columns(problem.direct_links.to(torch.complex128).mT).conj().resolve_conj()
    return _with_powers(problem, _CoServedUsers.of(problem), directions, waterfilling)


def zero_forcing(
    problem: Problem, waterfilling: bool, regularized: bool, is_coordinated: bool = False
) -> Transmission:
    """Each transmitter nulls its co-served users, or every user if it `is_coordinated`."""
    nulled = served = _CoServedUsers.of(problem)
    if is_coordinated:
        everyone = torch.ones_like(problem.links.real[..., 0, 0], dtype=torch.bool)
        nulled = served._replace(marks=everyone.mT)
    rows, power = nulled.links(problem), nulled.power
    if regularized:
        streams = torch.stack([power.new_full((), d) for d in problem.topology.full_streams])
        is_reached = link_gains(problem.direct_links) > 0
        total = nulled.gathered((streams * is_reached).unsqueeze(-1)).sum((-2, -1)).clamp_min(1)
        directions = regularized_inverse(rows, total / power.where(power > 0, 1))
    else:
        directions = nulling_directions(rows)
    return _with_powers(problem, served, nulled.own(directions), waterfilling)


class _CoServedUsers(NamedTuple):
    """For each transmitter, its own users and those of any other that draws on one of its budgets.

    Attributes:
        marks: `[B, L, K]`, which users those are; or `None` if no budget is shared.
        power: `[B, L]`, the sum of its budgets.
    """

    topology: Topology
    marks: Tensor | None
    power: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "_CoServedUsers":
        links, topology = problem.links, problem.topology
        if problem.budgets.is_per_transmitter:
            return cls(topology, None, torch.ones_like(links.real[:, 0, :, 0, 0]).double())
        budgets, is_used = problem.antenna_budgets, (links != 0).any(-2).any(1)
        draws = (budgets.members * is_used.unsqueeze(-1)).amax(-2)
        marks = topology.per_user(draws @ draws.mT > 0, -1)
        return cls(topology, marks, draws.sum(-1) / budgets.parts)

    def links(self, problem: Problem) -> Tensor:
        """`[B, L, U, Nr, Nt]`, from each transmitter to its `U` users, padded with zeros."""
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


def _with_powers(
    problem: Problem, served: _CoServedUsers, directions: Tensor, waterfilling: bool
) -> Transmission:
    """Send along each direct link's singular vectors within the span of its `directions`.

    Those are unit or zero columns `[B, K, Nt, Nr]`.
    """
    links = problem.direct_links
    span = orthonormal_columns(directions, links.dtype)
    modes, d = link_modes_within(links, span.to(links.dtype), None, None), min(links.shape[-2:])
    gains, power = served.gathered(modes.gains.double()), served.power.unsqueeze(-1)
    if waterfilling:
        weights = gains.new_ones(1) if problem.weights is None else problem.weights
        weights = served.gathered(weights.unsqueeze(-1).expand_as(modes.gains))
        split = weighted_waterfilling(gains.flatten(2) * power, weights.flatten(2))
        fractions, slopes = split.powers, split.sensitivity
    else:
        fractions, slopes = shares((gains > 0).flatten(2).double()), None
    slopes = None if slopes is None else served.own((slopes * power).view_as(gains))
    powers = served.own((fractions * power).view_as(gains))[..., :d]
    sent = Transmission.of(settle_ties(modes, slopes)[..., :d], powers.to(modes.gains.dtype))
    if problem.budgets.is_per_transmitter:
        return sent
    fullest = problem.budgets.largest_loads(sent.beamformers, problem.topology).unsqueeze(-1)
    return sent._replace(powers=(powers / fullest.where(fullest > 0, 1)).to(sent.powers.dtype))
