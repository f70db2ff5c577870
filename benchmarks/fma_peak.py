"""The machine's multiply-add peak, from a loop that does nothing else."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
import torch

from torchia.kernels.simd.arrays import as_lanes, zeros_of
from torchia.kernels.simd.numbers import fma, lane_count


class Registers(NamedTuple):
    values: np.ndarray


@numba.njit(nogil=True)
def spin(memory: Registers, rounds: int) -> None:
    """Twelve independent chains, enough to hide the latency of each multiply-add."""
    v = as_lanes(memory).values
    a, b, c, d, e, f, x, y = v[0], v[1], v[2], v[3], v[4], v[5], v[6].real, v[7]
    for _ in range(rounds):
        a, b, c = fma(a, x, y), fma(b, x, y), fma(c, x, y)
        d, e, f = fma(d, x, y), fma(e, x, y), fma(f, x, y)
    v[0] = a + b + c + d + e + f


def peak_flops(dtype: torch.dtype) -> float:
    """Floating-point operations a second, on all of torch's threads."""
    numpy_dtype = torch.empty(0, dtype=dtype).numpy().dtype
    threads, rounds, best = torch.get_num_threads(), 20_000_000, np.inf
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(8):
            memory = [Registers(zeros_of(numpy_dtype)(complex, 8)) for _ in range(threads)]
            began = time.perf_counter()
            list(pool.map(spin, memory, [rounds] * threads))
            best = min(best, time.perf_counter() - began)
    return threads * rounds * 12 * 2 * lane_count(numpy_dtype) / best
