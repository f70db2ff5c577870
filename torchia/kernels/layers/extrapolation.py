"""`extrapolated`: the step beyond an update, then `project` and `split`."""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.projection import project, project_back
from torchia.kernels.layers.split import split, split_back
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, fma, kernel_function


class Inputs(NamedTuple):
    plain: Array = field(complex, "K t d")
    previous: Array = field(complex, "K t d")
    current: Array = field(complex, "K t d")
    earlier: Array = field(complex, "K t d")
    amounts: Array = field(float, "K 4")  # extrapolation, relaxation, memory, sharpening
    boost: Array = field(float, "K", absent=1.0)


class Outputs(NamedTuple):
    precoders: Array = field(complex, "K t d")
    powers: Array = field(float, "K d")
    gates: Array = field(float, "K d", is_constant=True)


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    ahead: Array = field(complex, "K t d")
    squares: Array = field(complex, "K d d")
    cubes: Array = field(complex, "K t d")
    boosted: Array = field(complex, "K t d")
    sent: Array = field(complex, "K t d")
    by_square: Array = field(complex, "d d")
    lengths: Array = field(float, "K d")  # their reciprocals
    budgets: Array = field(float, "K")
    scales: Array = field(float, "K")  # this and the rest are for `project`
    spent: Array = field(float, "K")
    along: Array = field(float, "K")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, t, d = x.plain.shape
    for k in range(users):
        X, W, Y, amounts = x.plain[k], x.current[k], work.ahead[k], x.amounts[k]
        for i in range(t):
            for j in range(d):
                ahead = fma(amounts[0], X[i, j] - x.previous[k, i, j], X[i, j])
                ahead = fma(amounts[1], X[i, j] - W[i, j], ahead)
                Y[i, j] = fma(amounts[2], W[i, j] - x.earlier[k, i, j], ahead)
        product(work.squares[k], adjoint(Y), Y)
        product(work.cubes[k], Y, work.squares[k])
        for i in range(t):
            for j in range(d):
                work.boosted[k, i, j] = fma(amounts[3], work.cubes[k, i, j], Y[i, j]) * x.boost[k]
        work.budgets[k] = 1
    project(work.sent, work.boosted, work.budgets, work)
    for k in range(users):
        split(y.precoders[k], y.powers[k], y.gates[k], work.lengths[k], work.sent[k], call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users = x.plain.shape[0]
    for k in range(users):
        G, sent = dy.precoders[k], work.sent[k]
        split_back(G, dy.powers[k], y.precoders[k], y.gates[k], work.lengths[k], sent)
    # No one wants the budgets' gradient, so it lands where the boost's comes next.
    project_back(dy.precoders, dx.boost, work.sent, work.boosted, work.budgets, work)
    for k in range(users):
        G, Y, amounts, by = dy.precoders[k], work.ahead[k], x.amounts[k], dx.amounts[k]
        by_cube, along_cube = work.cubes[k], algebra.real_inner(work.cubes[k], G)
        dx.boost[k] = fma(amounts[3], along_cube, algebra.real_inner(Y, G))
        by[3] = along_cube * x.boost[k]
        linalg.assign(G, x.boost[k], G)
        linalg.assign(by_cube, amounts[3], G)
        product(work.by_square, adjoint(Y), by_cube)
        algebra.symmetrize(work.by_square, 1.0)
        add_product(G, 1.0, by_cube, work.squares[k])
        add_product(G, 1.0, Y, work.by_square)
        plain, current = algebra.real_inner(x.plain[k], G), algebra.real_inner(x.current[k], G)
        by[0] = plain - algebra.real_inner(x.previous[k], G)
        by[1], by[2] = plain - current, current - algebra.real_inner(x.earlier[k], G)
        linalg.assign(dx.plain[k], 1 + amounts[0] + amounts[1], G)
        linalg.assign(dx.previous[k], -amounts[0], G)
        linalg.assign(dx.current[k], amounts[2] - amounts[1], G)
        linalg.assign(dx.earlier[k], -amounts[2], G)
