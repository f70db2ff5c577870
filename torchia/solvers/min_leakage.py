"""The leakage-minimising algorithm of Gomadam, Cadambe and Jafar."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.problem.links import reverse_links
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission, scale_columns
from torchia.solvers.fixed_streams import FixedStreamsSolver


class _Memory(NamedTuple):
    leakage: Tensor  # [B], as a share of the interference; never quite 0, since it is divided by
    residual: Tensor  # [B]


class MinLeakagePrecoder(FixedStreamsSolver):
    """Alternately gives each receiver and each transmitter its least interfered subspace.

    It ignores the direct links: it aligns where that is feasible, but at a low rate. It stops once
    the sum rate has settled, and the share of the interference that leaks is below the `tolerance`
    or falls by less than that fraction of itself. So it aligns at any SNR.

    Args: see `FixedStreamsSolver`.
    """

    aligns_interference = True

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        live = state.gates.unsqueeze(-2)
        receivers = reception.quietest(problem.topology.rx_antennas) * live
        reverse = Reception.of(
            reverse_links(problem.channels), scale_columns(receivers, state.powers)
        )
        sent = Transmission.at_equal_power(reverse.quietest(problem.topology.tx_antennas) * live)
        leakage = _relative_leakage(reception, receivers)
        fall = (1 - leakage / _Memory(*state.memory).leakage).abs() if state.memory else leakage
        return sent._replace(memory=_Memory(leakage + 1e-300, leakage.minimum(fall)))

    def residual(self, state: Transmission) -> Tensor | None:
        return _Memory(*state.memory).residual if state.memory else None


def _relative_leakage(reception: Reception, receivers: Tensor) -> Tensor:
    """`sum_k tr(U_k^H C_k U_k) / sum_k tr(C_k)` `[B]`, for the interference `C_k`."""
    interference, U = reception.interference.detach(), receivers.detach().to(torch.complex128)
    passed = (U.conj() * (interference @ U)).real.sum((1, 2, 3)).clamp_min(0)
    return passed / (reception.powers[1].detach().sum(-1) + 1e-300)
