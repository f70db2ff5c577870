"""WMMSE's step 3: the transmit filters that minimise a mean squared error within the budget."""

from typing import Any

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.layers.mmse_estimator import MMSEEstimator
from torchia.layers.mse_weights import MSEWeights
from torchia.linalg import abs2, loaded_factor, safe_sqrt
from torchia.linalg.derivatives import Root, Tensors
from torchia.linalg.multiplier import Inverse, Systems, least_multiplier, side_by_side
from torchia.linalg.precision import DYNAMIC_RANGE, ZERO_ENERGY
from torchia.problem.links import ExactLinks
from torchia.problem.normalized import Problem
from torchia.problem.objectives import WeightedSumRate
from torchia.problem.outcome import mapped
from torchia.signals import Reception, within_budget
from torchia.surrogate.models import rate_model_for
from torchia.surrogate.multipliers import Goal, differentiable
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
        if damping is not None and type(problem.link_model) is not ExactLinks:
            raise ValueError("damping must be None with error_variance or subcarriers_per_block")
        found = fused_update(problem, damping, (receivers, weights))
        return _transmitted(problem, receivers, weights, damping) if found is None else found


def fused_update(
    problem: Problem,
    damping: tuple[Tensor, Tensor] | None,
    filters: tuple[Tensor, Tensor] | Reception,
    noise: Tensor | None = None,
) -> Tensor | None:
    """`BudgetedTransmitter`'s result by one compiled operator, or `None` if there is none for it.

    `filters` are `U` and `M`. Or they are the `Reception` of which `MMSEEstimator` and `MSEWeights`
    would make them, for that `noise`.
    """

    def reference(links: Tensor, user_weights: Any, rho: Any, current: Any, *rest: Any) -> Tensors:
        U, M, signal, interference, noise = rest
        if signal is not None:
            reception = Reception(signal, interference)
            U, M = MMSEEstimator()(reception, noise), MSEWeights()(reception, noise)
        networks = problem._replace(links=links, weights=user_weights)
        return (_transmitted(networks, U, M, None if rho is None else (rho, current)),)

    if not problem.budgets.is_per_transmitter or type(problem.link_model) is not ExactLinks:
        return None
    name, given = "wmmse_update", (problem.links, problem.weights, *(damping or (None, None)))
    if isinstance(filters, Reception):
        inputs = (*given, None, None, filters.signal, filters.interference, noise)
        is_scalar = problem.links.shape[-2:] == filters.signal.shape[-2:] == (1, 1)
        name = "pair_update" if is_scalar and problem.topology.is_paired else name
    else:
        inputs = (*given, *filters, None, None, None)
    found = fused(name, reference, *inputs, serving=problem.serving)
    return found[0] if found else None


def _transmitted(problem: Problem, U: Tensor, M: Tensor, damping: Any) -> Tensor:
    root = loaded_factor(M.to(torch.complex128), 0.0)
    if problem.weights is not None:
        root = root * problem.link_model.on_subcarriers(safe_sqrt(problem.weights))[..., None, None]
    return budgeted_beamformers(problem, U.to(root.dtype) @ root, root.mH, damping)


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
        found = _solve_within_budget(Systems(covariance), wanted.flatten(-2), dtype)  # one a block
        beamformers = found.unflatten(-1, wanted.shape[-2:]).transpose(2, 4).flatten(3, 4)
    else:
        beamformers = _solve_within_budget(
            *_damped_equations(problem, filters, targets, *damping), dtype
        )
    return within_budget(topology.ungrouped(beamformers, 1), topology).to(dtype)


