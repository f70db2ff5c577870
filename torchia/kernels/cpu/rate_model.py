"""`torchia.surrogate.rate_model` for one network, with its least squares' rows along the lanes.

Those are the streams, user by user, and from `Model.first_antenna` on a transmitter's antennas. A
`slot` is a stream too, but counted transmitter by transmitter. Padding is zero throughout.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchia.kernels.cpu.driver import Job
from torchia.kernels.simd import linalg, matrices
from torchia.kernels.simd.arrays import every_lane, is_set
from torchia.kernels.simd.matrices import column
from torchia.kernels.simd.numbers import Array, fma, kernel_function, kernel_routine
from torchia.linalg import precision

DYNAMIC_RANGE = precision.DYNAMIC_RANGE[torch.complex128]
_MOST_CANCELLATION = 1e3  # in a Cholesky factor, before its basis is made orthonormal again
_BLOCK = 32  # rows or vectors of a large matrix between two looks for Ctrl-C


class Model(NamedTuple):
    """A `RateModel`, its `LagrangianMaximum`, and small scratch arrays."""

    filtered_channels: np.ndarray  # [L, K d, Nt]
    energies: np.ndarray  # [L, K]: of each user's filtered channels
    targets: np.ndarray  # [K, d]: the diagonals
    curvature_scales: np.ndarray  # [K, d]
    offsets: np.ndarray  # [K]
    members: np.ndarray  # [K]: the users, transmitter by transmitter
    bounds: np.ndarray  # [L + 1]: where each transmitter's begin among them
    owners: np.ndarray  # [L, rows]: the multiplier of each
    parts: int
    first_antenna: int
    is_complement: bool
    beamformers: np.ndarray  # [K, d, Nt], of the last `maximize`
    terms: np.ndarray  # [K + G], of the same
    ridges: np.ndarray  # [L]
    shares: np.ndarray  # [L, rows]: how much of each one's weight is its multiplier's
    scales: np.ndarray  # [Nt]
    pair: np.ndarray  # [2, rank]
    blocks: np.ndarray  # [2, d, d]
    counts: np.ndarray  # [2, n]: the `starts` and the `stops` that `matrices` asks for
    inverses: np.ndarray  # [rank]
    interrupted: np.ndarray  # the job's


class Large(NamedTuple):
    """The large matrices of `maximize` and `curvature`, in the layout of `simd.matrices`."""

    tall: Array  # [rows, rank]: the scaled filtered channels, or their adjoint
    wide: Array  # [rank, rows]: the same beside an identity
    square: Array  # [rank, rank]
    upper: Array  # its Cholesky factor
    rough: Array  # [rank, rows]: a basis that is not quite orthonormal
    adjoint: Array  # [rows, rank]: of that
    bases: Array  # [L, rank, rows]
    overlaps: Array  # [slots, rows]: a slot's row of `basis^H basis`
    residuals: Array  # [slots, rows], conjugated
    projector: Array  # [rows, rows]
    products: Array  # [rows, rows]
    slopes: Array  # [K d d, K + G]


class Corrections(NamedTuple):
    """What the curvature scales change, as `B^H B`. It has two views, like `Reception`."""

    system: Array  # [d, d]
    factor: Array  # [d, d]
    roots: Array  # [K, d, d]: `B`


def even(count: int) -> int:
    return count + count % 2


def memory(zeros: Callable[..., Array], width: int, job: Job) -> tuple[Model, Large, Corrections]:
    serving, budgets, (nt, d) = job.serving, job.budgets, job.precoders.shape[-2:]
    users, sizes = len(serving), np.bincount(serving)
    streams, cells, count = even(users * d), len(sizes), users + budgets.number
    rows, rank = streams + even(nt), min(streams, even(nt))

    def lanes(*shape: int) -> Array:
        return zeros(complex, *shape[:-1], -(-shape[-1] // width) | 1)

    model = Model(
        np.zeros((cells, users * d, nt), complex),
        np.zeros((cells, users)),
        np.zeros((users, d)),
        np.zeros((users, d)),
        np.zeros(users),
        np.argsort(serving, kind="stable"),
        np.cumsum([0, *sizes], dtype=np.intp),
        np.tile(np.minimum(np.arange(rows, dtype=np.intp) // d, users - 1), (cells, 1)),
        budgets.parts,
        streams,
        even(nt) > streams,
        np.zeros((users, d, nt), complex),
        np.zeros(count),
        np.zeros(cells),
        np.ones((cells, rows)),
        np.zeros(nt),
        np.zeros((2, rank), complex),
        np.zeros((2, d, d), complex),
        np.zeros((2, rows + count + 1), np.intp),
        np.zeros(rank),
        job.interrupted,
    )
    large = Large(
        lanes(rows - rank, rank),
        lanes(rank, rows),
        lanes(rank, rank),
        lanes(rank, rank),
        lanes(rank, rows),
        lanes(rows, rank),
        lanes(cells, rank, rows),
        lanes(users * d, rows),
        lanes(users * d, rows),
        lanes(rows, rows),
        lanes(rows, rows),
        lanes(users * d * d, count + 1),
    )
    shapes = (d, d), (d, d), (users, d, d)
    return model, large, Corrections._make(np.zeros((*shape, 1), complex) for shape in shapes)


@kernel_function
def squared(x: complex) -> float:
    return x.real * x.real + x.imag * x.imag


@kernel_routine
def whole_gram(model: Model, A: Array, upper: Array) -> None:
    """The upper triangle of `A^H A`."""
    size = upper.shape[0]
    for i in range(size):
        model.counts[1, i] = A.shape[0]
    for start in range(0, size, _BLOCK):
        if start and is_set(model.interrupted):
            return
        matrices.gram(A, model.counts[1], upper, start, min(start + _BLOCK, size))


@kernel_routine
def factored(
    model: Model, square: Array, loading: float, upper: Array, inverses: np.ndarray
) -> float:
    size, cancellation = square.shape[0], 1.0
    for start in range(0, size, _BLOCK):
        if start and is_set(model.interrupted):
            break
        stop = min(start + _BLOCK, size)
        found = matrices.cholesky(square, loading, upper, inverses, start, stop)
        cancellation = max(cancellation, found)
    return cancellation


@kernel_routine
def whitened(model: Model, upper: Array, inverses: np.ndarray, B: Array, X: Array) -> None:
    for start in range(0, B.shape[1], _BLOCK):
        if start and is_set(model.interrupted):
            return
        stop = min(start + _BLOCK, B.shape[1])
        matrices.solve_lower(upper, inverses, B[:, start:stop], model.counts[0], X[:, start:stop])


@kernel_function
def regularize(model: Model, y: np.ndarray) -> None:
    """As `RateModel.regularized`."""
    for l in range(len(model.ridges)):
        model.ridges[l] = 0
        for k in range(len(model.offsets)):
            model.ridges[l] += y[k] * model.energies[l, k] / DYNAMIC_RANGE


@kernel_routine
def _find_basis(model: Model, large: Large, y: np.ndarray, l: int) -> None:
    (users, d), nt, first = model.curvature_scales.shape, len(model.scales), model.first_antenna
    rank = large.square.shape[0]
    for t in range(nt):
        price = model.parts * y[model.owners[l, first + t]]
        model.scales[t] = 1 / math.sqrt(price + model.ridges[l])
        model.shares[l, first + t] = price / (price + model.ridges[l])
    for s in range(users * d):
        root = math.sqrt(y[model.owners[l, s]])
        for t in range(nt):
            filtered = model.filtered_channels[l, s, t] * (root * model.scales[t])
            if model.is_complement:
                column(large.tall, s)[t], column(large.wide, first + t)[s] = (
                    filtered.conjugate(),
                    -filtered,
                )
            else:
                column(large.tall, t)[s], column(large.wide, s)[t] = filtered, filtered.conjugate()
    for i in range(rank):
        column(large.wide, i if model.is_complement else first + i)[i] = 1
    whole_gram(model, large.tall, large.square)
    cancellation = factored(model, large.square, 1.0, large.upper, model.inverses)
    used = matrices.vectors(large.wide, large.projector.shape[0])
    whitened(model, large.upper, model.inverses, large.wide[:, :used], large.bases[l])
    if cancellation > _MOST_CANCELLATION:
        for r in range(large.adjoint.shape[0]):
            for i in range(rank):
                entry = column(large.bases[l], r)[i]
                column(large.rough, r)[i], column(large.adjoint, i)[r] = entry, entry.conjugate()
        whole_gram(model, large.adjoint, large.square)
        factored(model, large.square, 1e-16, large.upper, model.inverses)
        whitened(model, large.upper, model.inverses, large.rough[:, :used], large.bases[l])
    start, stop = d * model.bounds[l], d * model.bounds[l + 1]
    for slot in range(start, stop, 2):
        if (slot - start + 2) % _BLOCK == 0 and is_set(model.interrupted):
            return
        other = min(slot + 1, stop - 1)
        for i in range(rank):
            for which, own in enumerate((slot, other)):
                stream = model.members[own // d] * d + own % d
                model.pair[which, i] = column(large.bases[l], stream)[i].conjugate()
        pair, basis = (model.pair[0], model.pair[1]), large.bases[l, :, :used]
        for v in range(0, used, 2):
            matrices.multiply_pair(pair, basis, v, 0, large.overlaps, slot, other)


@kernel_function
def _projector_entry(model: Model, large: Large, slot: int, stream: int, row: int) -> complex:
    """`P[stream, row]`, for that stream's `slot`."""
    overlap = column(large.overlaps, row)[slot]
    return (row == stream) - overlap if model.is_complement else overlap


