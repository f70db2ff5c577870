"""WMMSE with Nesterov's momentum: what `SumRatePrecoder` runs from each of its starts."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algorithms import wmmse
from torchia.algorithms.power_ramp import RampedAlgorithm, backed_off
from torchia.kernels.step import FusedStep
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission, within_budget


def extrapolate(current: Tensor, previous: Tensor, streak: Tensor) -> Tensor:
    """`X + n / (n + 3) (X - X')` `[B, K, Nt, d]`, after a `streak` of `n` `[B]` good steps."""
    return current + (streak / (streak + 3)).view(-1, 1, 1, 1) * (current - previous)


class _Memory(NamedTuple):
    previous: Tensor  # WMMSE's last update, before momentum
    backoff: Tensor  # [B], like the rest
    backoff_factor: Tensor
    streak: Tensor  # iterations since the objective last fell
    objective: Tensor


class MomentumWMMSE(RampedAlgorithm):
    """Steps beyond each of WMMSE's updates, and restarts the momentum when the sum rate falls."""

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        backoff, factor = self.backoff(problem)
        zeros = torch.zeros_like(backoff)
        return backed_off(state, backoff, _Memory(state.beamformers, backoff, factor, zeros, zeros))

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        previous, backoff, factor, streak, last_objective = _Memory(*state.memory)
        objective = self.objective(problem, reception.rates())
        streak = torch.where(objective < last_objective, 0, streak)
        update = wmmse.update(problem.attenuated(backoff), reception)
        state = self.split(within_budget(extrapolate(update, previous, streak), problem.topology))
        backoff = (backoff * factor).clamp_min(1)
        memory = _Memory(update * state.gates.unsqueeze(-2), backoff, factor, streak + 1, objective)
        return backed_off(state, backoff, memory)

    def fused_step(self) -> FusedStep:
        return FusedStep("momentum", backoff=self.backoff)
