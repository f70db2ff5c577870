"""Starts for a fair objective, where it has local optima."""

from collections.abc import Iterator

from torch import Tensor

from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective
from torchia.signals import Transmission
from torchia.starts import guesses

_ALIGNMENTS = 32  # random tries, of which the fairest is kept
_LEAST_RATE = 1e-3  # added to each rate, so that a user without any does not make all scores 0


def fair_starts(
    utility: Objective, problem: Problem, is_fused: bool, seed: int, backend: str
) -> Iterator[Transmission]:
    def score(rates: Tensor, weights: Tensor) -> Tensor:
        return utility.score(rates + _LEAST_RATE, weights.expand_as(rates))

    yield from guesses.zero_forcing(problem, waterfilling=False)
    yield from guesses.alignment(problem, score, _ALIGNMENTS, seed, backend)
