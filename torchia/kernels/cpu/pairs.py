"""Single-antenna pairs, which need only real gains and one pass over them per iteration.

With `q_k` the interference plus noise, `s_k` the signal and `v` the amplitudes, WMMSE is
`v_l = min(w_l G_ll v_l / (q_l sum_k c_k G_kl), 1)`, where `c_k = w_k s_k / (q_k (q_k + s_k))`.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba.extending import register_jitable

from torchia.kernels.cpu.driver import Job
from torchia.kernels.lanes.numbers import OPTIONS, kernel_function
from torchia.kernels.step import HOLD
from torchia.linalg.precision import DYNAMIC_RANGE

_PADDING = 32  # LLVM's vectorised loops take up to so many numbers a turn


class Memory(NamedTuple):
    cross: np.ndarray  # [K, K], padded: `|H_kl|^2`, with zeros on the diagonal
    powers: np.ndarray  # [K], padded
    costs: np.ndarray  # [K], padded: `sum_k c_k cross[k, l]`
    direct: np.ndarray  # [K], like the rest
    amplitudes: np.ndarray
    previous: np.ndarray  # WMMSE's last update, before momentum
    unwanted: np.ndarray
    negligible: float


def memory(job: Job, given: torch.dtype) -> Memory:
    users, real = len(job.serving), job.rates.dtype
    padded = -(-users // _PADDING) * _PADDING
    rows = (np.zeros(padded, real), np.zeros(padded, real), *np.zeros((4, users)))
    return Memory._make((np.zeros((users, padded), real), *rows, 1 / DYNAMIC_RANGE[given]))


@kernel_function
def view(work: Memory) -> Memory:
    return work


@kernel_function
def load(job: Job, row: int, work: Memory) -> None:
    for k in range(len(work.direct)):
        for l in range(len(work.direct)):
            link = job.channels[row, k, job.serving[l], 0, 0]
            work.cross[k, l] = link.real * link.real + link.imag * link.imag
        work.direct[k], work.cross[k, k] = work.cross[k, k], 0
        work.powers[k] = work.direct[k] > 0 if job.from_svd else job.powers[row, k, 0]
        work.amplitudes[k], work.previous[k] = math.sqrt(work.powers[k]), 0


@register_jitable(**OPTIONS, fastmath={"reassoc", "contract"})
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@register_jitable(**OPTIONS, fastmath={"contract"})
def _add_scaled(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    narrow = y.dtype.type(factor)
    for i in range(len(y)):
        y[i] += narrow * x[i]


@kernel_function
def receive(job: Job, row: int, work: Memory, noise: float, is_scored: bool) -> float:
    """Also adds up the next step's costs, while each row of gains is in the cache."""
    sum_rate = 0.0
    for l in range(len(work.costs)):
        work.costs[l] = 0
    for k in range(len(work.direct)):
        signal, rate = work.direct[k] * work.powers[k], 0.0
        if signal > 0:
            unwanted = work.unwanted[k] = noise * noise + _dot(work.cross[k], work.powers)
            cost = job.weights[row, k] * signal / (unwanted * (unwanted + signal))
            _add_scaled(work.costs, cost, work.cross[k])
            rate = math.log1p(signal / unwanted) / math.log(2) if is_scored else 0.0
        job.rates[row, k] = rate
        sum_rate += job.weights[row, k] * job.rates[row, k]
    return sum_rate


@kernel_function
def step(job: Job, row: int, work: Memory, update: int, momentum: float, iteration: int) -> None:
    for k in range(len(work.direct)):
        amplitude, gain = work.amplitudes[k], work.direct[k]
        if update == HOLD:
            amplitude = 1.0 if amplitude * gain else 0.0
        elif amplitude * gain * job.weights[row, k]:
            wanted = job.weights[row, k] * gain / work.unwanted[k]
            signal = gain * work.powers[k]
            cost = work.costs[k] + wanted * signal / (work.unwanted[k] + signal)
            plain = min(max(wanted * amplitude / cost, -1.0), 1.0)
            amplitude = min(max(plain + momentum * (plain - work.previous[k]), -1.0), 1.0)
            work.previous[k] = plain
        else:
            amplitude = 0.0
        work.amplitudes[k] = amplitude if amplitude * amplitude > work.negligible else 0.0
        work.powers[k] = work.amplitudes[k] * work.amplitudes[k]


@kernel_function
def unload(job: Job, row: int, work: Memory) -> None:
    for k in range(len(work.direct)):
        link, is_on = job.channels[row, k, job.serving[k], 0, 0], work.powers[k] > 0
        job.precoders[row, k, 0, 0], job.powers[row, k, 0] = is_on, work.powers[k]
        scale = 1 / math.sqrt(work.direct[k]) if is_on and work.direct[k] > 0 else 0.0
        job.receivers[row, k, 0, 0] = link * scale
