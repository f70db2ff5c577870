"""Interference alignment by damped Gauss-Newton steps on `U_k^H H_kl V_l = 0`, for all `k != l`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algorithms.base import Algorithm
from torchia.kernels.step import ALIGNMENT_DAMPING, LEAST_ALIGNMENT_DAMPING, FusedStep
from torchia.linalg import abs2, loaded_factor, orthonormal_columns, solve, unit_columns
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission

_MOST_ENTRIES = 2**22  # of the Gram matrices that are held at once


class _Memory(NamedTuple):
    receive_bases: Tensor  # `U` [B, K, Nr, d], orthonormal
    squared_step: Tensor  # [B], of the last one


class GaussNewtonAlignment(Algorithm):
    """Each step is the least change of `U` and `V` that solves the linearised equations."""

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        filters = Reception.on(problem, state).mmse_filters()
        no_step = filters.new_zeros(len(filters), dtype=torch.float64)
        return state._replace(memory=_Memory(_basis(filters, problem.links.dtype), no_step))

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        given, H = problem.links.dtype, problem.channels.to(torch.complex128)
        U, V = _Memory(*state.memory).receive_bases, _basis(state.precoders, given)
        size = max(_MOST_ENTRIES // state.powers.shape[1:].numel() ** 4, 1)
        parts = map(_gauss_newton, H.split(size), U.split(size), V.split(size))
        by_U, by_V = (torch.cat(side) for side in zip(*parts, strict=True))
        squared_step = abs2(torch.cat([by_U, by_V], -2).detach()).sum((1, 2, 3))
        sent = Transmission.at_equal_power(_basis(V - by_V, given).to(given))
        return sent._replace(memory=_Memory(_basis(U - by_U, given), squared_step))

    def residual(self, state: Transmission) -> Tensor:
        return _Memory(*state.memory).squared_step

    def fused_step(self) -> FusedStep:
        return FusedStep("alignment")


def _basis(columns: Tensor, given: torch.dtype) -> Tensor:
    return orthonormal_columns(unit_columns(columns.to(torch.complex128)), given)


def _gauss_newton(H: Tensor, U: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """What to subtract from orthonormal `U` `[B, K, Nr, d]` and `V` `[B, K, Nt, d]`."""
    users, streams = (torch.eye(n, device=H.device) for n in (H.shape[1], V.shape[-1]))
    H = unit_columns(H.flatten(-2).unsqueeze(-1)).view_as(H) * (1 - users)[..., None, None]
    left, right = U.unsqueeze(2), V.unsqueeze(1)
    leaks = left.mH @ H @ right  # [B, k, l, a, b]
    A, C = H @ right - left @ leaks, left.mH @ H - leaks @ right.mH  # Jacobians by `U` and `V`

    # The Jacobian's Gram matrix couples equations that share a column of `U`, or one of `V`.
    by_U = torch.einsum("zklrb,zkmre->zklbme", A, A.conj())
    by_V = torch.einsum("zklat,zjlct->zklajc", C, C.conj())
    coupling = torch.einsum("zklbme,kj,ac->zklabjmce", by_U, users.to(H), streams.to(H))
    coupling = coupling + torch.einsum("zklajc,lm,be->zklabjmce", by_V, users.to(H), streams.to(H))
    damping = ALIGNMENT_DAMPING * abs2(leaks).mean((1, 2, 3, 4)) + LEAST_ALIGNMENT_DAMPING
    factor = loaded_factor(coupling.flatten(1, 4).flatten(2), damping)
    y = solve(factor, leaks.flatten(1).unsqueeze(-1)).view_as(leaks)
    return (A @ y.mH).sum(2), (C.mH @ y).sum(1)
