"""`layers.extrapolation.extrapolated`, whose docstring has the equation and the symbols."""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import add_product, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.projection import project, project_back
from torchia.kernels.layers.split import split, split_back
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint
from torchia.kernels.simd.numbers import Array, fma, kernel_function

HAS_SINGLE_FORM = True


class Inputs(NamedTuple):
    update: Array = field(complex, "K t d")  # `X`
    last_update: Array = field(complex, "K t d")  # `X'`
    current: Array = field(complex, "K t d")  # `W`
    last_current: Array = field(complex, "K t d")  # `W'`
    amounts: Array = field(float, "K 4")  # extrapolation, relaxation, momentum, sharpening
    boost: Array = field(float, "K", absent=1.0)


class Outputs(NamedTuple):
    precoders: Array = field(complex, "K t d")
    powers: Array = field(float, "K d")
    gates: Array = field(float, "K d", is_constant=True)


class Scratch(NamedTuple):
    serving: Array = field(int, "K")
    stepped: Array = field(complex, "K t d")  # `Y`
    grams: Array = field(complex, "K d d")  # `Y^H Y`
    cubes: Array = field(complex, "K t d")  # `Y Y^H Y`
    boosted: Array = field(complex, "K t d")
    sent: Array = field(complex, "K t d")
    d_gram: Array = field(complex, "d d")
    inverse_norms: Array = field(float, "K d")
    budgets: Array = field(float, "K")
    scales: Array = field(float, "K")  # this and the rest are for `project`
    spent: Array = field(float, "K")
    radial: Array = field(float, "K")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, t, d = x.update.shape
    for k in range(users):
        X, W, Y, amounts = x.update[k], x.current[k], work.stepped[k], x.amounts[k]
        for i in range(t):
            for j in range(d):
                stepped = fma(amounts[0], X[i, j] - x.last_update[k, i, j], X[i, j])
                stepped = fma(amounts[1], X[i, j] - W[i, j], stepped)
                Y[i, j] = fma(amounts[2], W[i, j] - x.last_current[k, i, j], stepped)
        product(work.grams[k], adjoint(Y), Y)
        product(work.cubes[k], Y, work.grams[k])
        for i in range(t):
            for j in range(d):
                work.boosted[k, i, j] = fma(amounts[3], work.cubes[k, i, j], Y[i, j]) * x.boost[k]
        work.budgets[k] = 1
    project(work.sent, work.boosted, work.budgets, work)
    for k in range(users):
        split(y.precoders[k], y.powers[k], y.gates[k], work.inverse_norms[k], work.sent[k], call)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    users = x.update.shape[0]
    for k in range(users):
        G, sent = dy.precoders[k], work.sent[k]
        split_back(G, dy.powers[k], y.precoders[k], y.gates[k], work.inverse_norms[k], sent)
    # The budgets' gradient is not needed, so it goes to `dx.boost`, which is overwritten below.
    project_back(dy.precoders, dx.boost, work.sent, work.boosted, work.budgets, work)
    for k in range(users):
        G, Y, amounts, d_amounts = dy.precoders[k], work.stepped[k], x.amounts[k], dx.amounts[k]
        d_cube, cube_slope = work.cubes[k], algebra.real_inner(work.cubes[k], G)
        dx.boost[k] = fma(amounts[3], cube_slope, algebra.real_inner(Y, G))
        d_amounts[3] = cube_slope * x.boost[k]
        linalg.assign(G, x.boost[k], G)
        linalg.assign(d_cube, amounts[3], G)
        product(work.d_gram, adjoint(Y), d_cube)
        algebra.symmetrize(work.d_gram, 1.0)
        add_product(G, 1.0, d_cube, work.grams[k])
        add_product(G, 1.0, Y, work.d_gram)
        update, current = algebra.real_inner(x.update[k], G), algebra.real_inner(x.current[k], G)
        d_amounts[0] = update - algebra.real_inner(x.last_update[k], G)
        d_amounts[1] = update - current
        d_amounts[2] = current - algebra.real_inner(x.last_current[k], G)
        linalg.assign(dx.update[k], 1 + amounts[0] + amounts[1], G)
        linalg.assign(dx.last_update[k], -amounts[0], G)
        linalg.assign(dx.current[k], amounts[2] - amounts[1], G)
        linalg.assign(dx.last_current[k], -amounts[2], G)
