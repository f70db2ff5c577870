"""WMMSE for estimated channels and blocks of subcarriers, with one block in each SIMD lane.

A flat channel counts as one block of one subcarrier. A thread works on a few networks at a time,
each in a `slot`. Block `f` of slot `s` is `item = s F + f`, which is lane `item % width` of vector
`item // width`. What belongs to a whole network is in one vector, whose lanes are the slots.

The equations are those of `torchia.problem.links`. Streams are numbered transmitter by
transmitter, and the beamformers and the normal equations are stored conjugated.
"""

from typing import Any, NamedTuple

import numpy as np

from torchia.kernels.cpu.driver import Job
from torchia.kernels.simd import linalg, matrices, tiled
from torchia.kernels.simd.arrays import adjoint, is_set, one_lane, transposed
from torchia.kernels.simd.numbers import (
    Array,
    Number,
    abs2,
    fma,
    kernel_function,
    kernel_routine,
    sqrt,
    where,
)
from torchia.kernels.solvers.momentum import reduce_backoff, restarted
from torchia.kernels.solvers.multiplier import first_order_margin, following_trend, search_with
from torchia.kernels.step import BACKOFF
from torchia.linalg.precision import ZERO_ENERGY

_LEAST_MARGIN = 1e-5  # of the power; the last, linear step leaves its square


class Items(NamedTuple):
    """For each of `V` vectors of items. A transmitter has up to `D` streams."""

    links: Array  # [V, n, L, K Nr, Nt], scaled for the stacked beamformers
    variances: Array  # [V, n or 1, K, L], likewise; or [V, 0, K, L] without errors
    weights: Array  # [V, K]
    beamformers: Array  # [V, K d, Nt], like the next
    previous: Array  # WMMSE's last update, before momentum
    whitened: Array  # [V, K, n Nr, d]: `Q^-1/2 S` on every subcarrier
    filters: Array  # [V, K, n Nr, d]: the MMSE ones
    rates: Array  # [V, K], summed over the block
    normal: Array  # [V, L, Nt + D, Nt]: a covariance's lower triangle, above its right-hand sides
    factors: Array  # [V, Nt + D, Nt], padded: of one transmitter's `normal`
    slopes: Array  # [V, D, Nt]: `L^-1 W`
    given: Array  # [V]: a number that a slot hands to its items
    found: Array  # [2, V]: numbers to be summed over a slot's items


class Slots(NamedTuple):
    """With one network in each lane."""

    settings: Array  # [4], as in the `Workspace`
    multipliers: Array  # [L, 2]: the last two
    objective: Array  # [1]: the weighted sum rate
    passing: Array  # [1]: on its way to or from the items


class Scratch(NamedTuple):
    """For one subcarrier of one vector."""

    arrivals: Array  # [K Nr, K d]
    filtered: Array  # [Nt, K d]: `(R^H H)^T` at one transmitter
    weighted: Array  # [K, d, Nr]: `R^T`
    wanted: Array  # [K, d, Nr]: `(w Q^-1 S)^T`
    covariance: Array  # [Nr + d, Nr]
    whitener: Array  # [Nr + d, Nr]
    mse_weights: Array  # [d + Nr, d]
    root: Array  # [d + Nr, d]
    spent: Array  # [2, L]: each transmitter's power, and its loading for the errors


class Layout(NamedTuple):
    places: np.ndarray  # [K]: each user's, when they are listed transmitter by transmitter
    bounds: np.ndarray  # [L + 1]: each transmitter's first stream
    slots: int
    blocks: int
    dynamic_range: float


class Work(NamedTuple):
    items: Items
    slots: Slots
    scratch: Scratch
    layout: Layout


@kernel_function
def _spread(work: Work, values: Number, idle: float) -> None:
    """Hand each slot's value to its items, in `items.given`. Items without a slot get `idle`."""
    given, layout = work.items.given, work.layout
    work.slots.passing[0], given[given.shape[0] - 1] = values, idle
    for slot in range(layout.slots):
        value = one_lane(work.slots.passing, slot)[0]
        for item in range(slot * layout.blocks, (slot + 1) * layout.blocks):
            v, lane = matrices.place(given, item)
            one_lane(given, lane)[v] = value


@kernel_function
def _summed(work: Work, values: Array) -> Number:
    """Each slot's sum of `values` `[V]`, in an order that does not depend on the slot."""
    for slot in range(work.layout.slots):
        total = 0.0
        for item in range(slot * work.layout.blocks, (slot + 1) * work.layout.blocks):
            v, lane = matrices.place(values, item)
            total += one_lane(values, lane)[v]
        one_lane(work.slots.passing, slot)[0] = total
    return work.slots.passing[0]


