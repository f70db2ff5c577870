"""Features of what a user's beamformers cannot follow: errors, and change within a block."""

import torch
from torch import Tensor

from torchia.linalg import abs2, gram
from torchia.linalg.precision import ZERO_ENERGY
from torchia.problem.normalized import Problem
from torchia.problem.topology import as_numbers

UNCERTAINTY_FEATURES = 8
_MANY = 4  # antennas or streams; training sees no more at a user


def uncertainty_features(problem: Problem, gains: Tensor, streams: Tensor) -> Tensor:
    """`[B, K, 8]`, from the direct `gains` and the numbers of `streams`. `B` may be `[B, F]`.

    They also count antennas, since a receiver with some to spare removes what an error leaks.
    """
    topology, total = problem.topology, torch.zeros_like(gains)
    own, change = total, _change_within_blocks(problem, gains)
    if (variances := problem.link_model.mean_variances()) is not None:
        own = topology.per_user(variances, -1).diagonal(dim1=-2, dim2=-1)
        total = variances.sum(-1)
    nr, nt = (as_numbers(x, gains) for x in (topology.rx_antennas, topology.tx_antennas))
    features = [
        total.log1p() / 5,
        own.log1p() / 5,
        (change * gains / (nr * nt)).log1p() / 5,
        (1000 * change).log1p() / 5,
        nr.clamp_max(_MANY).log2() - 1,
        streams.clamp(1, _MANY).log2() - 1,
        ((nt / topology.per_transmitter(streams).clamp_min(1)).log() / 2).tanh(),
        torch.ones_like(gains),
    ]
    return torch.stack(torch.broadcast_tensors(*features), -1)


def _change_within_blocks(problem: Problem, like: Tensor) -> Tensor:
    """`1 - sum_st |<H_s, H_t>|^2 / (sum_s |H_s|^2)^2` of each direct link, over a block.

    It is 0 if the subcarriers differ only by a factor, which changes no beamformer's direction.
    """
    if (blocks := problem.link_model.blocks) is None:
        return torch.zeros_like(like)
    links = blocks.split_links(problem.direct_links).to(torch.complex128)
    rows = links.permute(0, 5, 1, 3, 2, 4).flatten(-2)
    energy = abs2(rows).sum((-2, -1))
    rows = rows * energy.clamp_min(ZERO_ENERGY).rsqrt()[..., None, None]
    overlaps = gram(rows if rows.shape[-2] <= rows.shape[-1] else rows.mH)
    return (1 - abs2(overlaps).sum((-2, -1))).clamp_min(0) * (energy > ZERO_ENERGY)
