"""The Hessian of the dual function: `LagrangianMaximum.curvature` in compiled form."""

import numpy as np

from torchia.kernels.cpu.rate_model import Large, Model, projector_entry, whole_gram
from torchia.kernels.simd.arrays import is_set
from torchia.kernels.simd.matrices import column
from torchia.kernels.simd.numbers import Array, kernel_function, kernel_routine


@kernel_routine
def _add_error_curvature(model: Model, large: Large, l: int, result: np.ndarray) -> None:
    """Through the errors, the users' multipliers weight transmitter `l`'s antenna rows too."""
    first, sums, shares = model.first_antenna, model.error_sums, model.error_shares[l]
    sign = 1 - 2.0 * model.is_complement
    for r in range(first + len(shares)):
        for k in range(len(sums)):
            sums[k] = 0
        for t in range(len(shares)):
            q = first + t
            entry = (
                _own_coupling(model, large, r)
                if q == r
                else sign * _coupling(large, min(r, q), max(r, q))
            )
            for k in range(len(sums)):
                sums[k] += entry * shares[t, k]
        for k in range(len(sums)):
            result[model.owners[l, r], k] += 2 * model.shares[l, r] * sums[k]
        for j in range(len(sums) if r >= first else 0):
            for k in range(len(sums)):
                result[j, k] += shares[r - first, j] * sums[k]


@kernel_routine
def _add_error_slopes(model: Model, large: Large, l: int, roots: np.ndarray) -> None:
    """The same for the term that the curvature scales add."""
    d, shares = model.curvature_scales.shape[1], model.error_shares[l]
    for place in range(model.bounds[l], model.bounds[l + 1]):
        k = model.members[place]
        for antenna, s, t in np.ndindex(len(shares), d, d):
            r = model.first_antenna + antenna
            residual = column(large.residuals, r)[place * d + t]
            slope = _weighted_projector(model, large, roots, place, s, r) * residual.conjugate()
            for j in range(shares.shape[1]):
                column(large.slopes, j)[(k * d + s) * d + t] += shares[antenna, j] * slope


@kernel_function
def _weighted_projector(
    model: Model, large: Large, roots: np.ndarray, place: int, s: int, r: int
) -> complex:
    """Entry `s, r` of `B P`, for the `Corrections.roots` `B` of one user and its rows of `P`."""
    k, d, total = model.members[place], model.curvature_scales.shape[1], 0j
    for u in range(s + 1):
        total += roots[k, s, u] * projector_entry(model, large, place * d + u, k * d + u, r)
    return total


@kernel_function
def _coupling(large: Large, r: int, q: int) -> float:
    """`Re(G_rq conj(E_rq))` for `r < q`, with the basis's and the residuals' Gram matrices."""
    a, b = column(large.projector, q)[r], column(large.products, q)[r]
    return a.real * b.real + a.imag * b.imag


@kernel_function
def _own_coupling(model: Model, large: Large, r: int) -> float:
    """`P_rr E_rr`, for the projector `P`, which is `G` or its complement."""
    share = column(large.projector, r)[r].real
    return max(1 - share if model.is_complement else share, 0.0) * column(large.products, r)[r].real


@kernel_routine
def curvature(
    model: Model, large: Large, roots: np.ndarray, spare: Array, result: np.ndarray
) -> None:
    """After `maximize`, make `result + result^T` its `curvature()`. It overwrites `spare`."""
    d, rows, count = model.curvature_scales.shape[1], large.projector.shape[0], len(model.terms)
    sign = 1 - 2.0 * model.is_complement
    for i in range(large.slopes.shape[0]):
        for v in range(large.slopes.shape[1]):
            large.slopes[i, v] = 0
    for i in range(count):
        for j in range(count):
            result[i, j] = 0
    for l in range(len(model.bounds) - 1):
        if is_set(model.loops.interrupted):
            return
        start, stop, owners = model.bounds[l], model.bounds[l + 1], model.owners[l]
        whole_gram(model.loops, large.bases[l], large.projector)
        whole_gram(model.loops, large.residuals[start * d : stop * d], large.products)
        for r in range(rows):
            sums, own = result[owners[r]], model.shares[l, r]
            sums[owners[r]] += own * own * _own_coupling(model, large, r)
            for q in range(r + 1, rows):
                sums[owners[q]] += 2 * sign * own * model.shares[l, q] * _coupling(large, r, q)
        if len(model.error_sums):
            _add_error_curvature(model, large, l, result)
            _add_error_slopes(model, large, l, roots)
        for place in range(start, stop):
            k = model.members[place]
            for r in range(rows):
                slopes = column(large.slopes, owners[r])
                for s in range(d):
                    total = _weighted_projector(model, large, roots, place, s, r)
                    for t in range(d):
                        residual = column(large.residuals, r)[place * d + t]
                        slopes[(k * d + s) * d + t] += (
                            model.shares[l, r] * total * residual.conjugate()
                        )
    whole_gram(model.loops, large.slopes, spare)
    for i in range(count):
        if is_set(model.loops.interrupted):
            return
        for j in range(i, count):
            result[i, j] += (1 + (j > i)) * column(spare, j)[i].real
