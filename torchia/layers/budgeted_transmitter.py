"""WMMSE's step 3: the transmit filters that minimise a mean squared error within the budget."""

from typing import Any

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.linalg import abs2, gram, loaded_factor, safe_sqrt, solve
from torchia.linalg.derivatives import Root, Tensors
from torchia.linalg.multiplier import least_multiplier
from torchia.linalg.precision import DYNAMIC_RANGE, ZERO_ENERGY
from torchia.problem.links import ExactLinks, reverse_links
from torchia.problem.normalized import Problem
from torchia.problem.objectives import WeightedSumRate
from torchia.signals import Reception, within_budget
from torchia.surrogate.multipliers import Goal, differentiable
from torchia.surrogate.rate_model import RateModel
from torchia.system.pytorch import entry_point


class BudgetedTransmitter(nn.Module):
    """`W_k = (sum_l w_l H_lk^H U_l M_l U_l^H H_lk + mu I)^-1 w_k H_kk^H U_k M_k`.

    Each transmitter takes the least `mu` that keeps its budget. `w` are the problem's weights.
    """

    @entry_point
    def forward(
        self,
        problem: Problem,
        receivers: Tensor,
        weights: Tensor,
        damping: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """Return `W` `[B, K, Nt, d]`, in the precision of the problem.

        Args:
            problem: the networks.
            receivers: `U` `[B, K, Nr, d]`.
            weights: `M` `[B, K, d, d]`, Hermitian and positive definite.
            damping: `rho` `[B, K]` and the current beamformers. `rho` scales the curvature of the
                objective in a user's own signal, around those beamformers. Below 1 it lengthens
                the step, and it moves no fixed point.
        """

        def transmit(
            links: Tensor, U: Tensor, M: Tensor, user_weights: Any, rho: Any, current: Any
        ) -> tuple[Tensor]:
            root = loaded_factor(M.to(torch.complex128), 0.0)
            if user_weights is not None:
                root = root * safe_sqrt(user_weights)[..., None, None]
            filters, networks = U.to(root.dtype) @ root, problem._replace(links=links)
            damped = None if rho is None else (rho, current)
            return (budgeted_beamformers(networks, filters, root.mH, damped),)

        rho, current = damping or (None, None)
        inputs = (problem.links, receivers, weights, problem.weights, rho, current)
        found = None
        if problem.budgets.is_per_transmitter and type(problem.link_model) is ExactLinks:
            found = fused("transmit_filters", transmit, *inputs, serving=problem.serving)
        return (found or transmit(*inputs))[0]


def budgeted_beamformers(
    problem: Problem, filters: Tensor, targets: Tensor, damping: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Minimise `sum_l |R_l^H H_lk W_k - [l = k] C_k|^2` with at most unit power per transmitter.

    That is `W_k = (sum_l H_lk^H R_l R_l^H H_lk + mu I)^-1 H_kk^H R_k C_k`, with the least `mu`
    that keeps the budget.

    Args:
        filters: `R` `[B, K, Nr, d]`, complex128.
        targets: `C` `[B, K, d, d]`, complex128.
        damping: see `BudgetedTransmitter`.

    Returns:
        `W` `[B, K, Nt, d]`, in the precision of the problem.
    """
    if not problem.budgets.is_per_transmitter:
        return _within_antenna_budgets(problem, filters, targets, damping)
    dtype, topology = problem.links.dtype, problem.topology
    if damping is None:  # a transmitter's users share one system
        equations = problem.link_model.normal_equations(problem.links, topology, filters, targets)
        covariance, wanted = equations[0], topology.grouped(equations[1], 1).movedim(2, -2)
        found = _solve_within_budget(
            covariance.unsqueeze(2), wanted.flatten(-2).unsqueeze(2), dtype
        )
        beamformers = found.squeeze(2).unflatten(-1, wanted.shape[-2:]).movedim(-2, 2)
    else:
        rho, current = damping[0][..., None, None], damping[1].to(torch.complex128)
        links = topology.per_user(problem.links.to(torch.complex128), 2)
        reverse = Reception.of(reverse_links(links), filters)
        own, others = reverse.signal, reverse.interference
        wanted = own @ (targets - (1 - rho) * (own.mH @ current))
        covariance = topology.grouped(others + rho * gram(own), 1)
        beamformers = _solve_within_budget(covariance, topology.grouped(wanted, 1), dtype)
    return within_budget(topology.ungrouped(beamformers, 1), topology).to(dtype)


def _within_antenna_budgets(
    problem: Problem, filters: Tensor, targets: Tensor, damping: Any
) -> Tensor:
    """There is a `mu` for each budget, and they are found together."""
    ones, budgets = filters.real.new_ones(filters.shape[:2]), problem.antenna_budgets
    rho = ones if damping is None else damping[0].double()
    if damping is not None:
        signal = problem.direct_links.to(filters.dtype) @ damping[1].to(filters.dtype)
        targets = targets - (1 - rho)[..., None, None] * (filters.mH @ signal)
    filtered = problem.link_model.filtered(problem.links, filters)
    curvature_scales = rho.unsqueeze(-1).expand(targets.shape[:-1])
    model = RateModel(filtered, targets, curvature_scales, 0 * ones, problem.topology, budgets)
    scale = abs2(filters).sum((1, 2, 3)).unsqueeze(-1) + ZERO_ENERGY  # the sum of `mu` at a maximum
    guess = torch.cat([ones, (scale / budgets.number).expand(-1, budgets.number)], -1)
    found = differentiable(model, Goal(WeightedSumRate(), ones, scale), guess)
    return problem.project(found).to(problem.links.dtype)


def _solve_within_budget(covariance: Tensor, wanted: Tensor, given: torch.dtype) -> Tensor:
    """For systems `[B, L, U, Nt, ...]`, of which those along `U` share a budget and a `mu`."""
    # The covariance can be singular, so `mu` stays just above what rounding would lose.
    trace = covariance.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1).amax(-1)
    least = trace / DYNAMIC_RANGE[given] + ZERO_ENERGY
    mu = least_multiplier(covariance.detach(), wanted.detach(), least)
    binding = mu > least
    (moving,) = _Multiplier()(mu, covariance, wanted)
    factor = loaded_factor(covariance, torch.where(binding, moving, mu).unsqueeze(-1))
    beamformers = solve(factor, wanted)

    # Small eigenvalues are less exact than the factor, so the last Newton step is taken with that.
    found = beamformers.detach()
    damped, slope = _sensitivity(factor.detach(), found)
    change = (abs2(found).sum((2, 3, 4), True) - 1) * binding[..., None, None, None] / slope
    return beamformers - change * damped


def _sensitivity(factor: Tensor, beamformers: Tensor) -> tuple[Tensor, Tensor]:
    """How fast the beamformers and their power fall as `mu` rises; the latter is never zero."""
    damped = solve(factor, beamformers)
    slope = 2 * (beamformers.conj() * damped).real.sum((2, 3, 4), True)
    return damped, torch.where(slope > 0, slope, 1)


class _Multiplier(Root):
    """The `mu` at which `W = (covariance + mu I)^-1 wanted` keeps the power that it has."""

    def partials(self, root: Tensor, *parameters: Tensor) -> Tensors:
        covariance, wanted = parameters
        factor = loaded_factor(covariance, root.unsqueeze(-1))
        beamformers = solve(factor, wanted)
        damped, slope = _sensitivity(factor, beamformers)
        product = damped / slope @ beamformers.mH
        return -(product + product.mH), 2 * damped / slope
