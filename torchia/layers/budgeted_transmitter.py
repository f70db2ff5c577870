"""WMMSE's step 3: the transmit filters that minimise a mean squared error within the budget."""

from typing import Any

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.layers.block_equations import (
    block_equations,
    damping_of_each_block,
    of_each_block,
)
from torchia.layers.budgeted_beamformers import budgeted_beamformers, solved_on_blocks
from torchia.layers.mmse_estimator import MMSEEstimator
from torchia.layers.mse_weights import MSEWeights
from torchia.linalg import loaded_factor, safe_sqrt
from torchia.linalg.derivatives import Tensors
from torchia.problem.links import BlockLinks, EstimatedLinks, ExactLinks, by_link, of_link_variances
from torchia.problem.normalized import Problem
from torchia.signals import Reception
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
        U, M, signal, interference, noise, variances = rest
        if signal is not None:
            reception = Reception(signal, interference)
            U, M = MMSEEstimator()(reception, noise), MSEWeights()(reception, noise)
        model = of_link_variances(variances)
        networks = problem._replace(links=links, weights=user_weights, link_model=model)
        return (_transmitted(networks, U, M, None if rho is None else (rho, current)),)

    model = problem.link_model
    varies_by_antenna = model.variances is not None and model.variances.shape[-1] > 1
    is_known = type(model) in (ExactLinks, EstimatedLinks, BlockLinks) and not varies_by_antenna
    if not (is_known and problem.budgets.is_per_transmitter):
        return None
    if isinstance(model, BlockLinks):
        if damping is None or not isinstance(filters, Reception):
            return None
        return _fused_on_blocks(problem, model, damping, filters, noise)
    name, given = "wmmse_update", (problem.links, problem.weights, *(damping or (None, None)))
    if isinstance(filters, Reception):
        inputs = (*given, None, None, filters.signal, filters.interference, noise)
        is_scalar = problem.links.shape[-2:] == filters.signal.shape[-2:] == (1, 1)
        name = "pair_update" if is_scalar and problem.topology.is_paired else name
    else:
        inputs = (*given, *filters, None, None, None)
    found = fused(name, reference, *inputs, by_link(model.variances), serving=problem.serving)
    return found[0] if found else None


def _fused_on_blocks(
    problem: Problem,
    model: BlockLinks,
    damping: tuple[Tensor, Tensor],
    reception: Reception,
    noise: Tensor | None,
) -> Tensor | None:
    """Two operators: each block forms its equations, and each transmitter solves all of its own."""
    blocks, topology = model.blocks, problem.topology

    def equations(links: Tensor, user_weights: Any, rho: Any, current: Any, *rest: Any) -> Tensors:
        signal, interference, noise, variances = rest
        user_weights, noise = (x if x is None else x.unsqueeze(1) for x in (user_weights, noise))
        received = Reception(signal, interference)
        U, M = MMSEEstimator()(received, noise), MSEWeights()(received, noise)
        variances = None if variances is None else variances.unsqueeze(-1)
        filters = _weighted_filters(U, M, user_weights)
        return block_equations(topology, links, variances, *filters, (rho, current))

    weights, noise = (
        x if x is None else of_each_block(x, blocks) for x in (problem.weights, noise)
    )
    rho, current = damping_of_each_block(damping, blocks)
    received = (reception.signal, reception.interference)
    signal, interference = (blocks.grouped(x, 1).flatten(0, 1) for x in received)
    variances = model.subcarrier_variances()
    variances = None if variances is None else variances.squeeze(-1)
    links = model.subcarrier_links(problem.links)
    inputs = (links, weights, rho, current, signal, interference, noise, variances)
    found = fused("block_equations", equations, *inputs, serving=problem.serving)
    return solved_on_blocks(found[0], found[1], current, problem, blocks) if found else None


def _weighted_filters(U: Tensor, M: Tensor, user_weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """`budgeted_beamformers`' filters `U N^1/2` and targets `N^H/2`, where `N = w M`."""
    root = loaded_factor(M.to(torch.complex128), 0.0)
    if user_weights is not None:
        root = root * safe_sqrt(user_weights)[..., None, None]
    return U.to(root.dtype) @ root, root.mH


def _transmitted(problem: Problem, U: Tensor, M: Tensor, damping: Any) -> Tensor:
    weights = None if problem.weights is None else problem.link_model.spread(problem.weights)
    return budgeted_beamformers(problem, *_weighted_filters(U, M, weights), damping)
