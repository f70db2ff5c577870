"""The memory that one thread's lanes work in."""

from collections import Counter
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import torch

from torchia.kernels.simd.numbers import Array
from torchia.linalg.precision import DEPENDENCE, DYNAMIC_RANGE, TIE


class Workspace(NamedTuple):
    """Arrays of lanes. `n` is the larger of `Nr` and `Nt`, and `D` a transmitter's streams."""

    channels: Array  # [K, L, Nr, Nt], normalised
    weights: Array  # [K]
    serving: Array  # [K] plain integers
    precoders: Array  # [K, Nt, d]
    powers: Array  # [K, d]
    receivers: Array  # [K, Nr, d], MMSE estimators
    rates: Array  # [K]
    whiteners: Array  # [K, Nr + d, Nr]: the Cholesky factor of Q_k, above rows of zeros
    streams: Array  # [K] plain integers: no lane has a live stream from this column on
    multipliers: Array  # [L, 2]: what a step carries over per transmitter; 1 for a new channel
    settings: Array  # [4]: the noise's amplitude, and what else the step keeps per channel
    noise: Array  # [n, n]: that amplitude on the diagonal
    fresh: Array  # [1]: 1 in the lanes that have just been given a new channel
    residual: Array  # [1]: `Algorithm.residual`, which must be below the tolerance to stop
    interrupted: Array  # [1], a plain integer: on the CPU, 1 after Ctrl-C
    dynamic_range: float  # these three are `torchia.linalg.precision`'s, for the user's precision
    dependence: float
    tie: float
    # The scratch of `common`, which a step may use too
    sent: Array  # [K, n, d]
    received: Array  # [n + D, K d]
    directions: Array  # [Nt, D]
    identity: Array  # [n, n], set by `common.prepare`
    factor: Array  # [n + D, n]
    growth: Array  # [n]
    gains: Array  # [n]


class Sizes(NamedTuple):
    """`d` is the most streams of a user, and `shared` those of a transmitter."""

    users: int
    nr: int
    nt: int
    d: int
    shared: int


def allocate(
    step: str,
    zeros: Callable[..., Array],
    serving: tuple[int, ...],
    nr: int,
    nt: int,
    d: int,
    given: torch.dtype,
) -> tuple[Workspace, Any]:
    """A workspace and that step's scratch, for channels that were `given` in that precision.

    `zeros(kind, *shape)` makes an array of `complex`, `float` or `int` with one more, last axis for
    the lanes or threads. The caller fills in `serving`.
    """
    cells = Counter(serving)
    sizes = Sizes(len(serving), nr, nt, d, d * max(cells.values()))
    work = new_workspace(zeros, sizes, given, len(cells), max(nr, nt))
    return work, step_module(step).scratch(zeros, sizes)


def step_module(name: str) -> Any:
    return import_module(f"torchia.kernels.solvers.{name}")


def new_workspace(
    zeros: Callable[..., Array], sizes: Sizes, given: torch.dtype, links: int, largest: int
) -> Workspace:
    """With so many `links` per user, for covariances of up to the `largest` size."""
    (users, nr, nt, d, shared), n = sizes, largest
    return Workspace(
        channels=zeros(complex, users, links, nr, nt),
        weights=zeros(float, users),
        serving=zeros(int, users),
        precoders=zeros(complex, users, nt, d),
        powers=zeros(float, users, d),
        receivers=zeros(complex, users, nr, d),
        rates=zeros(float, users),
        whiteners=zeros(complex, users, nr + d, nr),
        streams=zeros(int, users),
        multipliers=zeros(float, links, 2),
        settings=zeros(float, 4),
        noise=zeros(complex, n, n),
        fresh=zeros(float, 1),
        residual=zeros(float, 1),
        interrupted=zeros(int, 1),
        dynamic_range=DYNAMIC_RANGE[given],
        dependence=DEPENDENCE[given],
        tie=TIE[given],
        sent=zeros(complex, users, max(nr, nt), d),
        received=zeros(complex, n + shared, max(users * d, n)),
        directions=zeros(complex, nt, max(shared, min(nr, nt))),
        identity=zeros(complex, n, n),
        factor=zeros(complex, n + shared, n),
        growth=zeros(float, n),
        gains=zeros(float, n),
    )
