"""The concave surrogate of one network's rates, and the beamformers that maximise its Lagrangian.

This is `torchia.surrogate.rate_model` in compiled form. That module has the equations.

Each transmitter solves a least-squares problem. Its rows are first all streams, user by user, and
from `Model.first_antenna` on its antennas. They lie along the SIMD lanes, padded with zeros. A
stream's `slot` is its number when the streams are counted transmitter by transmitter instead.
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
_LEAST_PIVOT = 1e-16  # of a nearly orthonormal basis's Gram matrix; it only guards against 0
_BLOCK = 32  # rows or vectors of a large matrix between two looks for Ctrl-C


class Loops(NamedTuple):
    """All that the large matrices' routines need. A call copies its arguments, so it is small."""

    counts: np.ndarray  # [2, n]: the `starts` and the `stops` that `matrices` asks for
    interrupted: np.ndarray  # the job's


class Model(NamedTuple):
    """A `RateModel`, its `LagrangianMaximum`, and small scratch arrays."""

    filtered_channels: np.ndarray  # [L, K d, Nt]
    energies: np.ndarray  # [L, K]: of each user's filtered channels
    targets: np.ndarray  # [K, d]: the diagonals
    curvature_scales: np.ndarray  # [K, d]
    offsets: np.ndarray  # [K]
    error_costs: np.ndarray  # [L, Nt, K], or [L, Nt, 0] without errors
    error_shares: np.ndarray  # like it: how much of an antenna's weight is each user's multiplier's
    error_sums: np.ndarray  # [K]
    members: np.ndarray  # [K]: the users, transmitter by transmitter
    bounds: np.ndarray  # [L + 1]: where each transmitter's begin among them
    owners: np.ndarray  # [L, rows]: which multiplier weights each row
    parts: int  # every budget is `1 / parts`
    first_antenna: int
    is_complement: bool  # whether `Large.bases` span the complement of the range, which is smaller
    beamformers: np.ndarray  # [K, d, Nt], of the last `maximize`
    terms: np.ndarray  # [K + G], of the same
    ridges: np.ndarray  # [L]
    shares: np.ndarray  # [L, rows]: how much of each one's weight is its multiplier's
    scales: np.ndarray  # [Nt]: `1 / sqrt` of each antenna's multiplier
    pair: np.ndarray  # [2, rank]: two rows at a time, for `matrices.multiply_pair`
    blocks: np.ndarray  # [2, d, d]: see `_find_targets`
    inverses: np.ndarray  # [rank]: of a Cholesky factor's diagonal
    loops: Loops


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
    erring = users if len(job.wideband.variances) else 0

    def lanes(*shape: int) -> Array:
        return zeros(complex, *shape[:-1], -(-shape[-1] // width) | 1)

    model = Model(
        np.zeros((cells, users * d, nt), complex),
        np.zeros((cells, users)),
        np.zeros((users, d)),
        np.zeros((users, d)),
        np.zeros(users),
        np.zeros((cells, nt, erring)),
        np.zeros((cells, nt, erring)),
        np.zeros(erring),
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
        np.zeros(rank),
        Loops(np.zeros((2, rows + count + 1), np.intp), job.interrupted),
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
def whole_gram(loops: Loops, A: Array, upper: Array) -> None:
    """The upper triangle of `A^H A`."""
    size = upper.shape[0]
    for i in range(size):
        loops.counts[1, i] = A.shape[0]
    for start in range(0, size, _BLOCK):
        if start and is_set(loops.interrupted):
            return
        matrices.gram(A, loops.counts[1], upper, start, min(start + _BLOCK, size))


@kernel_routine
def factored(
    loops: Loops, square: Array, loading: float, upper: Array, inverses: np.ndarray
) -> float:
    """`matrices.cholesky`, which Ctrl-C can interrupt."""
    size, cancellation = square.shape[0], 1.0
    for start in range(0, size, _BLOCK):
        if start and is_set(loops.interrupted):
            break
        stop = min(start + _BLOCK, size)
        found = matrices.cholesky(square, loading, upper, inverses, start, stop)
        cancellation = max(cancellation, found)
    return cancellation


@kernel_routine
def whitened(loops: Loops, upper: Array, inverses: np.ndarray, B: Array, X: Array) -> None:
    """`matrices.solve_lower`, which Ctrl-C can interrupt."""
    for start in range(0, B.shape[1], _BLOCK):
        if start and is_set(loops.interrupted):
            return
        stop = min(start + _BLOCK, B.shape[1])
        matrices.solve_lower(upper, inverses, B[:, start:stop], loops.counts[0], X[:, start:stop])


@kernel_function
def regularize(model: Model, y: np.ndarray) -> None:
    """As `RateModel.regularized`."""
    for l in range(len(model.ridges)):
        model.ridges[l] = 0
        for k in range(len(model.offsets)):
            model.ridges[l] += y[k] * model.energies[l, k] / DYNAMIC_RANGE


@kernel_routine
def _loaded_for_errors(
    costs: np.ndarray, y: np.ndarray, loading: float, shares: np.ndarray
) -> float:
    """One antenna's `loading` with the users' error `costs`. It also sets their `shares` of it."""
    for k in range(len(costs)):
        loading += y[k] * costs[k]
    for k in range(len(costs)):
        shares[k] = y[k] * costs[k] / loading
    return loading


@kernel_function
def _find_basis(model: Model, large: Large, y: np.ndarray, l: int) -> None:
    """Set transmitter `l`'s `bases` and `overlaps`, for the multipliers `y`."""
    (users, d), nt, first = model.curvature_scales.shape, len(model.scales), model.first_antenna
    rank = large.square.shape[0]
    for t in range(nt):
        price = model.parts * y[model.owners[l, first + t]]
        loading = price + model.ridges[l]
        if len(model.error_sums):
            loading = _loaded_for_errors(
                model.error_costs[l, t], y, loading, model.error_shares[l, t]
            )
        model.scales[t], model.shares[l, first + t] = 1 / math.sqrt(loading), price / loading
    for s in range(users * d):
        root = math.sqrt(y[model.owners[l, s]])
        for t in range(nt):
            filtered = model.filtered_channels[l, s, t] * (root * model.scales[t])
            if model.is_complement:
                column(large.tall, s)[t] = filtered.conjugate()
                column(large.wide, first + t)[s] = -filtered
            else:
                column(large.tall, t)[s], column(large.wide, s)[t] = filtered, filtered.conjugate()
    for i in range(rank):
        column(large.wide, i if model.is_complement else first + i)[i] = 1
    whole_gram(model.loops, large.tall, large.square)
    cancellation = factored(model.loops, large.square, 1.0, large.upper, model.inverses)
    used = matrices.vectors(large.wide, large.projector.shape[0])
    whitened(model.loops, large.upper, model.inverses, large.wide[:, :used], large.bases[l])
    if cancellation > _MOST_CANCELLATION:
        for r in range(large.adjoint.shape[0]):
            for i in range(rank):
                entry = column(large.bases[l], r)[i]
                column(large.rough, r)[i], column(large.adjoint, i)[r] = entry, entry.conjugate()
        whole_gram(model.loops, large.adjoint, large.square)
        factored(model.loops, large.square, _LEAST_PIVOT, large.upper, model.inverses)
        whitened(model.loops, large.upper, model.inverses, large.rough[:, :used], large.bases[l])
    start, stop = d * model.bounds[l], d * model.bounds[l + 1]
    for slot in range(start, stop, 2):
        if (slot - start + 2) % _BLOCK == 0 and is_set(model.loops.interrupted):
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
def projector_entry(model: Model, large: Large, slot: int, stream: int, row: int) -> complex:
    """`P[stream, row]`, for that stream's `slot`."""
    overlap = column(large.overlaps, row)[slot]
    return (row == stream) - overlap if model.is_complement else overlap


@kernel_function
def _find_targets(model: Model, large: Large, views: Any, root: float, place: int) -> None:
    """The larger targets that stand in for one user's curvature scales, in `model.blocks[0]`.

    `blocks[1]` gets the signal that they bring about. `root` is that of the user's multiplier.
    """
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
                total += plain.roots[k, u, i] * projector_entry(
                    model, large, place * d + i, k * d + i, k * d + j
                )
            for i in range(d):
                targets[i, j] += plain.roots[k, u, i].conjugate() * (total * wanted)
        for i in range(d):
            signal[i, j] = 0
            for u in range(d):
                signal[i, j] += (
                    projector_entry(model, large, place * d + i, k * d + i, k * d + u)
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
        if is_set(model.loops.interrupted):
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
        if len(model.error_sums):
            _charge_errors(model, y, l)
    return cost


@kernel_routine
def _charge_errors(model: Model, y: np.ndarray, l: int) -> None:
    """Take what transmitter `l` sends through the errors off each user's term."""
    for t in range(len(model.scales)):
        power = 0.0
        for user in model.members[model.bounds[l] : model.bounds[l + 1]]:
            for entry in model.beamformers[user, :, t]:
                power += squared(entry)
        for k, cost in enumerate(model.error_costs[l, t]):
            model.terms[k] -= y[k] * cost * power
