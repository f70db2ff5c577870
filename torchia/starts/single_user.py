"""Serving one user alone, which no result of `SumRatePrecoder` may fall below."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchia import fusion
from torchia.engine import span
from torchia.layers import Waterfilling
from torchia.linalg import gram, link_modes
from torchia.linalg.precision import link_gains
from torchia.problem.normalized import Problem
from torchia.problem.topology import first
from torchia.signals import Transmission


def better_starts(problem: Problem, reached: Tensor) -> Iterator[tuple[Tensor, Transmission]]:
    """Where one user alone may beat the weighted sum rate `reached` `[B]`.

    Yields a mask `[B]` of networks, and for those a state in which only that user is served, with
    waterfilling. Where a budget cuts across antennas, waterfilling only bounds the user's capacity
    from above, so every user whose bound is high enough gets a turn.
    """
    links, d = problem.direct_links, min(problem.links.shape[-2:])
    gains = link_gains(gram(links if links.shape[-2] == d else links.mH)).sqrt()
    weights = torch.ones_like(gains) if problem.weights is None else problem.weights
    # The capacity is at most `d log2(1 + |H H^H|_F / d)`, which spares most networks an SVD.
    is_close = (weights * d * (gains / d).log1p() / math.log(2)).amax(-1) > reached
    if not is_close.any():
        return
    part = problem.take(is_close)
    with fusion.using("torch"):  # one start is not worth compiling for
        vectors, modes = link_modes(part.direct_links)
        streams = problem.topology.full_streams
        vectors, modes = vectors[..., : max(streams)], modes[..., : max(streams)]
        powers = Waterfilling()(modes * first(streams, max(streams), modes.device)).powers
    capacities = weights[is_close] * (powers * modes).double().log1p().sum(-1) / math.log(2)
    values, users = capacities.sort(dim=-1, descending=True, stable=True)
    everyone = torch.arange(users.shape[-1], device=users.device)
    for place in range(1 if problem.budgets.is_per_transmitter else len(everyone)):
        is_better = values[:, place] > reached[is_close]
        if not is_better.any():
            return
        is_served = users[:, place, None] == everyone
        alone = span.lifted(part, Transmission.of(vectors, powers * is_served.unsqueeze(-1)))
        yield is_close.masked_scatter(is_close, is_better), alone.take(is_better)
