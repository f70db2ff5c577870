"""One climb of the fair solvers, and of `SumRatePrecoder` where budgets cut across transmitters."""

import math

import torch
from torch import Tensor

from torchia.algorithms.momentum import AcceleratedWMMSE, backed_off
from torchia.kernels.step import ASCENT, FusedStep
from torchia.linalg import abs2, singular_modes, unit_columns
from torchia.linalg.precision import DYNAMIC_RANGE, link_gains
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.utilities import (
    ATTEMPTS,
    FINEST,
    LEAST_CAUTION,
    MAX_MIN,
    PROPORTIONAL,
    SLACK,
    STAGES,
    SUM,
)
from torchia.signals import Reception, Transmission
from torchia.surrogate.multipliers import Goal, refined
from torchia.surrogate.rate_model import RateModel
from torchia.system import pytorch


class Ascent(AcceleratedWMMSE):
    """Maximise the `utility` of a concave model of the rates, again and again. It never falls.

    The model is WMMSE's, in which a stream's signal is held in place the more, the higher its SINR.
    Dividing that hold by `1 + SINR / caution` frees it to move, and for a caution of 2 still bounds
    the rate from below nearby. Each model is built a little ahead, by Nesterov's momentum. A step
    that gains nothing is tried again: more exactly, then without momentum, then with more caution.

    It works in double precision. `ramp` and `halved` are as for `AcceleratedWMMSE`.
    """

    needs_double = True

    def __init__(self, utility: int, ramp: int = 0, halved: bool = False) -> None:
        super().__init__(ramp, halved)
        self.utility = utility

    def fused_step(self) -> FusedStep:
        return FusedStep(ASCENT, (), settings=self.settings, update=self.utility)

    def objective(self, problem: Problem, rates: Tensor) -> Tensor:
        if self.utility == SUM:
            return weighted_sum(rates, problem.weights)
        return _merit(self.utility, rates, served_weights(problem))

    def split(self, beamformers: Tensor) -> Transmission:
        """Beside a weak user, a strong one may need next to no power, and must keep that."""
        if self.utility == SUM:
            return super().split(beamformers)
        powers = abs2(beamformers).sum(-2)
        is_live = powers > powers.sum(-1, True) / DYNAMIC_RANGE[beamformers.dtype]
        return Transmission.of(unit_columns(beamformers), powers * is_live)

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        budgets = problem.all_budgets
        counts = served_weights(problem) > 0  # no step might be taken to silence the others
        sent = budgets.kept(state.beamformers * counts[..., None, None], problem.topology)
        state = backed_off(self.split(sent), sent, self.settings(problem))
        ones = sent.real.new_ones(len(sent), 1)
        unknown = ones.new_zeros(len(sent), sent.shape[1] + budgets.number)
        return state._replace(
            memory=(*state.memory, unknown, LEAST_CAUTION * ones, STAGES[0] * ones)
        )

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        previous, settings, y, caution, accuracy = state.memory
        backoff, shrink, run, unused = settings.split(1, -1)
        weights, current = served_weights(problem), state.beamformers * backoff[..., None, None]
        problem = problem._replace(links=problem.links / backoff[..., None, None, None])

        best, reached, is_open = current, self.merit(problem, current, weights), backoff > 0
        for _ in range(ATTEMPTS):
            ahead = current + (run / (run + 3))[..., None, None] * (current - previous)
            model, goal, guess, rotation = self.model(problem, ahead, weights, caution)
            found, sent = refined(model, goal, torch.where(y > 0, y, guess), accuracy)
            sent = model.budgets.kept(sent @ rotation.mH, problem.topology)
            fullest = model.budgets.loads(sent, problem.topology).amax(-1)[:, None, None, None]
            sent = sent * fullest.where(fullest > 1 - SLACK, 1).rsqrt()
            gain = (self.merit(problem, sent, weights) - reached).nan_to_num(-1.0)
            is_taken = is_open & (gain > (accuracy > FINEST) * accuracy / 100)
            is_flat = (accuracy <= FINEST) & (run == 0) & (gain > -FINEST)
            is_rash = (run == 0) & (gain < -accuracy)
            best, y = torch.where(is_taken[..., None, None], sent, best), found.where(is_open, y)
            factor = torch.where(is_taken, 0.5, torch.where(is_rash, 4.0, 1.0))
            caution = (factor * caution).clamp(LEAST_CAUTION, 1e12).where(is_open, caution)
            finer = torch.where(is_taken, gain / 10, accuracy / 30).clamp(FINEST, STAGES[0])
            accuracy, run = (
                finer.where(is_open, accuracy),
                ((run + 1) * is_taken).where(is_open, run),
            )
            is_open = is_open & ~(is_taken | is_flat)
            if not pytorch.has_values(is_open) or not is_open.any():
                break
        settings = torch.cat([(backoff * shrink).clamp_min(1), shrink, run, unused], -1)
        state = backed_off(self.split(best), current, settings)
        return state._replace(memory=(*state.memory, y, caution, accuracy))

    def merit(self, problem: Problem, beamformers: Tensor, weights: Tensor) -> Tensor:
        rates = _modes(Reception.on(problem, beamformers))[1].log1p().sum(-1)
        return _merit(self.utility, rates, weights).unsqueeze(-1)

    def model(
        self, problem: Problem, beamformers: Tensor, weights: Tensor, caution: Tensor
    ) -> tuple[RateModel, Goal, Tensor, Tensor]:
        """Also a guess of the multipliers, and the rotation of the streams that the model is in."""
        heard, budgets = Reception.on(problem, beamformers), problem.all_budgets
        rotation, sinr = _modes(heard)
        filters = heard.estimators() @ rotation * (1 + sinr).sqrt().unsqueeze(-2)
        holds = 1 / (1 + sinr / caution.unsqueeze(-1)).clamp_max(1e8)
        targets = ((1 + holds * sinr) * (1 + sinr).rsqrt()).diag_embed().to(filters.dtype)
        rates, noise = sinr.log1p().sum(-1), abs2(filters).sum((-2, -1))
        offsets = rates - noise - ((1 + holds * sinr) * sinr / (1 + sinr)).sum(-1)
        echoes = RateModel.echoes_of(problem.links, filters)
        model = RateModel(echoes, targets, holds, offsets, problem.topology, budgets)

        a = weights if self.utility == SUM else weights / (rates + 1e-100)
        mu = (a * noise).sum(-1, True) + 1e-200  # their sum, at a maximum
        scale = mu if self.utility == SUM else weights.sum(-1, True) + 1e-200
        guess = torch.cat([a, (mu / budgets.number).expand(-1, budgets.number)], -1)
        return model, Goal(self.utility, weights, scale), guess, rotation


