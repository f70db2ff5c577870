"""Proportional fairness."""

from torchia.problem.objectives import ProportionalFairness
from torchia.solvers.utility_maximizer import UtilityMaximizer


class ProportionalFairPrecoder(UtilityMaximizer):
    """Maximises the sum of the logarithms of the rates, times their `weights`.

    Its `objective` is the same in bit/s/Hz: the weighted geometric mean of the rates. All else is
    as for `MaxMinPrecoder`.
    """

    utility = ProportionalFairness()