@kernel_routine
def _find_targets(model: Model, large: Large, views: Any, root: float, place: int) -> None:
    """Leave them in `blocks[0]`, and the signal that they bring about in `blocks[1]`."""
    (lanes, plain), k, d = views, model.members[place], model.curvature_scales.shape[1]
    scales, targets, signal = model.curvature_scales[k], model.blocks[0], model.blocks[1]
    least = 1.0
    for i in range(d):
        least = min(least, scales[i])
    for i in range(d):
        for j in range(d):
            overlap = column(large.overlaps, k * d + j)[place * d + i]
            left = overlap if model.is_complement else (i == j) - overlap
            freedom = math.sqrt((1 - scales[i]) * (1 - scales[j]))
            plain.system[i, j] = freedom * left + (i == j) * (scales[i] - least)
            plain.roots[k, i, j] = (i == j) * math.sqrt(1 - scales[i])
    linalg.cholesky(lanes.system, least, lanes.factor)
    linalg.solve_lower(lanes.factor, lanes.roots[k])
    for j in range(d):
        wanted = root * model.targets[k, j]
        for i in range(d):
            targets[i, j] = (i == j) * wanted
        for u in range(d):
            total = 0j
            for i in range(d):
                total += plain.roots[k, u, i] * _projector_entry(
                    model, large, place * d + i, k * d + i, k * d + j
                )
            for i in range(d):
                targets[i, j] += plain.roots[k, u, i].conjugate() * (total * wanted)
        for i in range(d):
            signal[i, j] = 0
            for u in range(d):
                signal[i, j] += (
                    _projector_entry(model, large, place * d + i, k * d + i, k * d + u)
                    * targets[u, j]
                )