@kernel_function
def _receive_user(work: Work, v: int, i: int, k: int, noise: Number, is_scored: bool) -> None:
    """From the arrivals on subcarrier `i`: user `k`'s rate, and its filters.

    With `M = I + S^H Q^-1 S = C C^H`, they are `U = Q^-1 S M^-1` and `R = sqrt(w) Q^-1 S C^-H`.
    """
    items, own = work.items, work.scratch
    _, d, nr = own.weighted.shape
    arrivals, first = own.arrivals[k * nr : (k + 1) * nr], work.layout.places[k] * d
    for j in range(d):  # a user's own streams are no interference
        for r in range(nr):
            own.covariance[nr + j, r] = arrivals[r, first + j].conjugate()
            arrivals[r, first + j] = 0
    linalg.gram(arrivals, own.covariance)
    linalg.cholesky(own.covariance, noise, own.whitener)  # which leaves `(Q^-1/2 S)^H` below
    whitened = own.whitener[nr:]
    linalg.assign(items.whitened[v, k, i * nr :], 1.0, adjoint(whitened))
    linalg.solve_adjoint(own.whitener, whitened, own.mse_weights[d:])
    linalg.assign(own.wanted[k], items.weights[v, k], transposed(own.mse_weights[d:]))
    linalg.gram(whitened, own.mse_weights)
    linalg.cholesky(own.mse_weights, 1.0, own.root)  # which leaves `Q^-1 S C^-H` below
    linalg.assign(own.weighted[k], sqrt(items.weights[v, k]), transposed(own.root[d:]))
    if is_scored:
        filters = transposed(items.filters[v, k, i * nr : (i + 1) * nr])
        linalg.solve_adjoint(own.root, own.root[d:], filters)
        linalg.assign_conjugate(filters, 1.0, filters)
        excess = 0 * noise  # `det M - 1`, which keeps the digits of a tiny rate
        for j in range(d):
            sinr = own.mse_weights[j, j].real
            for column in range(j):
                sinr -= abs2(own.root[j, column])
            excess = fma(excess, sinr, excess + sinr)
        items.rates[v, k] += linalg.log2_1p(where(excess > 0, excess, 0))


@kernel_function
def _add_to_normal_equations(job: Job, work: Work, v: int, i: int, l: int) -> None:
    own, layout, normal = work.scratch, work.layout, work.items.normal[v, l]
    (users, d, nr), nt = own.weighted.shape, normal.shape[1]
    for k in range(users):
        link = work.items.links[v, i, l, k * nr : (k + 1) * nr]
        tiled.multiply_by_adjoint(
            transposed(link), own.weighted[k], own.filtered[:, k * d :], False
        )
        if job.serving[k] == l:  # the rows below get `b^T`, for `b = H^H w Q^-1 S`
            rows = normal[nt + layout.places[k] * d - layout.bounds[l] :]
            tiled.multiply_by_adjoint(own.wanted[k], transposed(link), rows, True)
    tiled.add_gram(own.filtered, normal)


@kernel_routine
def _receive_block(job: Job, work: Work, v: int, is_scored: bool) -> None:
    """One pass over the links of vector `v`, for its rates and its normal equations."""
    items, own, bounds = work.items, work.scratch, work.layout.bounds
    (_, size, cells, _, nt), users = items.links.shape, items.rates.shape[1]
    for k in range(users):
        items.rates[v, k] = 0
    for l in range(cells):
        linalg.clear(items.normal[v, l])
        own.spent[0, l] = linalg.total_energy(items.beamformers[v, bounds[l] : bounds[l + 1]])
        own.spent[1, l] = 0
    for i in range(size):
        if is_set(job.interrupted):
            return
        for l in range(cells):
            sent = items.beamformers[v, bounds[l] : bounds[l + 1]]
            tiled.multiply_by_adjoint(
                items.links[v, i, l], sent, own.arrivals[:, bounds[l] :], False
            )
        erring = cells if items.variances.shape[1] else 0
        variances = items.variances[v, min(i, items.variances.shape[1] - 1)]
        for k in range(users):
            noise = items.given[v]
            for l in range(erring):
                noise = fma(variances[k, l], own.spent[0, l], noise)
            _receive_user(work, v, i, k, noise, is_scored)
            gain = linalg.total_energy(own.weighted[k])
            for l in range(erring):
                own.spent[1, l] = fma(variances[k, l], gain, own.spent[1, l])
        for l in range(cells):
            _add_to_normal_equations(job, work, v, i, l)
    for l in range(cells):
        for t in range(nt):
            items.normal[v, l, t, t] += own.spent[1, l]


