"""The leakage-minimising algorithm of Gomadam, Cadambe and Jafar."""

from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission, reverse_links, scale_columns
from torchia.solvers.fixed_streams import FixedStreamsSolver


class MinLeakagePrecoder(FixedStreamsSolver):
    """Alternately gives each receiver and each transmitter its least interfered subspace.

    It ignores the direct links: it aligns where that is feasible, but at a low rate.

    Args: see `FixedStreamsSolver`.
    """

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        live = state.gates.unsqueeze(-2)
        receivers = reception.quietest(problem.topology.rx_antennas) * live
        echo = Reception.of(reverse_links(problem.channels), scale_columns(receivers, state.powers))
        return Transmission.at_equal_power(echo.quietest(problem.topology.tx_antennas) * live)
