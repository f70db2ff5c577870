"""How many streams to align for each user, when some users' rates count more than others'."""

import torch
from torch import Tensor

from torchia.problem.topology import Topology


def best_allocations(topology: Topology, values: Tensor, most: int, count: int) -> Tensor:
    """The `count` allocations `[B, count, K]` with the largest `sum_k values_k d_k`.

    At a high SNR that sum, the weighted degrees of freedom, decides the weighted sum rate. Each
    allocation serves at least two users, with at most `most` streams each, and is not part of an
    earlier one. Where there are no more, the rest are zeros.

    Args:
        values: `[B, K]`, what a stream of each user is worth.
    """
    values, order = values.sort(dim=-1, descending=True, stable=True)
    antennas = torch.tensor([topology.rx_antennas, topology.tx_antennas], device=values.device)
    distinct, kinds = antennas[:, order].movedim(0, 1).unique(dim=0, return_inverse=True)
    options = _greedy_allocations(distinct[:, :1], distinct[:, 1:], most)[kinds]
    is_open, chosen = (options > 0).sum(-1) > 1, []
    for _ in range(count):
        scores = torch.where(is_open, (options * values.unsqueeze(1)).sum(-1), -1)
        best = options.take_along_dim(scores.argmax(1)[:, None, None], 1)
        chosen.append(best * is_open.any(1)[:, None, None])
        is_open = is_open & (options > best).any(-1)
    return torch.cat(chosen, 1).take_along_dim(order.argsort(-1).unsqueeze(1), -1)


def _greedy_allocations(rx: Tensor, tx: Tensor, most: int) -> Tensor:
    """`[B, options, K]`, for the antennas `[B, 1, K]` of users in falling order of their value.

    In each option the first user begins with some streams. Then it and the next few take one more
    in turn, while all can still be aligned.
    """
    users, device = rx.shape[-1], rx.device
    heads = torch.arange(1, most + 1, device=device).repeat_interleave(users - 1)
    served = torch.arange(2, users + 1, device=device).repeat(most)
    each = torch.eye(users, dtype=torch.int64, device=device)
    streams = (heads.unsqueeze(-1) * each[0]).minimum(rx).minimum(tx)
    for level in range(1, most + 1):
        for k in range(users):
            trial = streams + each[k]
            is_taken = (k < served) & (trial[..., k] == level) & _may_align(trial, rx, tx)
            streams = trial.where(is_taken.unsqueeze(-1), streams)
    return streams


def _may_align(d: Tensor, rx: Tensor, tx: Tensor) -> Tensor:
    """Necessary conditions, by counting: for each link, each pair of users, and all together."""
    fits = (d <= rx.minimum(tx)).all(-1)
    equations = d.sum(-1).square() - d.square().sum(-1)
    is_proper = (d * (rx + tx - 2 * d)).sum(-1) >= equations
    is_other = ~torch.eye(d.shape[-1], dtype=torch.bool, device=d.device)
    is_crowded = d.unsqueeze(-1) + d.unsqueeze(-2) > rx.unsqueeze(-1).maximum(tx.unsqueeze(-2))
    return fits & is_proper & ~(is_crowded & is_other).flatten(-2).any(-1)
