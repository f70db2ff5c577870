"""WMMSE, as least squares: `min sum_l |R_l^H H_lk V - [l = k] C_k|^2 + mu |V|^2`.

Here `C_k^H C_k` is user `k`'s weight matrix `w_k (I + S_k^H Q_k^-1 S_k)`, and `R_k = U_k C_k^H`.
As on any reverse link in the kernel, everything is conjugated until the end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import lane_width, transposed
from torchia.kernels.simd.numbers import (
    Array,
    Number,
    fma,
    kernel_function,
    sqrt,
    where,
)
from torchia.kernels.solvers.multiplier import first_order_margin, following_trend, search_with
from torchia.kernels.solvers.workspace import Sizes, Workspace


class Scratch(NamedTuple):
    received_copy: Array  # like `Workspace.received`
    weight_roots: Array  # [K, d, d]
    loading: Array  # [Nt + D, Nt], zero off the diagonal
    normal: Array  # like it: a covariance's lower triangle, above the adjoint of its targets
    stacked: Array  # [K, rows, d], for steps that build on this one


def scratch(zeros: Callable[..., Array], sizes: Sizes, rows: int = 0, largest: int = 0) -> Scratch:
    """With so many `rows` in `stacked`, and `largest` as for `new_workspace`."""
    (users, _, nt, d, shared), n = sizes, largest or max(sizes.nr, sizes.nt)
    return Scratch(
        received_copy=zeros(complex, n + shared, max(users * d, n)),
        weight_roots=zeros(complex, users, d, d),
        loading=zeros(complex, min(n, nt) + shared, min(n, nt)),
        normal=zeros(complex, min(n, nt) + shared, min(n, nt)),
        stacked=zeros(complex, users, max(rows, 1), d),
    )


@kernel_function
def weigh(work: Workspace, scratch: Scratch, k: int) -> None:
    """From the signal in `work.received`: `conj(R_k)` in `work.sent[k]`, and `conj(C_k^H)`."""
    nr, d = work.channels.shape[2], work.streams[k]
    whitened, adjoint = work.received[:nr, :d], scratch.received_copy[:d, :nr]
    root = scratch.weight_roots[k, :d, :d]
    linalg.solve_lower(work.whiteners[k], whitened)
    linalg.assign_conjugate(adjoint, 1.0, transposed(whitened))
    linalg.cholesky_update(work.identity, adjoint, root, work.growth)
    linalg.assign_conjugate(root, sqrt(work.weights[k]), root)
    linalg.assign_conjugate(whitened, 1.0, work.receivers[k, :, :d])
    linalg.multiply(whitened, root, work.sent[k])


@kernel_function
def _uses_covariance(work: Workspace) -> bool:
    """For shared transmitters it is several times less work, but it takes double precision.

    A CUDA thread has no registers left for a second route.
    """
    users, cells, _, _ = work.channels.shape
    return lane_width(work.received) > 1 and not linalg.is_single(work.received) and cells < users


@kernel_function
def _set_up(work: Workspace, scratch: Scratch, l: int) -> tuple[int, int]:
    """Stack transmitter `l`'s least-squares system above its right-hand sides, in `work.received`.

    If it `_uses_covariance`, the normal equations go to `scratch.normal` in their place.
    """
    users, _, nr, nt = work.channels.shape
    width = 0
    for k in range(users):
        filters = work.sent[k, :nr, : work.streams[k]]
        linalg.multiply(transposed(work.channels[k, l]), filters, work.received[:, width:])
        width += work.streams[k]
    count, column = 0, 0
    for k in range(users):
        d = work.streams[k]
        if work.serving[k] == l:
            root = scratch.weight_roots[k, :d, :d]
            if _uses_covariance(work):
                filtered = work.received[:nt, column : column + d]
                linalg.multiply_by_adjoint(root, filtered, scratch.normal[nt + count :])
            else:
                for i in range(nt + count, nt + count + d):
                    for j in range(width):
                        work.received[i, j] = 0
                linalg.assign(work.received[nt + count :, column:], 1.0, root)
            count += d
        column += d
    if _uses_covariance(work):
        linalg.gram(work.received[:nt, :width], scratch.normal)
    return count, width


@kernel_function
def _factor(work: Workspace, scratch: Scratch, system: Array, mu: Number) -> None:
    """The loaded system's Cholesky factor `L` in `work.factor`, above `(L^-1 targets)^H`."""
    (rows, width), nt = system.shape, work.channels.shape[3]
    if _uses_covariance(work):
        linalg.cholesky(scratch.normal[:rows], mu, work.factor)
        return
    root = sqrt(mu)
    for i in range(nt):
        scratch.loading[i, i] = root
    linalg.assign(scratch.received_copy, 1.0, system)
    linalg.cholesky_update(
        scratch.loading, scratch.received_copy[:rows, :width], work.factor[:, :nt], work.growth
    )


