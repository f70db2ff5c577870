"""The gradient of a maximum: by the envelope theorem, that with the beamformers held fixed."""

import math
import warnings

import torch
from torch import Tensor

from torchia import fusion
from torchia.linalg import abs2, safe_sqrt
from torchia.metrics import user_rates
from torchia.problem.arguments import is_validated
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.signals import Reception
from torchia.system import pytorch

# The relative error of the gradient is of about the size of `_distance_from_stationary`.
_MOST_DISTANCE = 0.2


def held_rates(network: Network, shares: Tensor) -> Tensor:
    """The rates `[*batch, K]` of beamformers `sqrt(power) shares`, for constant `shares`."""
    sent = shares * safe_sqrt(network.power)[..., None, None]
    return user_rates(network.channels, sent, network.noise, serving=network.topology.serving)


def warn_unless_stationary(network: Network, multipliers: Tensor, shares: Tensor) -> None:
    """The theorem needs a stationary point of `sum_k multipliers_k rate_k` within the budgets."""
    if pytorch.is_recording() or pytorch.is_mapped(shares) or not is_validated(shares):
        return
    count = 0
    for rows in network.chunks():
        part = network.normalized(rows), network.take(multipliers, rows), network.take(shares, rows)
        count += int((pytorch.constant(_distance_from_stationary, *part) > _MOST_DISTANCE).sum())
    if count:
        warnings.warn(
            f"{pytorch.caller()} ended too far from a maximum on {count} network(s) for their "
            "gradient to be right; use more iterations or a lower SNR, or unroll WMMSEPrecoder",
            stacklevel=2,
        )


def _distance_from_stationary(problem: Problem, multipliers: Tensor, beamformers: Tensor) -> Tensor:
    """`sum_k |G_k - mu W_k| |W_k| / sum_k a_k d` `[B]`, for the gradient `G` in nats.

    `a` are the users' `multipliers`, and each budget's `mu` is the one that fits best.
    """
    with torch.enable_grad(), fusion.using("torch"):
        W = beamformers.detach().requires_grad_()
        value = (Reception.on(problem, W).rates() * multipliers).sum() * math.log(2) / 2
        (gradient,) = torch.autograd.grad(value, W)
    budgets, topology, W = problem.all_budgets, problem.topology, W.detach()
    members = topology.per_user(budgets.members, 1)
    along, spent = (
        torch.einsum("bkt,bktg->bg", x.sum(-1), members)
        for x in ((W.conj() * gradient).real, abs2(W))
    )
    mu = topology.per_user(budgets.of_antennas(along / spent.where(spent > 0, 1)), 1)
    residuals, powers = (abs2(x).sum((-2, -1)) for x in (gradient - mu.unsqueeze(-1) * W, W))
    return (residuals * powers).sqrt().sum(-1) / (multipliers.sum(-1) * W.shape[-1] + 1e-300)
