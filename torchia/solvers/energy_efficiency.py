"""The most bits for the energy."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.engine.call import Solver
from torchia.metrics import energy_efficiency
from torchia.problem.arguments import real_number
from torchia.solvers.constrained import ConstrainedSolver
from torchia.solvers.sum_rate import SumRatePrecoder

_LEAST_POSITIVE = 1e-30


class EnergyEfficiencyPrecoder(ConstrainedSolver):
    """Maximises `sum_rate / (circuit_power + total power / amplifier_efficiency)`, its `objective`.

    That is in bit/s/Hz per unit of power, and of the whole network. The call may have `weights` and
    `min_rates`. By default only `objective` has a gradient. docs/rate_targets.md has the method.

    Args:
        circuit_power: what the whole network consumes without sending, in the unit of `power`.
        amplifier_efficiency: the share of the power that the amplifiers draw which is sent.
        max_iterations, tolerance, history, backend, gradient, streams: as for `MaxMinPrecoder`.

    Example:
        >>> EnergyEfficiencyPrecoder(1.0, backend="torch")(torch.ones(1, 1, 1, 1), 10.0).objective
        tensor(0.5307)
    """

    def __init__(
        self,
        circuit_power: float,
        amplifier_efficiency: float = 1.0,
        max_iterations: int = 1000,
        tolerance: float = 1e-7,
        history: bool = False,
        backend: str = "auto",
        *,
        gradient: str | None = None,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            max_iterations, tolerance, history, backend, gradient=gradient, streams=streams
        )
        self.circuit_power, self.amplifier_efficiency = checked_consumption(
            circuit_power, amplifier_efficiency
        )

    def costs(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        return sizes / self.amplifier_efficiency, torch.full_like(
            sizes[..., :1], self.circuit_power
        )

    def value(self, sum_rate: Tensor, total_power: Tensor) -> Tensor:
        return energy_efficiency(
            sum_rate, total_power, self.circuit_power, self.amplifier_efficiency
        )

    def unconstrained(self) -> Solver:
        return SumRatePrecoder(backend=self._inner_backend)

    def extra_repr(self) -> str:
        consumption = f"{self.circuit_power}, amplifier_efficiency={self.amplifier_efficiency}"
        return f"circuit_power={consumption}, {super().extra_repr()}"


def checked_consumption(circuit_power: float, amplifier_efficiency: float) -> tuple[float, float]:
    """Without a circuit power, the best efficiency would be that of sending nothing."""
    circuit = real_number("circuit_power", circuit_power, _LEAST_POSITIVE)
    share = real_number("amplifier_efficiency", amplifier_efficiency, _LEAST_POSITIVE, 1)
    return circuit, share
