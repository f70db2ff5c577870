"""Features of each user's place in the interference graph. They depend only on the channels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.problem.normalized import Problem
from torchia.problem.topology import as_numbers

NEIGHBOURHOOD_FEATURES = 4


class Neighbourhood(NamedTuple):
    """What a user cannot tell from its received powers: how many others it has to align with.

    Dropping a stream pays only if few enough users are left for their interference to be aligned.

    Attributes:
        features: `[B, K, 4]`: the user's in-degree and out-degree, each link counted by its share
            of the degrees of freedom; its share in the others' interference; and its direct gain
            over that of its interferers. All are logarithms, scaled and shifted.
        cross_gain: `[B, K]`, the sum of `|H|_F^2` over its incoming and outgoing cross links.
    """

    features: Tensor
    cross_gain: Tensor


_current: ContextVar[Neighbourhood | None] = ContextVar("neighbourhood", default=None)


@contextmanager
def using_neighbourhood(neighbourhood: Neighbourhood) -> Iterator[None]:
    """Make it available to the layers' learned parts, whose calls have no argument for it."""
    token = _current.set(neighbourhood)
    try:
        yield
    finally:
        _current.reset(token)


def with_neighbourhood(features: Tensor) -> tuple[Tensor, Tensor]:
    """Append the neighbourhood's features, and return `cross_gain` too; zeros if none is in use."""
    found = _current.get()
    if found is None or found.cross_gain.shape != features.shape[:-1]:
        return pad(features, (0, NEIGHBOURHOOD_FEATURES)), features.new_zeros(features.shape[:-1])
    return torch.cat([features, found.features], -1), found.cross_gain


def gains_of(problem: Problem) -> tuple[Tensor, Tensor]:
    """`|H_kj|_F^2` in float64: direct `[B, K]`, and cross `[B, K, K]` with a zero diagonal.

    With blocks, `B` is `[B, F]`. Errors add to the cross gains alone, since they only interfere.
    """
    topology = problem.topology
    gains = cross = topology.per_user(problem.link_model.gains(problem.links), -1)
    if (variances := problem.link_model.mean_variances()) is not None:
        nr, nt = (as_numbers(x, gains) for x in (topology.rx_antennas, topology.tx_antennas))
        cross = gains + topology.per_user(variances, -1) * nr.outer(nt)
    is_other = 1 - torch.eye(gains.shape[-1], dtype=gains.dtype, device=gains.device)
    return gains.diagonal(dim1=-2, dim2=-1), cross * is_other


def neighbourhood_of(problem: Problem) -> Neighbourhood:
    direct, cross = gains_of(problem)
    incoming = cross.sum(-1, keepdim=True)
    counted = cross.log1p() / (1 + (incoming + direct.unsqueeze(-1)).log1p())
    features = [
        2 * counted.sum(-1).log1p() - 2,
        2 * counted.sum(-2).log1p() - 2,
        ((cross / (1 + incoming)).sum(-2) + 0.05).log() / 2,
        (direct.log1p() - incoming.squeeze(-1).log1p()) / 3,
    ]
    return Neighbourhood(torch.stack(features, -1), incoming.squeeze(-1) + cross.sum(-2))
