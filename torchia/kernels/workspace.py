"""The memory that one thread's lanes work in."""

from typing import NamedTuple

import numpy as np
import torch

from torchia.kernels.lanes import Array, lane_zeros
from torchia.precision import DEPENDENCE, DYNAMIC_RANGE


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
    dynamic_range: float  # these two are `torchia.precision`'s, for the user's precision
    dependence: float
    # Scratch
    sent: Array  # [K, n, d]
    heard: Array  # [n + D, K d]
    heard_copy: Array  # [n + D, K d]
    directions: Array  # [Nt, D]
    weight_roots: Array  # [K, d, d]
    loading: Array  # [Nt + D, Nt], zero off the diagonal
    identity: Array  # [n, n], constant
    reverse_whitener: Array  # [Nt + d, Nt]
    factor: Array  # [n + D, n]
    growth: Array  # [n]
    gains: Array  # [n]


def allocate(
    serving: np.ndarray, nr: int, nt: int, streams: int, dtype: np.dtype, given: torch.dtype
) -> Workspace:
    """Lanes of `dtype`, for channels that were `given` in that precision or a lower one."""
    real, n = np.finfo(dtype).dtype, max(nr, nt)
    users, shared = len(serving), streams * int(np.bincount(serving).max())
    identity = lane_zeros((n, n), dtype)
    identity.view(real)[range(n), range(n), : identity.shape[-1]] = 1  # real parts come first
    return Workspace(
        channels=lane_zeros((users, users, nr, nt), dtype),
        weights=lane_zeros((users,), real),
        serving=serving,
        precoders=lane_zeros((users, nt, streams), dtype),
        powers=lane_zeros((users, streams), real),
        receivers=lane_zeros((users, nr, streams), dtype),
        rates=lane_zeros((users,), real),
        whiteners=lane_zeros((users, nr + streams, nr), dtype),
        streams=np.zeros(users, np.intp),
        multipliers=lane_zeros((users,), real),
        settings=lane_zeros((4,), real),
        previous=lane_zeros((users, 2 * nt, streams), dtype),
        noise=lane_zeros((n, n), dtype),
        fresh=lane_zeros((1,), real),
        dynamic_range=DYNAMIC_RANGE[given],
        dependence=DEPENDENCE[given],
        sent=lane_zeros((users, n, streams), dtype),
        heard=lane_zeros((n + shared, max(users * streams, n)), dtype),
        heard_copy=lane_zeros((n + shared, max(users * streams, n)), dtype),
        directions=lane_zeros((nt, max(shared, min(nr, nt))), dtype),
        weight_roots=lane_zeros((users, streams, streams), dtype),
        loading=lane_zeros((nt + shared, nt), dtype),
        identity=identity,
        reverse_whitener=lane_zeros((nt + streams, nt), dtype),
        factor=lane_zeros((n + shared, n), dtype),
        growth=lane_zeros((n,), real),
        gains=lane_zeros((n,), real),
    )
