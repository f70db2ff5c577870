"""The modes of one transmitter's users under linear precoding, as in `algorithms.linear`.

Each user's directions are its columns of `H^H (H H^H + loading I)^-1`, or without a `loading` of
`H^H`. The smaller of `H H^H` and `H^H H` has `m` rows. There is no backward pass.
"""

from typing import NamedTuple

from torchia.kernels.layers import algebra
from torchia.kernels.layers.algebra import columns, product
from torchia.kernels.layers.fields import Call, field
from torchia.kernels.layers.modes import fix_phase
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.numbers import Array, kernel_function


class Inputs(NamedTuple):
    links: Array = field(complex, "U r t")
    loading: Array = field(float)


class Outputs(NamedTuple):
    vectors: Array = field(complex, "U t r")
    gains: Array = field(float, "U r")


class Scratch(NamedTuple):
    rows: Array = field(complex, "U*r t")  # `H`, and then the directions' transposes
    covariance: Array = field(complex, "m m")
    factor: Array = field(complex, "m m")
    effective: Array = field(complex, "r r")


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    (users, r, t), rows = x.links.shape, work.rows
    for k in range(users):
        linalg.assign_conjugate(rows[k * r :], 1.0, x.links[k])
    if call.has.loading:  # `conj(H)` has the transposes of those inverses
        wide = rows if users * r <= t else transposed(rows)
        algebra.gram(work.covariance, wide)
        algebra.cholesky(work.factor, work.covariance, x.loading[0])
        algebra.whiten(wide, work.factor)
        algebra.back_substitute(wide, work.factor)
    for k in range(users):
        G = y.vectors[k]
        linalg.assign(G, 1.0, columns(transposed(rows), k, k + 1, r))
        linalg.normalize_columns(G)
        linalg.orthonormalize(G, call.dependence)
        product(work.effective, x.links[k], G)
        linalg.singular_modes(work.effective, G, y.gains[k], call.dynamic_range, call.tie)
        for j in range(r):
            fix_phase(G[:, j])
