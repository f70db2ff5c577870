"""The Max-SINR iteration of Gomadam, Cadambe and Jafar, for transmitter-receiver pairs."""

from torchia.algorithms.base import Algorithm
from torchia.kernels.step import FusedStep
from torchia.layers import MMSEReceiver, ReverseLinkMMSE
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission

_RECEIVER, _REVERSE_LINK = MMSEReceiver(), ReverseLinkMMSE()


class MaxSINR(Algorithm):
    """MMSE filters on the forward and then on the reverse link, with all streams at equal power."""

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        directions = _REVERSE_LINK(problem.channels, _RECEIVER(reception), state)
        return Transmission.at_equal_power(directions)

    def fused_step(self) -> FusedStep:
        return FusedStep("max_sinr")
