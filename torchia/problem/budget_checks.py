"""Whether beamformers from a user's code keep their budgets."""

import torch
from torch import Tensor

from torchia.linalg import abs2
from torchia.problem.arguments import is_validated
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.system.pytorch import seen

_SLACK = 1e-4  # of a budget, for rounding in single precision
_PROJECTION = "torchia.layers.BudgetProjection"


def require_within_budgets(network: Network, beamformers: Tensor) -> None:
    """For `[*batch, K, Nt, d]` in the user's units, on the transmitters of `network`."""
    sent, rows = beamformers.detach(), slice(0, network.batch_shape.numel())
    if network.budgets.is_per_transmitter:
        loads = network.topology.per_transmitter(abs2(sent).sum((-2, -1))) / network.power
    else:
        shares = sent / network.power.detach().clamp_min(1e-300).sqrt()[..., None, None]
        topology = network.topology.compact()
        loads = network.budgets_of(rows).loads(network.take(shares, rows), topology)
    if complaint := _complaint(loads, _PROJECTION):
        raise ValueError(complaint)


def overspending(problem: Problem, beamformers: Tensor) -> str | None:
    """What is wrong with beamformers `[B, K, Nt, d]` for a normalised network, if anything."""
    projection = _PROJECTION if problem.budgets.is_per_transmitter else "problem.project"
    return _complaint(problem.loads(beamformers.detach()), projection)


def _complaint(loads: Tensor, projection: str) -> str | None:
    if not is_validated(loads) or not seen(is_over := loads > 1 + _SLACK).any():
        return None
    worst = seen(torch.where(is_over, loads, 0)).max().item()
    return (
        f"beamformers must keep each budget, but a transmitter or antenna spends {worst:.4g} times "
        f"its own; pass them through {projection}"
    )
