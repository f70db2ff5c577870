"""The joint MMSE design of Peters and Heath."""

import torch

from torchia.layers.budgeted_beamformers import budgeted_beamformers
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.fixed_streams import FixedStreamsSolver


class MMSEPrecoder(FixedStreamsSolver):
    """Lowers the sum of all streams' mean squared errors, within each budget.

    With `U_k = B_k^-1 H_kk W_k`, the next beamformers are
    `W_k = (sum_l H_lk^H U_l U_l^H H_lk + mu I)^-1 H_kk^H U_k`: WMMSE without its weights.

    Args: see `FixedStreamsSolver`.
    """

    fills_budgets = False

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        filters = reception.estimators().to(torch.complex128)
        targets = torch.eye(filters.shape[-1], dtype=filters.dtype, device=filters.device)
        return Transmission.of_beamformers(budgeted_beamformers(problem, filters, targets))
