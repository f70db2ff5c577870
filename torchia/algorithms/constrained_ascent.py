"""The ascent for a problem's `Demands`, from beamformers that meet its least rates.

A step is one of Dinkelbach's method on the surrogate. For the present objective `xi = N / D`, it
maximises `N - xi D` with every surrogate rate at least `m_k`. A step whose true rates fall short is
tried again with more damping, so the rates stay met.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.algorithms.ascent import Ascent, rates_in_nats
from torchia.linalg.precision import ZERO_ENERGY, link_gains
from torchia.problem.demands import Demands
from torchia.problem.normalized import Problem
from torchia.problem.objectives import RatePerPower, served_weights
from torchia.signals import Transmission
from torchia.surrogate import limits
from torchia.surrogate.multipliers import Goal


def demands_of(problem: Problem) -> Demands:
    assert problem.demands is not None
    return problem.demands


def rate_weights(problem: Problem) -> Tensor:
    """`w` `[B, K]` of the `Demands`."""
    return served_weights(problem) * demands_of(problem).counts_rates


def effective_min_rates(problem: Problem) -> Tensor:
    """`m` `[B, K]`, with 0 for a user whom its transmitters cannot reach."""
    return demands_of(problem).min_rates * (link_gains(problem.direct_links) > 0)


def are_met(problem: Problem, rates: Tensor) -> Tensor:
    """A mask `[B]` of the networks whose `rates`, in nats, meet their `effective_min_rates`."""
    return (rates >= effective_min_rates(problem) * (1 - limits.MOST_SHORTFALL)).all(-1)


def ratio_terms(problem: Problem, beamformers: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """The objective's numerator `N` and denominator `D`, each `[B, 1]`, for `rates` in nats."""
    demands = demands_of(problem)
    gained = demands.reward + (rate_weights(problem) * rates).sum(-1, keepdim=True)
    return gained, demands.consumed(problem.loads(beamformers))


def lagrangian_ratio(problem: Problem, beamformers: Tensor, rates: Tensor, y: Tensor) -> Tensor:
    """`(N + sum_k y_k (r_k - m_k) + sum_g y_g (1 - load_g)) / D` `[B, 1]`.

    At a maximum with the multipliers `y`, that is the objective, and is stationary in both `y` and
    the beamformers. So its derivatives with those held fixed are the maximum's own.
    """
    gained, consumed = ratio_terms(problem, beamformers, rates)
    slacks = torch.cat([rates - effective_min_rates(problem), 1 - problem.loads(beamformers)], -1)
    return (gained + (y * slacks).sum(-1, keepdim=True)) / consumed


class ConstrainedAscent(Ascent):
    """Its score is the logarithm of the objective, plus `limits.INFEASIBLE` if infeasible."""

    most_gain_with_momentum = limits.MOST_GAIN_WITH_MOMENTUM

    def __init__(self) -> None:
        super().__init__(RatePerPower())

    def user_weights(self, problem: Problem) -> Tensor:
        return rate_weights(problem) + effective_min_rates(problem)

    def score(self, problem: Problem, state: Transmission, rates: Tensor) -> Tensor:
        """`rates` are a difference of logarithms, too rough to say whether a tiny one is met."""
        return self.log_utility(problem, state.beamformers, rates).squeeze(-1)

    def log_utility(self, problem: Problem, beamformers: Tensor, weights: Tensor) -> Tensor:
        rates = rates_in_nats(problem, beamformers)
        gained, consumed = ratio_terms(problem, beamformers, rates)
        penalty = limits.INFEASIBLE * ~are_met(problem, rates).unsqueeze(-1)
        return (gained + limits.TINY).log() - consumed.log() + penalty

    def filled(self, problem: Problem, sent: Tensor) -> Tensor:
        """Leave unspent power unspent, since it may have a cost."""
        return sent

    def goal(
        self, problem: Problem, beamformers: Tensor, weights: Tensor, rates: Tensor, noise: Tensor
    ) -> tuple[Goal, Tensor]:
        """Dinkelbach's subproblem, and a first guess of its multipliers.

        Power costs `xi cost_g`, so budget `g`'s multiplier is at least that price. User `k`'s is
        at least `w_k`. The guess is of the parts above these floors.
        """
        demands, min_rates, w = (
            demands_of(problem),
            effective_min_rates(problem),
            rate_weights(problem),
        )
        gained, consumed = ratio_terms(problem, beamformers, rates)
        scale, (users, count) = gained + ZERO_ENERGY, (w.shape[-1], demands.costs.shape[-1])
        prices = scale / consumed * demands.costs
        a = (min_rates > 0) * scale / (users * rates.maximum(min_rates) + limits.TINY_RATE)
        mu = ((a + w) * noise).sum(-1, keepdim=True) + ZERO_ENERGY
        # Where power has a price, the budgets are often slack, so their guess is small.
        mu = torch.where(prices.any(-1, keepdim=True), limits.COARSEST_ACCURACY * scale, mu) / count
        floors, guess = torch.cat([w, prices], -1), torch.cat([a, mu.expand_as(prices)], -1)
        return Goal(self.utility, weights, scale, floors, pad(min_rates, (0, count))), guess
