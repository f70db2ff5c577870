"""What a solver maximises: a function of the users' rates.

A subclass of `Objective` is all that a new one takes. docs/architecture.md has an example.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg.precision import link_gains
from torchia.problem.network import Network
from torchia.problem.normalized import Problem

_LEAST_RATE = 1e-30  # keeps the slope of a logarithm finite for a user without any rate
_LEAST_WEIGHT = 1e-100  # in place of 0, where a root in a `cost` would have an infinite slope


class Conjugate(NamedTuple):
    """`g(a) = -sum(w) log cost(a)` and its derivatives, for the users' Lagrange multipliers `a`.

    Up to a constant that is `max_r [sum(w) log value(r) - a . r]`, the objective's part of the
    dual function.

    Attributes:
        value: `[B, 1]`, `g(a)`.
        demands: `[B, K]`, `-a_k dg/da_k`. That is `a_k r_k` for the rates at that maximum.
        curvature: `[B, K, K]`, `a_k a_j d^2g/da_k da_j`.
    """

    value: Tensor
    demands: Tensor
    curvature: Tensor


class Objective:
    """A concave, increasing function of the rates, with `value(c r) = c value(r)` for `c > 0`.

    A subclass gives `value`, and either `cost` or, for speed, `conjugate`.
    Throughout, `rates`, `weights` and `multipliers` are `[..., K]`. A user with weight 0 is left
    out, and comes with a rate and a multiplier of 1.
    """

    has_fixed_multipliers = False  # whether the users' multipliers are simply their weights
    has_rate_constraints = False  # whether it is a bound on each rate, and so has no gradient

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        """`[...]`, in the unit of the rates."""
        raise NotImplementedError

    def cost(self, multipliers: Tensor, weights: Tensor) -> Tensor:
        """`[...]`: the least `a . r` among the rates whose value is 1, up to a constant factor."""
        raise NotImplementedError(f"{type(self).__name__} must define cost(multipliers, weights)")

    def conjugate(self, multipliers: Tensor, weights: Tensor) -> Conjugate:
        """For `[B, K]`, from `cost` by autograd."""

        def g(a: Tensor, w: Tensor) -> Tensor:
            return -w.sum() * self.cost(a, w).log()

        def slopes(a: Tensor, w: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            gradient, value = torch.func.grad_and_value(g)(a, w)
            return gradient, (gradient, value)

        a, weights = multipliers, weights.clamp_min(_LEAST_WEIGHT)
        hessian, (gradient, value) = torch.vmap(torch.func.jacrev(slopes, has_aux=True))(a, weights)
        return Conjugate(value[:, None], -a * gradient, a[:, :, None] * hessian * a[:, None, :])

    def score(self, rates: Tensor, weights: Tensor) -> Tensor:
        """`value`, for any rates of the users that are left out. It is 0 if all of them are."""
        is_counted = weights > 0
        has_users = is_counted.any(-1, keepdim=True)
        value = self.value(rates.where(is_counted, 1), weights.where(has_users, 1))
        return value.where(has_users.squeeze(-1), 0)

    def near_maximum(
        self, rates: Tensor, reached: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Tensor:
        """A function of `rates` and `weights` with the maximum's derivatives by them.

        `reached` are the same rates as the solver found them, which keeps the digits of tiny ones.
        """
        return self.score(reached.clamp_min(_LEAST_RATE) + (rates - rates.detach()), weights)


class WeightedSumRate(Objective):
    """`sum_k w_k r_k`."""

    has_fixed_multipliers = True

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights * rates).sum(-1)


class ProportionalFairness(Objective):
    """The weighted geometric mean, `exp(sum_k w_k log r_k / sum(w))`."""

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return ((weights * rates.log()).sum(-1) / weights.sum(-1)).exp()

    def conjugate(self, multipliers: Tensor, weights: Tensor) -> Conjugate:
        """The best rates are `w_k / a_k`, so `g = -sum_k w_k log a_k`."""
        value = -(weights * multipliers.log()).sum(-1, keepdim=True)
        return Conjugate(value, weights, weights.diag_embed())


class MaxMinFairness(Objective):
    """`min_k r_k / w_k`."""

    has_rate_constraints = True

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        is_counted = weights > 0
        return torch.where(is_counted, rates / weights.where(is_counted, 1), math.inf).amin(-1)

    def conjugate(self, multipliers: Tensor, weights: Tensor) -> Conjugate:
        """The best rates are in proportion to the weights, so `g = -sum(w) log(w . a)`."""
        total, cost = (x.sum(-1, keepdim=True) for x in (weights, weights * multipliers))
        shares = weights * multipliers / cost
        demands = total * shares
        return Conjugate(-total * cost.log(), demands, demands.unsqueeze(-1) * shares.unsqueeze(-2))

    def near_maximum(
        self, rates: Tensor, reached: Tensor, multipliers: Tensor, weights: Tensor
    ) -> Tensor:
        """The Lagrangian of the constraints `r_k >= w_k t` gives `t = (a . r) / (a . w)`."""
        cost = (multipliers * weights).sum(-1)
        return (multipliers * rates).sum(-1) / cost.where(cost > 0, 1)


class RatePerPower(Objective):
    """That of the problem's `Demands`. It depends on the power too, so it has no `value`."""

    has_rate_constraints = True


def require_consistent(objective: Objective) -> None:
    """Refuse a smooth objective whose conjugate is not that of its value, by a trial at one point.

    At the multipliers `a = sum(w) grad log value(r)`, the demands must be `a r`.
    """
    rates, weights = torch.tensor([[[1.0, 2.5, 4.0]], [[0.5, 1.5, 1.0]]], dtype=torch.float64)
    a = weights.sum() * torch.func.grad(lambda r: objective.value(r, weights).log().sum())(rates)
    demands = objective.conjugate(a, weights).demands
    if not torch.allclose(demands, a * rates, rtol=1e-6):
        raise ValueError(
            f"{type(objective).__name__} must have value(c r) = c value(r), and the cost or "
            f"conjugate of that value; in a trial the demands were {demands[0].tolist()}, and its "
            f"value implies {(a * rates)[0].tolist()}"
        )


def served_weights(problem: Problem) -> Tensor:
    """The users' weights `[B, K]` in float64, with 0 for one whom its transmitters cannot reach."""
    is_reached = (link_gains(problem.direct_links) > 0).double()
    return is_reached if problem.weights is None else problem.weights * is_reached


def counted_weights(network: Network) -> Tensor:
    """The same `[*batch, K]` in the caller's scale, and with their gradient."""
    fixed = network.detached()
    parts = [served_weights(fixed.normalized(rows)) > 0 for rows in network.chunks()]
    is_counted = torch.cat(parts).view(network.power.shape).double()
    return is_counted if network.weights is None else is_counted * network.weights
