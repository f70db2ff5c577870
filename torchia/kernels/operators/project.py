"""`within_budget`."""

from typing import NamedTuple

from torchia.kernels.lanes import linalg
from torchia.kernels.lanes.numbers import (
    Array,
    kernel_function,
    sqrt,
    where,
)
from torchia.kernels.operators import algebra
from torchia.kernels.operators.fields import Call, field


class Inputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")
    budgets: Array = field(float, "K", absent=1.0)


class Outputs(NamedTuple):
    projected: Array = field(complex, "K t d")


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    scales: Array = field(float, "K")
    spent: Array = field(float, "K")  # by transmitter, like the next
    along: Array = field(float, "K")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users = x.beamformers.shape[0]
    for k in range(users):
        work.spent[k] = work.along[k] = 0
    for k in range(users):
        work.spent[work.serving[k]] += linalg.total_energy(x.beamformers[k])
    for k in range(users):
        spent = work.spent[work.serving[k]]
        work.scales[k] = where(spent > x.budgets[k], sqrt(x.budgets[k] / spent), 1)
        linalg.assign(y.projected[k], work.scales[k], x.beamformers[k])


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users = x.beamformers.shape[0]
    for k in range(users):
        is_scaled = (work.spent[work.serving[k]] > x.budgets[k]) & (x.budgets[k] > 0)
        along = where(is_scaled, algebra.real_inner(y.projected[k], dy.projected[k]), 0)
        dx.budgets[k] = where(is_scaled, 0.5 * along / x.budgets[k], 0)
        work.along[work.serving[k]] += where(is_scaled, along / work.spent[work.serving[k]], 0)
    for k in range(users):
        linalg.assign(dx.beamformers[k], work.scales[k], dy.projected[k])
        algebra.add(dx.beamformers[k], -work.along[work.serving[k]], x.beamformers[k])
