"""The extrapolation and sharpening of `LearnedWMMSE`."""

from typing import NamedTuple

from torchia.kernels.lanes import linalg
from torchia.kernels.lanes.arrays import adjoint
from torchia.kernels.lanes.numbers import Array, fma, kernel_function
from torchia.kernels.operators import algebra
from torchia.kernels.operators.algebra import add_product, product
from torchia.kernels.operators.fields import Call, field


class Inputs(NamedTuple):
    plain: Array = field(complex, "t d")
    previous: Array = field(complex, "t d")
    current: Array = field(complex, "t d")
    earlier: Array = field(complex, "t d")
    extrapolation: Array = field(float)
    relaxation: Array = field(float)
    memory: Array = field(float)
    sharpening: Array = field(float)


class Outputs(NamedTuple):
    sharpened: Array = field(complex, "t d")


class Scratch(NamedTuple):
    ahead: Array = field(complex, "t d")
    cube: Array = field(complex, "t d")
    squares: Array = field(complex, "2 d d")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    t, d = x.plain.shape
    for i in range(t):
        for j in range(d):
            ahead = fma(x.extrapolation[0], x.plain[i, j] - x.previous[i, j], x.plain[i, j])
            ahead = fma(x.relaxation[0], x.plain[i, j] - x.current[i, j], ahead)
            ahead = fma(x.memory[0], x.current[i, j] - x.earlier[i, j], ahead)
            work.ahead[i, j] = y.sharpened[i, j] = ahead
    product(work.squares[0], adjoint(work.ahead), work.ahead)
    product(work.cube, work.ahead, work.squares[0])
    algebra.add(y.sharpened, x.sharpening[0], work.cube)


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    G, by_cube = dy.sharpened, work.cube
    dx.sharpening[0] = algebra.real_inner(work.cube, G)
    linalg.assign(by_cube, x.sharpening[0], G)
    product(work.squares[1], adjoint(work.ahead), by_cube)
    algebra.symmetrize(work.squares[1], 1.0)
    add_product(G, 1.0, by_cube, work.squares[0])
    add_product(G, 1.0, work.ahead, work.squares[1])
    plain, current = algebra.real_inner(x.plain, G), algebra.real_inner(x.current, G)
    dx.extrapolation[0] = plain - algebra.real_inner(x.previous, G)
    dx.relaxation[0], dx.memory[0] = plain - current, current - algebra.real_inner(x.earlier, G)
    linalg.assign(dx.plain, 1 + x.extrapolation[0] + x.relaxation[0], G)
    linalg.assign(dx.previous, -x.extrapolation[0], G)
    linalg.assign(dx.current, x.memory[0] - x.relaxation[0], G)
    linalg.assign(dx.earlier, -x.memory[0], G)
