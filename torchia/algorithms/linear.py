"""Linear precoding: choose each user's directions, and then share out the power among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.algorithms.approximations import on_block_modes, restored, with_error_as_noise
from torchia.algorithms.nulling import nulling_directions, regularized_inverse
from torchia.fusion import fused
from torchia.layers.waterfilling import weighted_waterfilling
from torchia.linalg import (
    Modes,
    link_modes_within,
    orthonormal_columns,
    settle_ties,
    shares,
    singular_modes,
    unit_columns,
)
from torchia.linalg.precision import link_gains
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology, first
from torchia.signals import Transmission
from torchia.system.pytorch import needs_gradient


def maximum_ratio(problem: Problem, waterfilling: bool) -> Transmission:
    flat = _as_seen(problem)
    served = _CoServedUsers.of(flat)
    modes = _fused_modes(flat, served, None) or _modes_within(
        flat.direct_links, _matched(flat.direct_links)
    )
    return restored(problem, _with_powers(flat, served, modes, waterfilling))


def zero_forcing(
    problem: Problem, waterfilling: bool, regularized: bool, is_coordinated: bool = False
) -> Transmission:
    """Each transmitter nulls its co-served users, or every user if it `is_coordinated`."""
    flat = _as_seen(problem)
    nulled = served = _CoServedUsers.of(flat)
    if is_coordinated:
        everyone = torch.ones_like(flat.links.real[..., 0, 0], dtype=torch.bool)
        nulled = served._replace(marks=everyone.mT)
    loading = _loading(flat, nulled) if regularized else None
    modes = _fused_modes(flat, nulled, loading) if regularized else None
    if modes is None:
        rows = nulled.links(flat)
        directions = (
            nulling_directions(rows) if loading is None else regularized_inverse(rows, loading)
        )
        modes = _modes_within(flat.direct_links, nulled.own(directions))
    return restored(problem, _with_powers(flat, served, modes, waterfilling))


def _matched(links: Tensor) -> Tensor:
    return unit_columns(links.to(torch.complex128).mT).conj().resolve_conj()


def _loading(problem: Problem, nulled: "_CoServedUsers") -> Tensor:
    """`[B, L]`: the streams that reach their user, over the power."""
    power, streams = nulled.power, problem.topology.full_streams
    counts = first(streams, max(streams), power.device).sum(-1)
    if not problem.gain_range[0] > 0:
        counts = counts * (link_gains(problem.direct_links) > 0)
    total = nulled.gathered(counts.expand(len(power), -1).unsqueeze(-1)).sum((-2, -1))
    return total.clamp_min(1) / power.where(power > 0, 1)


def _modes_within(links: Tensor, directions: Tensor) -> Modes:
    """Of `links` `[..., Nr, Nt]` within the span of unit or zero `directions` `[..., Nt, Nr]`."""
    span = orthonormal_columns(directions, links.dtype)
    return link_modes_within(links, span.to(links.dtype), None, None)


def _fused_modes(
    problem: Problem, nulled: "_CoServedUsers", loading: Tensor | None
) -> Modes | None:
    """`_modes_within` the regularised inverse or, without a `loading`, the matched filters."""

    def reference(rows: Tensor, loading: Tensor | None) -> Sequence[Any]:
        directions = _matched(rows) if loading is None else regularized_inverse(rows, loading)
        return _modes_within(rows, directions)[:2]

    if nulled.marks is not None or needs_gradient(problem.links):
        return None
    rows = nulled.links(problem)
    users, nr, nt = rows.shape[-3:]
    found = fused("linear_modes", reference, rows, loading, m=min(users * nr, nt))
    return None if found is None else Modes(*map(nulled.own, found))


def _as_seen(problem: Problem) -> Problem:
    """The exact flat networks that a linear precoder designs for."""
    return _on_strongest_modes(with_error_as_noise(on_block_modes(problem), own_only=True))


def used_receive_antennas(topology: Topology) -> tuple[int, ...]:
    """Each user's receive dimensions: its antennas, or its streams if those are capped."""
    counts = zip(topology.rx_antennas, topology.tx_antennas, topology.full_streams, strict=True)
    return tuple(d if d < min(nr, nt) else nr for nr, nt, d in counts)


def _on_strongest_modes(problem: Problem) -> Problem:
    """With capped streams, `U_k^H H_kl` for the strongest left singular vectors of `H_kk`."""
    if not problem.topology.is_capped:
        return problem
    U = singular_modes(problem.direct_links.mH).vectors
    used, existing = (
        first(counts, U.shape[-1], U.device).unsqueeze(-2)
        for counts in (used_receive_antennas(problem.topology), problem.topology.rx_antennas)
    )
    identity = torch.eye(U.shape[-1], device=U.device)
    U = torch.where((used == existing).all(-1, True), identity, U * used)
    return problem._replace(links=U.mH.unsqueeze(2) @ problem.links)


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
        budgets, is_used = problem.antenna_budgets.disjoint, (links != 0).any(-2).any(1)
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
    problem: Problem, served: _CoServedUsers, modes: Modes, waterfilling: bool
) -> Transmission:
    """Share out the budgets among each user's `modes`."""
    topology, sizes = problem.topology, problem.links.shape[-2:]
    d = max(topology.full_streams) if topology.is_capped else min(sizes)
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