@kernel_function
def _solve(system: Any, mu: Number) -> tuple[Number, Number]:
    """Solve for `V` at this `mu`, and leave `L^-1 V` in `scratch.received_copy`."""
    work, scratch, V, width = system
    nt, count = V.shape
    factor, whitened = work.factor[:, :nt], scratch.received_copy[:nt, :count]
    _factor(work, scratch, work.received[: nt + count, :width], mu)
    linalg.solve_adjoint(factor, factor[nt:], V)
    power = linalg.total_energy(V)
    linalg.assign(whitened, 1.0, V)
    linalg.solve_lower(factor, whitened)
    return power, linalg.total_energy(whitened)


_search = search_with(_solve)


@kernel_function
def _solve_within_budget(work: Workspace, scratch: Scratch, l: int, V: Array, width: int) -> Number:
    """Solve for `V` with the least `mu` at which `|V|^2 <= 1`, and return `|V|^2`.

    Newton's method starts from the trend of the last two multipliers.
    """
    nt, count = V.shape
    trace = linalg.total_energy(work.received[:nt, :width])
    least = fma(trace, 1 / work.dynamic_range, linalg.tiny(V))
    mu = following_trend(work.multipliers[l], least)
    margin = first_order_margin(work.dynamic_range)
    mu, guess, power = _search((work, scratch, V, width), mu, least, margin)
    factor, whitened = work.factor[:, :nt], scratch.received_copy[:nt, :count]
    # The last step is so small that its first-order effect will do: V -= d mu (A + mu I)^-1 V.
    change = where((power < 1 + margin) & (power > 1 - margin), guess - mu, 0)
    for j in range(count):
        for i in range(nt):
            factor[nt + j, i] = fma(-change, whitened[i, j].conjugate(), factor[nt + j, i])
    linalg.solve_adjoint(factor, factor[nt:], V)
    work.multipliers[l, 0] = where(power > 0, guess, 1)  # a silent one must not follow a trend
    return linalg.total_energy(V)


@kernel_function
def update(work: Workspace, scratch: Scratch) -> None:
    """Put the next beamformers, powers included, in `work.precoders`."""
    users, cells, _, nt = work.channels.shape
    for k in range(users):
        link = work.channels[k, work.serving[k]]
        linalg.multiply(link, work.sent[k, :nt, : work.streams[k]], work.received)
        weigh(work, scratch, k)
    for l in range(cells):
        count, width = _set_up(work, scratch, l)
        V = work.directions[:, :count]
        power = _solve_within_budget(work, scratch, l, V, width)
        scale, column = where(power > 1, 1 / sqrt(power), 1), 0
        for k in range(users):
            if work.serving[k] == l:
                d = work.streams[k]
                linalg.assign_conjugate(work.precoders[k], scale, V[:, column : column + d])
                column += d


@kernel_function
def separate(work: Workspace, k: int, link: Array, stacked: Array) -> None:
    """Turn beamformers, the top `Nt` rows of `stacked`, into user `k`'s precoders and powers.

    WMMSE is blind to a rotation of a user's streams. The one that diagonalises the whitened link
    lets a linear receiver reach the rate, and shows which streams have died. Further rows of
    `stacked` are rotated along.
    """
    _, _, nr, nt = work.channels.shape
    whitened = work.received[:nr, : work.streams[k]]
    linalg.multiply(link, stacked[:nt], whitened)
    linalg.solve_lower(work.whiteners[k], whitened)
    linalg.singular_modes(whitened, stacked, work.gains, work.dynamic_range, 0.0)
    split(work, k, stacked[:nt])


@kernel_function
def split(work: Workspace, k: int, beamformers: Array) -> None:
    """Into user `k`'s precoders and powers."""
    for j in range(work.streams[k]):
        power = linalg.energy(beamformers[:, j])
        live = power > 1 / work.dynamic_range
        work.powers[k, j] = where(live, power, 0)
        scale = where(live, 1 / sqrt(power), 0)
        for i in range(beamformers.shape[0]):
            work.precoders[k, i, j] = beamformers[i, j] * scale


@kernel_function
def step(work: Workspace, scratch: Scratch, options: tuple[()]) -> None:
    update(work, scratch)
    for k in range(work.channels.shape[0]):
        link = work.channels[k, work.serving[k]]
        separate(work, k, link, work.precoders[k, :, : work.streams[k]])
