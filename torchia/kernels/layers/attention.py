"""`Survey`'s attention. `learning.message_passing._attention` is the same in torch."""

from typing import NamedTuple

from torchia.kernels.layers.fields import Call, field
from torchia.kernels.simd import functions, linalg
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function, kernel_routine, where

HAS_SINGLE_FORM = True
_SHARPNESS, _FAINT = 8.0, 0.03  # as in `learning.message_passing`


class Inputs(NamedTuple):
    direct: Array = field(float, "K")
    cross: Array = field(float, "K K")
    user_weights: Array = field(float, "K")
    scores: Array = field(float, "h 4", is_shared=True)


class Outputs(NamedTuple):
    shares: Array = field(float, "K h", is_double=True)
    log_degrees: Array = field(float, "K", is_double=True)


class Scratch(NamedTuple):
    log_adjacency: Array = field(float, "K K")
    rates: Array = field(float, "K K")  # without the user's weight
    levels: Array = field(float, "K K")
    gradients: Array = field(float, "3 K K")  # of those three, the rates with the weight
    neighbours: Array = field(float, "K K")  # this and the next two: the weights of a softmax
    partners: Array = field(float, "h K K")
    competitors: Array = field(float, "h K K")
    best: Array = field(float, "K")


@kernel_routine
def _softmax(row: Array) -> Number:
    """In place. Return the log-sum-exp."""
    most, total = row[0], row[0] * 0
    for j in range(1, row.shape[0]):
        most = where(row[j] > most, row[j], most)
    for j in range(row.shape[0]):
        row[j] = functions.exp(row[j] - most)
        total += row[j]
    inverse = 1 / total
    for j in range(row.shape[0]):
        row[j] *= inverse
    return most + functions.log(total)


@kernel_function
def _edge(x: Inputs, work: Scratch, k: int, j: int) -> tuple[Number, Number, Number, Number]:
    """What a head scores the pair by."""
    partner = x.user_weights[j] * work.rates[j, k] * (j != k)
    return x.user_weights[k] * work.rates[k, j], partner, work.levels[k, j], work.levels[j, k]


@kernel_function
def forward(x: Inputs, y: Outputs, work: Scratch, call: Call) -> None:
    users, heads = y.shares.shape
    for k in range(users):
        for j in range(users):
            log_adjacency = -_FAINT * (j != k) / (x.cross[k, j] + x.cross[j, k] + 1e-12)
            work.log_adjacency[k, j] = work.neighbours[k, j] = log_adjacency
            work.rates[k, j] = functions.log1p(x.direct[k] / (1 + x.cross[k, j]))
        for j in range(users):
            work.levels[k, j] = functions.log1p(x.cross[k, j])
        y.log_degrees[k] = _softmax(work.neighbours[k])
    for head in range(heads):
        for k in range(users):
            for j in range(users):
                edge, score = _edge(x, work, k, j), work.log_adjacency[k, j]
                for i in range(4):
                    score = fma(_SHARPNESS * x.scores[head, i], edge[i], score)
                work.partners[head, k, j] = score
            work.best[k] = _softmax(work.partners[head, k])
        for k in range(users):
            for j in range(users):
                work.competitors[head, k, j] = work.best[j] + work.log_adjacency[k, j]
            _softmax(work.competitors[head, k])
            y.shares[k, head] = work.competitors[head, k, k]


@kernel_function
def backward(x: Inputs, y: Outputs, work: Scratch, call: Call, dx: Inputs, dy: Outputs) -> None:
    (users, heads), d_best = y.shares.shape, work.best
    d_adjacency, d_rates, d_levels = work.gradients[0], work.gradients[1], work.gradients[2]
    linalg.clear(d_rates)
    linalg.clear(d_levels)
    for k in range(users):
        for j in range(users):
            d_adjacency[k, j] = dy.log_degrees[k] * work.neighbours[k, j]
    for head in range(heads):
        for k in range(users):
            d_best[k] = dy.shares[k, head] * y.shares[k, head]
        for k in range(users):
            for j in range(users):
                lost = dy.shares[k, head] * y.shares[k, head] * work.competitors[head, k, j]
                d_best[j] -= lost
                d_adjacency[k, j] -= lost
        for k in range(users):
            for j in range(users):
                edge, d_score = _edge(x, work, k, j), d_best[k] * work.partners[head, k, j]
                d_adjacency[k, j] += d_score
                d_score *= _SHARPNESS
                for i in range(4):
                    dx.scores[head, i] = fma(d_score, edge[i], dx.scores[head, i])
                d_rates[k, j] += d_score * x.scores[head, 0]
                d_rates[j, k] += d_score * (x.scores[head, 1] * (j != k))
                d_levels[k, j] += d_score * x.scores[head, 2]
                d_levels[j, k] += d_score * x.scores[head, 3]
    for k in range(
        users if call.needs.direct or call.needs.cross or call.needs.user_weights else 0
    ):
        dx.direct[k] = dx.user_weights[k] = 0
        for j in range(users):
            impairment, both = 1 + x.cross[k, j], x.cross[k, j] + x.cross[j, k] + 1e-12
            slope = d_rates[k, j] * x.user_weights[k] / (impairment + x.direct[k])
            dx.direct[k] += slope
            dx.user_weights[k] += d_rates[k, j] * work.rates[k, j]
            by_adjacency = (
                -(d_adjacency[k, j] + d_adjacency[j, k]) * work.log_adjacency[k, j] / both
            )
            dx.cross[k, j] = by_adjacency + (d_levels[k, j] - slope * x.direct[k]) / impairment