@kernel_routine
def maximize(model: Model, large: Large, corrections: Any, y: np.ndarray) -> float:
    """Set the model's `beamformers` and `terms` for `y`, and return what the ridges cost."""
    (users, d), first, terms = model.curvature_scales.shape, model.first_antenna, model.terms
    targets, signal, sign = model.blocks[0], model.blocks[1], 2.0 * model.is_complement - 1
    cost = 0.0
    for i in range(len(terms)):
        terms[i] = y[i] * model.offsets[i] if i < users else y[i]
    for l in range(len(model.bounds) - 1):
        if is_set(model.interrupted):
            break
        _find_basis(model, large, y, l)
        for place in range(model.bounds[l], model.bounds[l + 1]):
            k = model.members[place]
            _find_targets(model, large, corrections, math.sqrt(y[k]), place)
            for j in range(d):
                slot = place * d + j
                for v in range(large.residuals.shape[1]):
                    total = every_lane(0j, large.residuals)
                    for i in range(d):
                        factor = every_lane(sign * targets[i, j].conjugate(), large.residuals)
                        total = fma(factor, large.overlaps[place * d + i, v], total)
                    large.residuals[slot, v] = total
                terms[k] += 2 * math.sqrt(y[k]) * model.targets[k, j] * signal[j, j].real
                for i in range(d):
                    terms[k] -= model.curvature_scales[k, i] * squared(signal[i, j])
                    if not model.is_complement:
                        column(large.residuals, k * d + i)[slot] += targets[i, j].conjugate()
                for s in range(users * d):
                    if model.owners[l, s] != k:
                        terms[model.owners[l, s]] -= squared(column(large.residuals, s)[slot])
                for t in range(len(model.scales)):
                    sent = column(large.residuals, first + t)[slot].conjugate() * -model.scales[t]
                    model.beamformers[k, j, t], budget = sent, model.owners[l, first + t]
                    terms[budget] -= model.parts * y[budget] * squared(sent)
                    cost += model.ridges[l] * squared(sent)
    return cost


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
        if is_set(model.interrupted):
            return
        start, stop, owners = model.bounds[l], model.bounds[l + 1], model.owners[l]
        whole_gram(model, large.bases[l], large.projector)
        whole_gram(model, large.residuals[start * d : stop * d], large.products)
        for r in range(rows):
            sums, own = result[owners[r]], model.shares[l, r]
            share = model.is_complement + sign * column(large.projector, r)[r].real
            sums[owners[r]] += own * own * max(share, 0.0) * column(large.products, r)[r].real
            for q in range(r + 1, rows):
                a, b = column(large.projector, q)[r], column(large.products, q)[r]
                sums[owners[q]] += (
                    2 * sign * own * model.shares[l, q] * (a.real * b.real + a.imag * b.imag)
                )
        for place in range(start, stop):
            k = model.members[place]
            for r in range(rows):
                slopes = column(large.slopes, owners[r])
                for s in range(d):
                    total = 0j
                    for u in range(s + 1):
                        total += roots[k, s, u] * _projector_entry(
                            model, large, place * d + u, k * d + u, r
                        )
                    for t in range(d):
                        residual = column(large.residuals, r)[place * d + t]
                        slopes[(k * d + s) * d + t] += (
                            model.shares[l, r] * total * residual.conjugate()
                        )
    whole_gram(model, large.slopes, spare)
    for i in range(count):
        if is_set(model.interrupted):
            return
        for j in range(i, count):
            result[i, j] += (1 + (j > i)) * column(spare, j)[i].real
