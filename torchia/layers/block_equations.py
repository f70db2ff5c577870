"""WMMSE's damped normal equations on blocks of subcarriers, which give each user its own matrix."""

import torch
from torch import Tensor

from torchia.linalg import abs2, gram
from torchia.problem.blocks import Blocks
from torchia.problem.links import loaded
from torchia.problem.topology import Topology


def block_equations(
    topology: Topology,
    links: Tensor,
    variances: Tensor | None,
    filters: Tensor,
    targets: Tensor,
    damping: tuple[Tensor, Tensor],
) -> tuple[Tensor, Tensor]:
    """`A_k` `[N, K, Nt, Nt]` and `T_k` `[N, K, Nt, d]` of `A_k W_k = T_k`, for `N` blocks.

    For user `k` of transmitter `l`, with `Y_j = H_jl^H R_j` and sums over the block's subcarriers:

        A_k = sum_{j != k} Y_j Y_j^H + rho_k Y_k Y_k^H + sum_j e_jl |R_j|^2 I
        T_k = Y_k (C_k - (1 - rho_k) Y_k^H current_k)

    Args:
        links, variances: as `BlockLinks` has them by subcarrier.
        filters, targets: `R` `[N, n, K, Nr, d]` and `C` `[N, n, K, d, d]`, complex128.
        damping: `rho` `[N, K]`, and the `current` beamformers `[N, K, Nt, d]`.
    """
    rho, current = damping[0].double(), damping[1].to(filters.dtype)
    Y = torch.einsum("bsklrt,bskrd->bkltsd", links.to(filters.dtype).conj(), filters).flatten(-2)
    is_own = torch.eye(rho.shape[-1], dtype=torch.bool, device=rho.device)
    factors = topology.grouped(rho.unsqueeze(-1).where(is_own, 1), 1).to(Y.dtype)
    matrices = topology.ungrouped(torch.einsum("bluj,bjlmn->blumn", factors, gram(Y)), 1)
    if variances is not None:
        costs = (variances * abs2(filters).sum((-2, -1))[..., None, None]).sum((1, 2))
        matrices = loaded(matrices, topology.per_user(costs, 1))
    own, rows = topology.direct(Y), targets.transpose(1, 2).flatten(2, 3)
    return matrices, own @ (rows - (1 - rho)[..., None, None] * (own.mH @ current))


def of_each_block(settings: Tensor, blocks: Blocks) -> Tensor:
    """The users' `settings` `[B, K]` or `[B, F, K]`, as `[B F, K]`."""
    settings = settings.unsqueeze(1) if settings.ndim == 2 else settings
    return settings.expand(-1, blocks.number, -1).flatten(0, 1)


def damping_of_each_block(damping: tuple[Tensor, Tensor], blocks: Blocks) -> tuple[Tensor, Tensor]:
    """`BudgetedTransmitter`'s, as `block_equations` takes it."""
    current = blocks.parts(damping[1]).transpose(1, 2).flatten(0, 1)
    return of_each_block(damping[0], blocks), current


def by_transmitter(values: Tensor, topology: Topology, blocks: Blocks) -> Tensor:
    """From `[B F, K, ...]` to `[B, L, U F, ...]`: all that share one budget."""
    values = values.unflatten(0, (len(values) // blocks.number, blocks.number))
    return topology.grouped(values.transpose(1, 2), 1).flatten(2, 3)


def stacked_again(solutions: Tensor, topology: Topology, blocks: Blocks) -> Tensor:
    """From `by_transmitter`'s layout to stacked beamformers `[B, K, Nt F, d]`."""
    return blocks.joined(topology.ungrouped(solutions.unflatten(2, (-1, blocks.number)), 1))
