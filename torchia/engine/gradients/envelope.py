"""The gradient of a maximum: by the envelope theorem, that with the beamformers held fixed."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchia import fusion
from torchia.engine.assembly import without_gradient
from torchia.engine.gradients.modes import Gradient
from torchia.linalg import abs2, safe_sqrt
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.metrics import rates_of
from torchia.problem.arguments import is_validated
from torchia.problem.budgets import NestedBudgets
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective, counted_weights
from torchia.signals import Reception
from torchia.solution import Solution, with_fields
from torchia.system import pytorch

# The relative error of the gradient is of about the size of `_distance_from_stationary`.
_MOST_DISTANCE = 0.2
SOLVED_FIELDS = ("precoders", "powers", "beamformers", "receivers", "rates", "sum_rate", "history")


@dataclasses.dataclass(frozen=True)
class Envelope(Gradient):
    """For `V(H) = max_W f(H, W)` at the maximiser `W*`, `dV/dH` is the partial `df/dH (H, W*)`.

    So nothing is unrolled, and only the maximised value has a gradient.

    Attributes:
        field: that value's name in the `Solution`.
        maximum: from a network in double precision and its solution, to the users' multipliers
            `[*batch, K]` and the normalised beamformers `W*`.
    """

    network: Network = dataclasses.field(repr=False)
    utility: Objective = dataclasses.field(repr=False)
    field: str
    maximum: Callable[[Network, Solution], tuple[Tensor, Tensor]] = dataclasses.field(repr=False)
    description = "of the maximised value, by the envelope theorem"

    def attach(self, solution: Solution) -> Solution:
        wide = dataclasses.replace(
            self.network, channels=self.network.channels.to(torch.complex128)
        )
        with torch.no_grad():
            multipliers, shares = self.maximum(wide.detached(), solution)
            _warn_unless_stationary(wide.detached(), multipliers, shares)
        sent = shares * safe_sqrt(wide.power)[..., None, None]
        rates = rates_of(wide, sent)
        reached, weights = solution.rates.double(), counted_weights(wide)
        guard = FirstOrderOnly("its gradient holds the beamformers fixed; use WMMSEPrecoder")
        (local,) = guard(self.utility.near_maximum(rates, reached, multipliers, weights))
        value = getattr(solution, self.field)
        attached = with_fields(
            solution, {self.field: value + (local - local.detach()).to(value.dtype)}
        )
        constants = [name for name in SOLVED_FIELDS if name != self.field]
        return without_gradient(attached, constants, "set gradient='implicit'")


def _warn_unless_stationary(network: Network, multipliers: Tensor, shares: Tensor) -> None:
    """The theorem needs a stationary point of `sum_k multipliers_k rate_k` within the budgets."""
    if pytorch.is_recording() or pytorch.is_mapped(shares) or not is_validated(shares):
        return
    if isinstance(network.budgets, NestedBudgets):  # its multipliers cannot be fitted one by one
        return
    distances = []
    for rows in network.chunks():
        part = network.normalized(rows), network.take(multipliers, rows), network.take(shares, rows)
        distances.append(pytorch.constant(_distance_from_stationary, *part))
    warn_of_distance(*distances)


def warn_of_distance(*distances: Tensor) -> None:
    """If any of these `_distance_from_stationary` is too large."""
    if count := sum(int((x > _MOST_DISTANCE).sum()) for x in distances):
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
    budgets, topology, W = problem.antenna_budgets, problem.topology, W.detach()
    members = topology.per_user(budgets.members, 1)
    along, spent = (
        torch.einsum("bkt,bktg->bg", x.sum(-1), members)
        for x in ((W.conj() * gradient).real, abs2(W))
    )
    mu = topology.per_user(budgets.of_antennas(along / spent.where(spent > 0, 1)), 1)
    residuals, powers = (abs2(x).sum((-2, -1)) for x in (gradient - mu.unsqueeze(-1) * W, W))
    return (residuals * powers).sqrt().sum(-1) / (multipliers.sum(-1) * W.shape[-1] + 1e-300)
