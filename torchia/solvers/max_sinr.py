"""The Max-SINR algorithm of Gomadam, Cadambe and Jafar."""

from torchia.kernels.step import FusedStep
from torchia.layers import MMSEReceiver, ReverseLinkMMSE
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.fixed_streams import FixedStreamsSolver

_RECEIVER, _REVERSE_LINK = MMSEReceiver(), ReverseLinkMMSE()


class MaxSINRPrecoder(FixedStreamsSolver):
    """Maximises each stream's SINR at the receivers and then on the reverse link, at equal power.

    The filter that maximises a stream's SINR is its MMSE filter, so this is the first half of the
    reconfigurable algorithm. With all streams it is that paper's "genie-aided" variant.

    Args: see `FixedStreamsSolver`.
    """

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        directions = _REVERSE_LINK(problem.channels, _RECEIVER(reception), state)
        return Transmission.at_equal_power(directions)

    def fused_step(self) -> FusedStep:
        return FusedStep("max_sinr")