def _damped_equations(
    problem: Problem, filters: Tensor, targets: Tensor, rho: Tensor, current: Tensor
) -> tuple[Systems, Tensor]:
    """With `Y_j = H_jl^H R_j`, user `k`'s matrix is `sum_j Y_j Y_j^H - (1 - rho_k) Y_k Y_k^H`."""
    topology, (users, d) = problem.topology, filters.shape[1::2]
    filtered = problem.link_model.filtered(problem.links, filters)
    own = topology.direct(filtered.unflatten(2, (users, d)).transpose(1, 2)).mH
    wanted = own @ (targets - (1 - rho)[..., None, None] * (own.mH @ current.to(own.dtype)))
    # Subtracting would cancel most of a lone user's matrix, so its own term is scaled instead.
    is_alone = topology.per_transmitter(torch.ones_like(rho)) == 1
    is_direct = topology.per_user(torch.eye(len(topology.cells), device=rho.device), 1) > 0
    factors = torch.where(is_direct & is_alone.unsqueeze(1), rho.unsqueeze(1), 1)
    covariance = filtered.mH @ (factors.repeat_interleave(d, -1).unsqueeze(-1) * filtered)
    systems = Systems(covariance.unsqueeze(2))
    if len(topology.cells) < users:
        reductions = topology.grouped((1 - rho.double()) * ~is_alone, 1)[..., None, None]
        systems = systems._replace(columns=topology.grouped(own, 1), reductions=reductions)
    return systems, topology.grouped(wanted, 1)


def _within_antenna_budgets(
    problem: Problem, filters: Tensor, targets: Tensor, damping: Any
) -> Tensor:
    """There is a `mu` for each budget, and they are found together."""
    link_model, budgets = problem.link_model, problem.antenna_budgets
    ones = filters.real.new_ones(problem.links.shape[:2])
    rho = ones if damping is None else damping[0].double()
    if damping is not None:
        signal = problem.direct_links.to(filters.dtype) @ damping[1].to(filters.dtype)
        targets = targets - (1 - rho)[..., None, None] * (filters.mH @ signal)
    curvature_scales = link_model.on_subcarriers(rho).unsqueeze(-1).expand(targets.shape[:-1])
    model = rate_model_for(problem, filters, targets, curvature_scales, 0 * ones)
    # That is the sum of all `mu` at a maximum.
    scale = link_model.mean(abs2(filters)).sum((1, 2, 3)).unsqueeze(-1) + ZERO_ENERGY
    guess = torch.cat([ones, (scale / budgets.number).expand(-1, budgets.number)], -1)
    found = differentiable(model, Goal(WeightedSumRate(), ones, scale), guess)
    return problem.project(found).to(problem.links.dtype)


def _solve_within_budget(systems: Systems, wanted: Tensor, given: torch.dtype) -> Tensor:
    """For right-hand sides `[B, L, U, Nt, ...]`, of which those along `U` share a budget."""
    fixed = mapped(Tensor.detach, systems)
    # A matrix can be singular, so `mu` stays just above what rounding would lose.
    least = fixed.largest_trace() / DYNAMIC_RANGE[given] + ZERO_ENERGY
    mu = least_multiplier(fixed, wanted.detach(), least)
    binding = mu > least
    (moving,) = _Multiplier()(mu, wanted, *(x for x in systems if x is not None))
    inverse = systems.inverse(torch.where(binding, moving, mu))
    beamformers = inverse(wanted)

    # Small eigenvalues are less exact than the factor, so the last Newton step is taken with that.
    found = beamformers.detach()
    damped, slope = (x.detach() for x in _sensitivity(inverse, found))
    change = (abs2(found).sum((2, 3, 4), True) - 1) * binding[..., None, None, None] / slope
    return beamformers - change * damped


def _sensitivity(inverse: Inverse, beamformers: Tensor) -> tuple[Tensor, Tensor]:
    """How fast the beamformers and their power fall as `mu` rises; the latter is never zero."""
    damped = inverse(beamformers)
    slope = 2 * (beamformers.conj() * damped).real.sum((2, 3, 4), True)
    return damped, torch.where(slope > 0, slope, 1)


class _Multiplier(Root):
    """The `mu` at which `W = (A + mu I)^-1 wanted` keeps its power, for the `Systems` `A`."""

    def partials(self, root: Tensor, *parameters: Tensor) -> Tensors:
        wanted, systems = parameters[0], Systems(*parameters[1:])
        inverse = systems.inverse(root)
        W = inverse(wanted)
        damped, slope = _sensitivity(inverse, W)
        D, (covariance, Y, reductions) = damped / slope, systems
        shared = covariance.shape[2]
        product = side_by_side(D, shared) @ side_by_side(W, shared).mH
        if Y is None or reductions is None:
            return 2 * D, -(product + product.mH)
        turned = D @ (W.mH @ Y) + W @ (D.mH @ Y)
        by_reductions = (Y.conj() * turned).real.sum((-2, -1), True)
        return 2 * D, -(product + product.mH), 2 * reductions * turned, by_reductions