@kernel_function
def receive(job: Job, work: Work, is_scored: bool) -> None:
    """Set up the normal equations. If it `is_scored`, also the objective and the filters."""
    items, backoff = work.items, work.slots.settings[BACKOFF]
    _spread(work, where(backoff > 1, backoff * backoff, 1), 1.0)
    for v in range(items.given.shape[0]):
        _receive_block(job, work, v, is_scored)
        items.found[0, v] = 0
        for k in range(items.rates.shape[1]):
            items.found[0, v] = fma(items.weights[v, k], items.rates[v, k], items.found[0, v])
    work.slots.objective[0] = _summed(work, items.found[0]) * (1 / job.wideband.subcarriers)


@kernel_routine
def _solve(system: Any, mu: Number) -> tuple[Number, Number]:
    """Transmitter `l`'s beamformers in all blocks, which share the slot's multiplier `mu`."""
    work, l = system
    items, first, stop = work.items, work.layout.bounds[l], work.layout.bounds[l + 1]
    nt = items.beamformers.shape[2]
    _spread(work, mu, 1.0)
    for v in range(items.given.shape[0]):
        W, factor = transposed(items.beamformers[v, first:stop]), items.factors[v, :, :nt]
        slopes = transposed(items.slopes[v, : stop - first])
        linalg.cholesky(items.normal[v, l, : nt + stop - first], items.given[v], factor)
        linalg.assign(W, 1.0, adjoint(factor[nt : nt + stop - first]))
        tiled.solve_adjoint(factor, W)
        linalg.assign(slopes, 1.0, W)
        tiled.solve_lower(factor, slopes)
        items.found[0, v], items.found[1, v] = linalg.total_energy(W), linalg.total_energy(slopes)
    return _summed(work, items.found[0]), _summed(work, items.found[1])


_search = search_with(_solve)


@kernel_function
def _transmit(work: Work, l: int) -> None:
    """WMMSE's update. The search starts from the trend of the last two multipliers."""
    items, history, layout = work.items, work.slots.multipliers[l], work.layout
    first, stop, nt = layout.bounds[l], layout.bounds[l + 1], items.beamformers.shape[2]
    for v in range(items.given.shape[0]):
        items.found[0, v] = linalg.trace(items.normal[v, l, :nt])
    least = fma(
        _summed(work, items.found[0]), 1 / (layout.dynamic_range * layout.blocks), ZERO_ENERGY
    )
    margin = max(first_order_margin(layout.dynamic_range), _LEAST_MARGIN)
    mu, guess, power = _search((work, l), following_trend(history, least), least, margin)
    history[0] = where(power > 0, guess, 1)  # a silent one must not follow a trend
    # The last step is so small that its first-order effect will do: W -= d mu (A + mu I)^-1 W.
    _spread(work, where((power < 1 + margin) & (power > 1 - margin), mu - guess, 0), 0.0)
    for v in range(items.given.shape[0]):
        slopes = transposed(items.slopes[v, : stop - first])
        tiled.solve_adjoint(items.factors[v], slopes)
        linalg.add(items.beamformers[v, first:stop], items.given[v], transposed(slopes))


@kernel_routine
def _keep_budgets(work: Work) -> None:
    items, bounds = work.items, work.layout.bounds
    for l in range(len(bounds) - 1):
        sent = items.beamformers[:, bounds[l] : bounds[l + 1]]
        for v in range(sent.shape[0]):
            items.found[0, v] = linalg.total_energy(sent[v])
        power = _summed(work, items.found[0])
        _spread(work, where(power > 1, 1 / sqrt(power), 1), 0.0)
        for v in range(sent.shape[0]):
            linalg.assign(sent[v], items.given[v], sent[v])


@kernel_function
def step(job: Job, work: Work, has_momentum: bool) -> None:
    items = work.items
    for l in range(len(work.layout.bounds) - 1):
        if not is_set(job.interrupted):
            _transmit(work, l)
    _keep_budgets(work)
    if has_momentum:
        _spread(work, restarted(work.slots.settings, work.slots.objective[0]), 0.0)
        for v in range(items.given.shape[0]):
            sent, previous = items.beamformers[v], items.previous[v]
            for j in range(sent.shape[0]):
                for t in range(sent.shape[1]):
                    plain = sent[j, t]
                    sent[j, t], previous[j, t] = (
                        fma(items.given[v], plain - previous[j, t], plain),
                        plain,
                    )
        _keep_budgets(work)
        reduce_backoff(work.slots.settings)
