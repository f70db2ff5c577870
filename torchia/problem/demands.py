"""Least rates, and the cost of power."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Demands(NamedTuple):
    """Maximise `(reward + sum_k w_k r_k) / (circuit + sum_g cost_g load_g)` with `r_k >= m_k`.

    Rates are in nats here, and `load_g` is the share that is spent of budget `g`, of `G` in all.
    Three problems have this form:

    - The sum rate: no `reward`, a `circuit` of 1, and no `costs`.
    - The energy efficiency: no `reward`.
    - The least power: it maximises `1 / power`. So the numerator is the constant `reward = 1`,
      all `w_k` are 0, and `circuit` is only large enough to avoid a division by 0.

    Attributes:
        min_rates: `m` `[B, K]`.
        costs: `[B, G]`, the power that each budget consumes when it is full.
        circuit: `[B, 1]`, what is consumed in any case.
        counts_rates: false for the least power.
    """

    min_rates: Tensor
    costs: Tensor
    circuit: Tensor
    counts_rates: bool

    @property
    def reward(self) -> float:
        return 0.0 if self.counts_rates else 1.0

    def selected(self, select: Callable[[Tensor], Tensor]) -> "Demands":
        """With `select` applied to its tensors, such as to take some networks of a batch."""
        return Demands(select(self.min_rates), select(self.costs), select(self.circuit), self[3])

    def consumed(self, loads: Tensor) -> Tensor:
        """The denominator `[B, 1]`."""
        return self.circuit + (self.costs * loads).sum(-1, keepdim=True)
