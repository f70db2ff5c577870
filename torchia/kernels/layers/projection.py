"""`within_budget`: `W_k min(1, sqrt(budget_k / spent))`, with its transmitter's `spent` power."""

from typing import Any, NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, kernel_function, sqrt, where


class Inputs(NamedTuple):
    beamformers: Array = field(complex, "K t d")
    budgets: Array = field(float, "K", absent=1.0)


class Outputs(NamedTuple):
    projected: Array = field(complex, "K t d")


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    scales: Array = field(float, "K")
    spent: Array = field(float, "K")  # by transmitter
    radial: Array = field(float, "K")  # by transmitter: the gradient's component along `W`


@kernel_function
def project(projected: Array, W: Array, budgets: Array, work: Any) -> None:
    """`extrapolation` calls it too, with a `work` that has the fields of this `Scratch`."""
    users = W.shape[0]
    for k in range(users):
        work.spent[k] = work.radial[k] = 0
    for k in range(users):
        work.spent[work.serving[k]] += linalg.total_energy(W[k])
    for k in range(users):
        spent = work.spent[work.serving[k]]
        work.scales[k] = where(spent > budgets[k], sqrt(budgets[k] / spent), 1)
        linalg.assign(projected[k], work.scales[k], W[k])


@kernel_function
def project_back(
    grad: Array, d_budgets: Array, projected: Array, W: Array, budgets: Array, work: Any
) -> None:
    """Turn `grad` from the gradient of `projected` into that of `W`."""
    for k in range(W.shape[0]):
        is_scaled = (work.spent[work.serving[k]] > budgets[k]) & (budgets[k] > 0)
        radial = where(is_scaled, algebra.real_inner(projected[k], grad[k]), 0)
        d_budgets[k] = where(is_scaled, 0.5 * radial / budgets[k], 0)
        work.radial[work.serving[k]] += where(is_scaled, radial / work.spent[work.serving[k]], 0)
    for k in range(W.shape[0]):
        linalg.assign(grad[k], work.scales[k], grad[k])
        linalg.add(grad[k], -work.radial[work.serving[k]], W[k])


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    project(y.projected, x.beamformers, x.budgets, work)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    for k in range(x.beamformers.shape[0]):
        linalg.assign(dx.beamformers[k], 1.0, dy.projected[k])
    project_back(dx.beamformers, dx.budgets, y.projected, x.beamformers, x.budgets, work)
