"""Maximise any `Objective` within any budgets, through a concave surrogate of the rates.

WMMSE's lower bound has a curvature that grows with the SINR, so its steps shrink at a high SINR.
The surrogate here is that bound, with the curvature in a stream's own signal multiplied by

    curvature_scale = 1 / (1 + SINR / damping).

For a damping of 2 it still bounds the rate from below near the point where it is built.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.algorithms.momentum import extrapolate
from torchia.algorithms.power_ramp import RampedAlgorithm, backed_off
from torchia.algorithms.wmmse import separating_rotation
from torchia.kernels.step import FusedStep
from torchia.linalg import abs2, unit_columns
from torchia.linalg.precision import DYNAMIC_RANGE, ZERO_ENERGY
from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective, served_weights
from torchia.signals import Reception, Transmission
from torchia.surrogate import limits
from torchia.surrogate.models import Model, rate_model_for
from torchia.surrogate.multipliers import Goal, refined
from torchia.system import pytorch


class Surrogate(NamedTuple):
    """The problem that one step solves.

    Attributes:
        guess: `[B, K + G]`, of its multipliers.
        rotation: `[B, K, d, d]`. The model is for the separated streams `W @ rotation`.
    """

    model: Model
    goal: Goal
    guess: Tensor
    rotation: Tensor


class _Memory(NamedTuple):
    previous: Tensor  # the beamformers before the last step
    multipliers: Tensor  # [B, K + G], zeros until the first step
    backoff: Tensor  # [B, 1], like the rest
    backoff_factor: Tensor
    streak: Tensor  # steps since one failed
    damping: Tensor
    accuracy: Tensor  # of the next search for multipliers


class Ascent(RampedAlgorithm):
    """Each step maximises the `utility` of the surrogate rates. The true one never falls.

    The surrogate is built a little ahead of the beamformers, by Nesterov's momentum. A step that
    gains nothing is tried again with more exact multipliers and no momentum, and then with more
    damping.
    """

    needs_double = True
    most_gain_with_momentum = math.inf

    def __init__(self, utility: Objective, ramp: int = 0, halved: bool = False) -> None:
        super().__init__(ramp, halved)
        self.utility = utility

    def fused_step(self) -> FusedStep:
        return FusedStep("ascent", backoff=self.backoff, objective=type(self.utility))

    def objective(self, problem: Problem, rates: Tensor) -> Tensor:
        """The sum rate as it is. A fair objective in logs, so that its tolerance is relative."""
        if self.utility.has_fixed_multipliers:
            return super().objective(problem, rates)
        return self._log_utility(rates, served_weights(problem))

    def user_weights(self, problem: Problem) -> Tensor:
        """`[B, K]`; a user with 0 is left out."""
        return served_weights(problem)

    def log_utility(self, problem: Problem, beamformers: Tensor, weights: Tensor) -> Tensor:
        """`[B, 1]`, of the rates in nats."""
        return self._log_utility(rates_in_nats(problem, beamformers), weights).unsqueeze(-1)

    def _log_utility(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (self.utility.score(rates, weights) + limits.TINY).log()

    def split(self, beamformers: Tensor) -> Transmission:
        if self.utility.has_fixed_multipliers:
            return super().split(beamformers)
        # Beside a weak user, a strong one may need next to no power. So a stream counts as off
        # only if it is negligible within its own user.
        powers = abs2(beamformers).sum(-2)
        is_live = powers > powers.sum(-1, True) / DYNAMIC_RANGE[beamformers.dtype]
        return Transmission.of(unit_columns(beamformers), powers * is_live)

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        # Users who are left out are silenced here, since no step may ever be taken.
        is_counted = self.user_weights(problem) > 0
        sent = problem.project(state.beamformers * is_counted[..., None, None])
        backoff, factor = (x.unsqueeze(-1) for x in self.backoff(problem))
        memory = _Memory(
            previous=sent,
            multipliers=backoff.new_zeros(
                len(sent), sent.shape[1] + problem.antenna_budgets.number
            ),
            backoff=backoff,
            backoff_factor=factor,
            streak=torch.zeros_like(backoff),
            damping=torch.full_like(backoff, limits.LEAST_DAMPING),
            accuracy=torch.full_like(backoff, limits.COARSEST_ACCURACY),
        )
        return backed_off(self.split(sent), backoff, memory)

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        memory, weights = _Memory(*state.memory), self.user_weights(problem)
        current = state.beamformers * memory.backoff[..., None, None]
        problem = problem.attenuated(memory.backoff)
        best, reached = current, self.log_utility(problem, current, weights)
        is_trying = torch.ones_like(reached, dtype=torch.bool)
        for _ in range(limits.MAX_ATTEMPTS):
            found, sent = self._attempt(problem, current, weights, memory)
            gain = (self.log_utility(problem, sent, weights) - reached).nan_to_num(-1.0)
            is_taken, is_converged, adapted = _judged(gain, memory._replace(multipliers=found))
            adapted = adapted._replace(
                streak=adapted.streak * (gain < self.most_gain_with_momentum)
            )
            best = sent.where((is_trying & is_taken)[..., None, None], best)
            changed = zip(adapted[1:], memory[1:], strict=True)
            memory = _Memory(memory.previous, *(new.where(is_trying, old) for new, old in changed))
            is_trying = is_trying & ~(is_taken | is_converged)
            if not pytorch.has_values(is_trying) or not is_trying.any():
                break
        backoff = (memory.backoff * memory.backoff_factor).clamp_min(1)
        memory = memory._replace(previous=current, backoff=backoff)
        return backed_off(self.split(best), backoff, memory)

    def _attempt(
        self, problem: Problem, current: Tensor, weights: Tensor, memory: _Memory
    ) -> tuple[Tensor, Tensor]:
        """Return the multipliers and the beamformers that maximise the next surrogate."""
        ahead = extrapolate(current, memory.previous, memory.streak)
        model, goal, guess, rotation = self.surrogate(problem, ahead, weights, memory.damping)
        known = memory.multipliers
        found, sent = refined(model, goal, known.where(known > 0, guess), memory.accuracy)
        return found, self.filled(problem, problem.project(sent @ rotation.mH))

    def filled(self, problem: Problem, sent: Tensor) -> Tensor:
        """Spend what only the barriers have left of the fullest budget."""
        fullest = problem.loads(sent).amax(-1)[:, None, None, None]
        return sent * fullest.where(fullest > 1 - limits.BARRIER_SLACK, 1).rsqrt()

    def surrogate(
        self, problem: Problem, beamformers: Tensor, weights: Tensor, damping: Tensor
    ) -> Surrogate:
        """The one that has the rates and their gradients at these `beamformers`."""
        reception = Reception.on(problem, beamformers)
        rotation, sinr = separating_rotation(reception)
        filters = reception.estimators() @ rotation * (1 + sinr).sqrt().unsqueeze(-2)
        link_model = problem.link_model
        damping = link_model.on_subcarriers(damping).unsqueeze(-1)
        scales = 1 / (1 + sinr / damping).clamp_max(limits.MOST_CURVATURE_RATIO)
        targets = ((1 + scales * sinr) * (1 + sinr).rsqrt()).diag_embed().to(filters.dtype)
        rates, noise = sinr.log1p().sum(-1), abs2(filters).sum((-2, -1))
        offsets = rates - noise - ((1 + scales * sinr) * sinr / (1 + sinr)).sum(-1)
        rates, noise, offsets = map(link_model.mean, (rates, noise, offsets))
        if link_model.blocks is not None:  # each subcarrier has its own, which its targets take up
            targets = targets @ rotation.mH
            rotation = torch.eye(sinr.shape[-1], dtype=targets.dtype, device=targets.device)
        model = rate_model_for(problem, filters, targets, scales, offsets)
        return Surrogate(model, *self.goal(problem, beamformers, weights, rates, noise), rotation)

    def goal(
        self, problem: Problem, beamformers: Tensor, weights: Tensor, rates: Tensor, noise: Tensor
    ) -> tuple[Goal, Tensor]:
        """With a guess of its multipliers, from the `rates` and the `noise` behind the filters."""
        is_sum, budgets = self.utility.has_fixed_multipliers, problem.antenna_budgets
        a = weights if is_sum else weights / (rates + limits.TINY_RATE)
        mu = (a * noise).sum(-1, True) + ZERO_ENERGY  # the budgets' together, at a maximum
        scale = mu if is_sum else weights.sum(-1, True) + ZERO_ENERGY
        guess = torch.cat([a, (mu / budgets.number).expand(-1, budgets.number)], -1)
        return Goal(self.utility, weights, scale), guess


def rates_in_nats(problem: Problem, beamformers: Tensor) -> Tensor:
    """`[B, K]`, from the streams' SINRs, which keeps the digits of tiny rates."""
    sinr = separating_rotation(Reception.on(problem, beamformers))[1]
    return problem.link_model.mean(sinr.log1p().sum(-1))


def _judged(gain: Tensor, memory: _Memory) -> tuple[Tensor, Tensor, _Memory]:
    """Whether a step with this relative `gain` is taken, whether no step can be, and what next."""
    accuracy, finest = memory.accuracy, limits.FINEST_ACCURACY
    is_taken = gain > (accuracy > finest) * accuracy / limits.SIGNIFICANT_GAIN
    had_no_momentum = memory.streak == 0
    is_converged = (accuracy <= finest) & had_no_momentum & (gain > -finest)
    is_too_long = had_no_momentum & (gain < -accuracy)
    factor = torch.where(is_taken, 0.5, torch.where(is_too_long, limits.DAMPING_PER_FAILURE, 1.0))
    finer = torch.where(
        is_taken, gain / limits.ACCURACY_PER_GAIN, accuracy / limits.ACCURACY_PER_FAILURE
    )
    adapted = memory._replace(
        streak=(memory.streak + 1) * is_taken,
        damping=(factor * memory.damping).clamp(limits.LEAST_DAMPING, limits.MOST_DAMPING),
        accuracy=finer.clamp(finest, limits.COARSEST_ACCURACY),
    )
    return is_taken, is_converged, adapted
