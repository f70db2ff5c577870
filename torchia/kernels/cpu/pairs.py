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
from torchia.kernels.simd.numbers import OPTIONS, kernel_function
from torchia.kernels.step import FusedStep
from torchia.linalg.precision import DYNAMIC_RANGE

_PADDING = 32  # LLVM's vectorised loops take up to so many numbers a turn


class Memory(NamedTuple):
    cross: np.ndarray  # [K + 1, K], padded: `|H_kl|^2`; zero on the diagonal and in the last row
    powers: np.ndarray  # [K], padded
    costs: np.ndarray  # [K], padded: `sum_k c_k cross[k, l]`
    prices: np.ndarray  # [K + 1]: `c`, and a zero
    live: np.ndarray  # [K + 4]: the users that have a signal, filled up with `K`
    direct: np.ndarray  # [K], like the rest
    amplitudes: np.ndarray
    previous: np.ndarray  # WMMSE's last update, before momentum
    interference: np.ndarray  # `q`
    negligible: float  # a power
    keeps_full_power: bool  # as Algorithm 1 and Max-SINR do, with one antenna a node


def memory(job: Job, given: torch.dtype, fused_step: FusedStep) -> Memory:
    users, real = len(job.serving), job.rates.dtype
    padded = -(-users // _PADDING) * _PADDING
    gains = [np.zeros(shape, real) for shape in ((users + 1, padded), padded, padded, users + 1)]
    rest = np.zeros(users + 4, np.uintp), *np.zeros((4, users)), 1 / DYNAMIC_RANGE[given]
    return Memory._make((*gains, *rest, fused_step.name not in ("wmmse", "momentum")))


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
def _interference_at(work: Memory, users: np.ndarray) -> tuple[float, float, float, float]:
    """At four `users`, which share their loads of the powers."""
    a = b = c = d = work.powers.dtype.type(0)
    A = work.cross[users[0]]
    B = work.cross[users[1]]
    C = work.cross[users[2]]
    D = work.cross[users[3]]
    for l in range(len(work.powers)):
        power = work.powers[l]
        a, b, c, d = a + A[l] * power, b + B[l] * power, c + C[l] * power, d + D[l] * power
    return a, b, c, d


@register_jitable(**OPTIONS, fastmath={"contract"})
def _add_costs(work: Memory, users: np.ndarray) -> None:
    a = work.prices[users[0]]
    b = work.prices[users[1]]
    c = work.prices[users[2]]
    d = work.prices[users[3]]
    A = work.cross[users[0]]
    B = work.cross[users[1]]
    C = work.cross[users[2]]
    D = work.cross[users[3]]
    for l in range(len(work.costs)):
        work.costs[l] += a * A[l] + b * B[l] + c * C[l] + d * D[l]


@kernel_function
def receive(job: Job, row: int, work: Memory, noise: float, is_scored: bool) -> float:
    """Also adds up the next step's costs, while each row of gains is in the cache."""
    users, count = len(job.serving), 0
    for k in range(users):
        work.live[count] = k
        count += work.direct[k] * work.powers[k] > 0
    for i in range(count, count + 3):
        work.live[i] = users
    for l in range(len(work.costs)):
        work.costs[l] = 0
    for first in range(0, count, 4):
        group = work.live[first:]
        sums = _interference_at(work, group)
        for i in range(min(count - first, 4)):
            k, interference = group[i], noise * noise + sums[i]
            signal, work.interference[k] = work.direct[k] * work.powers[k], interference
            work.prices[k] = job.weights[row, k] * signal / (interference * (interference + signal))
        _add_costs(work, group)
    sum_rate = 0.0
    for k in range(users if is_scored else 0):
        signal = work.direct[k] * work.powers[k]
        job.rates[row, k] = (
            math.log1p(signal / work.interference[k]) / math.log(2) if signal else 0.0
        )
        sum_rate += job.weights[row, k] * job.rates[row, k]
    return sum_rate


@kernel_function
def step(
    job: Job, row: int, work: Memory, has_momentum: bool, momentum: float, iteration: int
) -> bool:
    for k in range(len(work.direct)):
        amplitude, gain = work.amplitudes[k], work.direct[k]
        if work.keeps_full_power:
            amplitude = 1.0 if amplitude * gain else 0.0
        elif amplitude * gain * job.weights[row, k]:
            wanted = job.weights[row, k] * gain * amplitude
            cost = work.interference[k] * (work.costs[k] + work.prices[k] * gain)
            update = min(max(wanted / cost, -1.0), 1.0)
            amplitude = min(max(update + momentum * (update - work.previous[k]), -1.0), 1.0)
            work.previous[k] = update
        else:
            amplitude = 0.0
        amplitude = amplitude if amplitude * amplitude > work.negligible else 0.0
        work.amplitudes[k], work.powers[k] = amplitude, amplitude * amplitude
    return True


@kernel_function
def unload(job: Job, row: int, work: Memory) -> None:
    for k in range(len(work.direct)):
        link, is_on = job.channels[row, k, job.serving[k], 0, 0], work.powers[k] > 0
        job.precoders[row, k, 0, 0], job.powers[row, k, 0] = is_on, work.powers[k]
        scale = 1 / math.sqrt(work.direct[k]) if is_on and work.direct[k] > 0 else 0.0
        job.receivers[row, k, 0, 0] = link * scale