def served_weights(problem: Problem) -> Tensor:
    """`[B, K]`, and 0 for a user whom its transmitters cannot reach."""
    is_reached = (link_gains(problem.direct_links) > 0).double()
    return is_reached if problem.weights is None else problem.weights * is_reached


def fair_value(utility: int, rates: Tensor, weights: Tensor) -> Tensor:
    """The least `rate / weight`, or the weighted geometric mean, over the users with a weight."""
    counts, total = weights > 0, weights.sum(-1)
    if utility == MAX_MIN:
        value = torch.where(counts, rates / weights.where(counts, 1), math.inf).amin(-1)
    else:
        logs = weights * rates.where(counts, 1).log()
        value = (logs.sum(-1) / total.where(total > 0, 1)).exp()
    return value.where(total > 0, 0)


def _merit(utility: int, rates: Tensor, weights: Tensor) -> Tensor:
    """In logs, so that its changes are relative ones."""
    is_fair = utility in (MAX_MIN, PROPORTIONAL)
    value = fair_value(utility, rates, weights) if is_fair else weighted_sum(rates, weights)
    return (value + 1e-300).log()


def _modes(heard: Reception) -> tuple[Tensor, Tensor]:
    """The rotation that separates each user's streams, and their SINRs."""
    return singular_modes(heard.signal, None, heard.interference)[:2]
