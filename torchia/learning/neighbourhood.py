"""Where a user stands in the interference graph, whatever is sent."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.linalg import abs2
from torchia.problem.normalized import Problem

NEIGHBOURHOOD_FEATURES = 4


class Neighbourhood(NamedTuple):
    """Dropping a stream pays only if few enough users are left to align, which none can hear.

    Attributes:
        features: `[B, K, 4]`: how many a user hears and how many hear it, each counted by its share
            of the degrees of freedom; its share in the others' interference; and its own gain over
            that of its interferers.
        contact: `[B, K]`, the sum of the gains of its cross links, both ways.
    """

    features: Tensor
    contact: Tensor


_current: ContextVar[Neighbourhood | None] = ContextVar("neighbourhood", default=None)


@contextmanager
def within(neighbourhood: Neighbourhood) -> Iterator[None]:
    """Hand it to the learned parts of the layers, whose public calls have no room for it."""
    token = _current.set(neighbourhood)
    try:
        yield
    finally:
        _current.reset(token)


def situated(features: Tensor) -> tuple[Tensor, Tensor]:
    """`features` `[..., f]` with the current ones, and the contact: outside `within`, none."""
    found = _current.get()
    if found is None or found.contact.shape != features.shape[:-1]:
        return pad(features, (0, NEIGHBOURHOOD_FEATURES)), features.new_zeros(features.shape[:-1])
    return torch.cat([features, found.features], -1), found.contact


def gains_of(problem: Problem) -> tuple[Tensor, Tensor]:
    """`|H_kj|_F^2` in float64: direct `[B, K]`, and cross `[B, K, K]` with a zero diagonal."""
    gains = problem.topology.per_user(abs2(problem.links).sum((-2, -1)).double(), 2)
    is_other = 1 - torch.eye(gains.shape[-1], dtype=gains.dtype, device=gains.device)
    return gains.diagonal(dim1=-2, dim2=-1), gains * is_other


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
