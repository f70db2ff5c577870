"""Switch single-antenna links on and off. Most good optima have every link at one or the other."""

import torch
from torch import Tensor

from torchia.linalg import abs2
from torchia.problem.normalized import Problem

_MOST_ENTRIES = 2**20  # that are worked on at once
_MOST_SWITCHES = 64


def switched(problem: Problem, powers: Tensor) -> tuple[Tensor, Tensor]:
    """From each of `powers` `[B, S, K]`, make the best switch until none gains.

    Returns:
        The powers that it ends with, and their weighted sum rates `[B, S]` in nats.
    """
    gains, powers = abs2(problem.links[..., 0, 0]).double(), powers.double()
    weights = torch.ones_like(gains[:, 0]) if problem.weights is None else problem.weights
    size = max(_MOST_ENTRIES // (powers.shape[1] * powers.shape[2] ** 2), 1)
    parts = map(_switched, *(x.split(size) for x in (gains, weights, powers)))
    found, values = zip(*parts, strict=True)
    return torch.cat(found), torch.cat(values)


def _switched(gains: Tensor, weights: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    own = gains.diagonal(dim1=1, dim2=2)
    direct, weights = own.diag_embed().unsqueeze(1), weights[:, None, :, None]
    cross = gains.mT.unsqueeze(1) - direct  # by transmitter and receiver
    for remaining in reversed(range(_MOST_SWITCHES + 1)):
        signal = (own.unsqueeze(1) * powers).unsqueeze(2)
        interference = 1 + powers.unsqueeze(2) @ cross
        values = ((signal / interference).log1p() @ weights).flatten(1)
        changes = torch.where(powers > 0.5, -powers, 1 - powers).unsqueeze(-1)
        ratios = signal.addcmul(changes, direct) / interference.addcmul(changes, cross).clamp_min(1)
        best, link = (ratios.log1p() @ weights).squeeze(-1).max(-1, True)
        gains_some = best > values.unsqueeze(-1) + 1e-9
        if not remaining or not gains_some.any():
            break
        powers = powers.scatter_add(-1, link, changes.squeeze(-1).gather(-1, link) * gains_some)
    return powers, values
