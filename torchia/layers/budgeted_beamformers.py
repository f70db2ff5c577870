"""The torch path of `BudgetedTransmitter`: least squares under the power budgets."""

from typing import Any

import torch
from torch import Tensor

from torchia.fusion import fused
from torchia.layers.block_equations import (
    block_equations,
    by_transmitter,
    damping_of_each_block,
    stacked_again,
)
from torchia.linalg import abs2
from torchia.linalg.derivatives import Root, Tensors
from torchia.linalg.multiplier import Inverse, Systems, least_multiplier, side_by_side
from torchia.linalg.precision import DYNAMIC_RANGE, ZERO_ENERGY
from torchia.problem.blocks import Blocks
from torchia.problem.links import BlockLinks, direct_links, loaded
from torchia.problem.normalized import Problem
from torchia.problem.objectives import WeightedSumRate
from torchia.problem.outcome import mapped
from torchia.signals import within_budget
from torchia.surrogate.models import rate_model_for
from torchia.surrogate.multipliers import Goal, differentiable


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
    dtype, topology, model = problem.links.dtype, problem.topology, problem.link_model
    if damping is not None and isinstance(model, BlockLinks):
        blocks, links = model.blocks, model.subcarrier_links(problem.links)
        filters, targets = (blocks.grouped(x, 1).flatten(0, 1) for x in (filters, targets))
        variances, damping = model.subcarrier_variances(), damping_of_each_block(damping, blocks)
        equations = block_equations(topology, links, variances, filters, targets, damping)
        return solved_on_blocks(*equations, damping[1], problem, blocks)
    if damping is None:  # a transmitter's users share one system
        equations = model.normal_equations(problem.links, topology, filters, targets)
        covariance, wanted = equations[0], topology.grouped(equations[1], 1).movedim(2, -2)
        found = _solve_within_budget(Systems(covariance), wanted.flatten(-2), dtype)  # one a block
        beamformers = found.unflatten(-1, wanted.shape[-2:]).transpose(2, 4).flatten(3, 4)
    else:
        beamformers = _solve_within_budget(
            *_damped_equations(problem, filters, targets, *damping), dtype
        )
    return within_budget(topology.ungrouped(beamformers, 1), topology).to(dtype)


def solved_on_blocks(
    matrices: Tensor, targets: Tensor, current: Tensor, problem: Problem, blocks: Blocks
) -> Tensor:
    """The stacked beamformers for `block_equations`. A transmitter's blocks share its budget."""
    topology, dtype = problem.topology, problem.links.dtype
    matrices, targets, current = (
        by_transmitter(x, topology, blocks) for x in (matrices, targets, current)
    )
    solutions = budgeted_solve(matrices, targets, current, dtype)
    return stacked_again(solutions, topology, blocks).to(dtype)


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
    if (costs := problem.link_model.error_costs(filters)) is not None:
        covariance = loaded(covariance, costs.sum(1))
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
    rho = link_model.spread(ones if damping is None else damping[0].double())
    if damping is not None:
        signal = _own_signals(problem, damping[1].to(filters.dtype))
        targets = targets - (1 - rho)[..., None, None] * (filters.mH @ signal)
    curvature_scales = rho.unsqueeze(-1).expand(targets.shape[:-1])
    model = rate_model_for(problem, filters, targets, curvature_scales, 0 * ones)
    # That is the sum of all `mu` at a maximum.
    scale = link_model.mean(abs2(filters)).sum((1, 2, 3)).unsqueeze(-1) + ZERO_ENERGY
    guess = torch.cat([ones, (scale / budgets.number).expand(-1, budgets.number)], -1)
    found = differentiable(model, Goal(WeightedSumRate(), ones, scale), guess)
    return problem.project(found).to(problem.links.dtype)


def _own_signals(problem: Problem, beamformers: Tensor) -> Tensor:
    """`H_kk W_k`, in the precision of the `beamformers`."""
    if problem.link_model.blocks is None:
        return problem.direct_links.to(beamformers.dtype) @ beamformers
    links = problem.links.to(beamformers.dtype)
    return direct_links(problem.link_model.arrivals(links, problem.topology, beamformers)).mT


def budgeted_solve(matrices: Tensor, targets: Tensor, guess: Tensor, given: torch.dtype) -> Tensor:
    """`W_i = (A_i + mu I)^-1 T_i`, with the least `mu` at which `sum_i |W_i|^2 <= 1`.

    Args:
        matrices, targets: `A` `[B, L, N, Nt, Nt]` and `T` `[B, L, N, Nt, d]`, complex128.
        guess: of `W`, to shorten the search.
        given: the precision of the channels.
    """

    def reference(matrices: Tensor, targets: Tensor, guess: Tensor) -> Tensors:
        found = _solve_within_budget(Systems(matrices.unsqueeze(1)), targets.unsqueeze(1), given)
        found = found.squeeze(1)
        return (found * abs2(found).sum((1, 2, 3), True).clamp_min(1).rsqrt(),)

    inputs = [x.flatten(0, 1) for x in (matrices, targets, guess.detach())]
    (found,) = fused("budgeted_solve", reference, *inputs, given=given) or reference(*inputs)
    return found.reshape(targets.shape)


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
