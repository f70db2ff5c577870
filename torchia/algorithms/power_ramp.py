"""Begin at a low power, and raise it to the budget over the first iterations.

WMMSE's steps are tiny when the interference is far above the noise. But it finds a good optimum
quickly at a low SNR, and follows that optimum as the SNR rises.
"""

import torch
from torch import Tensor

from torchia.algorithms.base import Algorithm
from torchia.algorithms.wmmse import with_separated_streams
from torchia.linalg import abs2
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import Topology
from torchia.signals import Transmission

_FIRST_RATIO = 10**0.5  # of interference to noise, where a ramp begins: 5 dB
_EXCESS = 1e-5  # of each rise, so that rounding cannot keep the ramp from arriving


class RampedAlgorithm(Algorithm):
    """An algorithm like WMMSE whose amplitudes are divided by a back-off that falls to 1.

    Args:
        ramp: the number of iterations over which the power rises geometrically; 0 for none.
        halved: start with half of each user's streams.
    """

    def __init__(self, ramp: int = 0, halved: bool = False) -> None:
        self.ramp, self.halved = ramp, halved

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        return tuple((d + 1) // 2 if self.halved else d for d in topology.full_streams)

    def backoff(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The first back-off `[B]`, and its factor per iteration `[B]`."""
        ones = problem.links.real.new_ones(len(problem.links))
        first = _first_backoff(problem) if self.ramp else ones
        # In double, so that the rounding of a power, which varies within a batch, does not show.
        factor = first.double() ** (-1 / max(self.ramp, 1)) * (1 - _EXCESS)
        return first, factor.float().to(ones.dtype)

    def split(self, beamformers: Tensor) -> Transmission:
        """Into precoders and powers."""
        return Transmission.of_beamformers(beamformers)

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        return with_separated_streams(problem, outcome, self.split)


def backed_off(state: Transmission, backoff: Tensor, memory: tuple[Tensor, ...]) -> Transmission:
    return state._replace(powers=state.powers / backoff.view(-1, 1, 1).square(), memory=memory)


def _first_backoff(problem: Problem) -> Tensor:
    """The amplitude by which the mean cross link is above `_FIRST_RATIO`, or the direct if weaker.

    Going by the interference keeps the ramp from starving streams that weak interference allows.
    """
    _, rx, tx, _ = problem.topology
    energies = problem.topology.per_user(abs2(problem.links).sum((-2, -1)), -1)
    own_entries = sum(nr * nt for nr, nt in zip(rx, tx, strict=True))
    own = torch.eye(len(rx), device=energies.device)
    direct = (energies * own).sum((-2, -1)) / own_entries
    cross = (energies * (1 - own)).sum((-2, -1)) / max(sum(rx) * sum(tx) - own_entries, 1)
    return (torch.minimum(direct, cross) / _FIRST_RATIO).clamp_min(1).sqrt()
