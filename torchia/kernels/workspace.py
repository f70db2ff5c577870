"""The memory that one thread's lanes work in."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from torchia.kernels.lanes import Array
from torchia.precision import DEPENDENCE, DYNAMIC_RANGE, TIE


class Workspace(NamedTuple):
    """Arrays of lanes. `n` is the larger of `Nr` and `Nt`, and `D` a transmitter's streams."""

    channels: Array  # [K, K, Nr, Nt], normalised
    weights: Array  # [K]
    serving: Array  # [K] plain integers
    precoders: Array  # [K, Nt, d]
    powers: Array  # [K, d]
    receivers: Array  # [K, Nr, d], MMSE estimators
    rates: Array  # [K]
    whiteners: Array  # [K, Nr + d, Nr]: the Cholesky factor of Q_k, above rows of zeros
    streams: Array  # [K] plain integers: no lane has a live stream from this column on
    multipliers: Array  # [K]: WMMSE's, by transmitter, as the next step's first guess
    settings: Array  # [4]: the noise's amplitude, and what else the step keeps per channel
    previous: Array  # [K, 2 Nt, d]: for steps with momentum
    noise: Array  # [n, n]: that amplitude on the diagonal
    fresh: Array  # [1]: 1 in the lanes that have just been given a new channel
    dynamic_range: float  # these three are `torchia.precision`'s, for the user's precision
    dependence: float
    tie: float
    # Scratch
    sent: Array  # [K, n, d]
    heard: Array  # [n + D, K d]
    heard_copy: Array  # [n + D, K d]
    directions: Array  # [Nt, D]
    weight_roots: Array  # [K, d, d]
    loading: Array  # [Nt + D, Nt], zero off the diagonal
    identity: Array  # [n, n], set by `common.prepare`
    reverse_whitener: Array  # [Nt + d, Nt]
    factor: Array  # [n + D, n]
    growth: Array  # [n]
    gains: Array  # [n]


def allocate(
    zeros: Callable[..., Array],
    serving: tuple[int, ...],
    nr: int,
    nt: int,
    d: int,
    given: torch.dtype,
) -> Workspace:
    """A workspace for channels that were `given` in that precision, whatever it works in.

    `zeros(kind, *shape)` makes an array of `complex`, `float` or `int` with one more, last axis for
    the lanes or threads. The caller fills in `serving`.
    """
    users, n = len(serving), max(nr, nt)
    shared = d * max(map(serving.count, serving))
    return Workspace(
        channels=zeros(complex, users, users, nr, nt),
        weights=zeros(float, users),
        serving=zeros(int, users),
        precoders=zeros(complex, users, nt, d),
        powers=zeros(float, users, d),
        receivers=zeros(complex, users, nr, d),
        rates=zeros(float, users),
        whiteners=zeros(complex, users, nr + d, nr),
        streams=zeros(int, users),
        multipliers=zeros(float, users),
        settings=zeros(float, 4),
        previous=zeros(complex, users, 2 * nt, d),
        noise=zeros(complex, n, n),
        fresh=zeros(float, 1),
        dynamic_range=DYNAMIC_RANGE[given],
        dependence=DEPENDENCE[given],
        tie=TIE[given],
        sent=zeros(complex, users, n, d),
        heard=zeros(complex, n + shared, max(users * d, n)),
        heard_copy=zeros(complex, n + shared, max(users * d, n)),
        directions=zeros(complex, nt, max(shared, min(nr, nt))),
        weight_roots=zeros(complex, users, d, d),
        loading=zeros(complex, nt + shared, nt),
        identity=zeros(complex, n, n),
        reverse_whitener=zeros(complex, nt + d, nt),
        factor=zeros(complex, n + shared, n),
        growth=zeros(float, n),
        gains=zeros(float, n),
    )
