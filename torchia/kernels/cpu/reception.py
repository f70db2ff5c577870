"""What one network's users receive, with each one's streams rotated to be separate.

The arrays have a last axis of 1, so `thread_view` makes them numbers for `simd.linalg`. Without
that axis the same memory is plain NumPy, for the loops here.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from torchia.kernels.cpu.driver import Job
from torchia.kernels.cpu.rate_model import DYNAMIC_RANGE
from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import adjoint, is_set
from torchia.kernels.simd.numbers import OPTIONS, Array, kernel_function, kernel_routine


class Reception(NamedTuple):
    arrivals: Array  # [Nr, K d]
    covariance: Array  # [Nr, Nr]
    whitener: Array  # [Nr, Nr]
    signal: Array  # [Nr, d]
    rotations: Array  # [K, Nr + d, d]: the whitened signal above the rotation that separates it
    filters: Array  # [K, Nr, d]: the MMSE ones of those streams, times `sqrt(1 + sinr)`
    sinr: Array  # [K, d]
    spent: Array  # [L, Nt]: each antenna's power


def memory(users: int, cells: int, nr: int, nt: int, d: int) -> Reception:
    shapes = (nr, users * d), (nr, nr), (nr, nr), (nr, d), (users, nr + d, d), (users, nr, d)
    real = np.zeros((users, d, 1)), np.zeros((cells, nt, 1))
    return Reception._make([*(np.zeros((*x, 1), complex) for x in shapes), *real])


@register_jitable(**OPTIONS, fastmath={"reassoc", "contract"})
def _product(x: np.ndarray, y: np.ndarray) -> complex:
    real = imaginary = 0.0
    for t in range(len(x)):
        real += x[t].real * y[t].real - x[t].imag * y[t].imag
        imaginary += x[t].real * y[t].imag + x[t].imag * y[t].real
    return complex(real, imaginary)


@kernel_routine
def _add_up_powers(sent: np.ndarray, serving: np.ndarray, spent: np.ndarray) -> None:
    for l, t in np.ndindex(spent.shape):
        spent[l, t] = 0
    for k, s, t in np.ndindex(sent.shape):
        spent[serving[k], t] += sent[k, s, t].real ** 2 + sent[k, s, t].imag ** 2


@kernel_routine
def _error_power(variances: np.ndarray, spent: np.ndarray) -> float:
    """For one user's `variances` `[L, 1, Nt or 1]`."""
    total = 0.0
    for l, t in np.ndindex(spent.shape):
        total += variances[l, 0, min(t, variances.shape[2] - 1)] * spent[l, t]
    return total


@kernel_routine
def receive(job: Job, row: int, sent: np.ndarray, scale: float, views: Any) -> None:
    """For network `row` of the job, and beamformers `scale * sent` `[K, d, Nt]`."""
    links, serving = job.channels[row], job.serving
    (lanes, plain), (users, d, _), nr = views, sent.shape, links.shape[2]
    variances = job.wideband.variances
    if len(variances):
        _add_up_powers(sent, serving, plain.spent)
    for k in range(users):
        if is_set(job.interrupted):
            return
        for j in range(users):
            for i in range(nr):
                link = links[k, serving[j], i]
                for s in range(d):
                    total = _product(link, sent[j, s])
                    plain.arrivals[i, j * d + s] = 0 if j == k else scale * total
                    if j == k:
                        plain.signal[i, s] = scale * total
        linalg.gram(lanes.arrivals, lanes.covariance)
        error = _error_power(variances[row, k], plain.spent) if len(variances) else 0.0
        linalg.cholesky(lanes.covariance, 1 + scale * scale * error, lanes.whitener)
        linalg.solve_lower(lanes.whitener, lanes.signal)
        for s in range(d):
            for i in range(nr + d):
                plain.rotations[k, i, s] = plain.signal[i, s] if i < nr else i - nr == s
        linalg.singular_modes(lanes.signal, lanes.rotations[k], lanes.sinr[k], DYNAMIC_RANGE, 0.0)
        linalg.solve_adjoint(lanes.whitener, adjoint(lanes.rotations[k, :nr]), lanes.filters[k])
        for s in range(d):
            for i in range(nr):
                plain.filters[k, i, s] *= 1 / math.sqrt(1 + plain.sinr[k, s])


@kernel_function
def nats(sinr: np.ndarray) -> float:
    """A user's rate, from the SINRs of its streams."""
    total = 0.0
    for value in sinr:
        total += math.log1p(value)
    return total
