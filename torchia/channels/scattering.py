"""Spatial correlation by Gaussian local scattering, at a half-wavelength uniform linear array."""

import math

import torch
from torch import Tensor

from torchia.system.memory import require_memory

_CHUNK_ENTRIES = 2**21  # the correlation matrices of a whole batch can dwarf its channels
_LOADING = 1e-12  # times the antennas: above rounding errors, so that a Cholesky factor exists


def correlation_matrices(angles: Tensor, spread: float, antennas: int) -> Tensor:
    """`R[m, n] = E exp(j pi (m - n) sin(angle + delta))`, as `[*angles.shape, Nt, Nt]`.

    `angles` are in radians, and `delta` is Gaussian with a deviation of `spread` degrees. By the
    Jacobi-Anger expansion, `R[m, n] = sum_i J_i(pi (m - n)) exp(j i angle - (i spread)^2 / 2)`.
    """
    size, device = _series_length(antennas), angles.device
    lags = torch.arange(antennas, device=device)
    grid = torch.arange(size, dtype=torch.float64, device=device)
    sines = (2 * math.pi / size * grid).sin()
    bessel = torch.fft.fft((1j * math.pi * (sines * lags.unsqueeze(-1))).exp(), norm="forward")
    orders = torch.where(grid < size / 2, grid, grid - size)
    damping = (-(orders * math.radians(spread)).square() / 2).exp()
    column = (1j * orders * angles.unsqueeze(-1)).exp() @ (bessel * damping).mT
    loading = _LOADING * antennas
    column = (column + loading * (lags == 0)) / (1 + loading)
    by_lag = torch.cat([column[..., 1:].flip(-1).conj(), column], -1)
    return by_lag[..., lags.unsqueeze(-1) - lags + antennas - 1]


def correlate(white: Tensor, angles: Tensor, spread: float) -> Tensor:
    """Give each row `h` of `white` `[..., *angles.shape, Nr, Nt]` the covariance `E h^H h = R`."""
    if not white.numel():
        return white
    nr, nt = white.shape[-2:]
    links, step = white.reshape(-1, angles.numel(), nr, nt), chunk_size(1, nt, white.device)
    parts = []
    for rows, directions in zip(links.split(step, 1), angles.flatten().split(step), strict=True):
        factors = torch.linalg.cholesky(correlation_matrices(directions, spread, nt))
        parts.append(torch.einsum("flri,lij->flrj", rows, factors.mH.to(white.dtype)))
    return torch.cat(parts, 1).reshape(white.shape)


def chunk_size(links: int, antennas: int, device: torch.device) -> int:
    """How many groups of so many `links` to form correlation matrices for at a time."""
    size = _series_length(antennas)
    entries = links * (antennas**2 + size)
    what = f"the spatial correlation of {antennas} antennas"
    require_memory(what, 16 * max(entries, antennas * size), device)
    return max(_CHUNK_ENTRIES // entries, 1)


def _series_length(antennas: int) -> int:
    """`J_i(x)` is below 1e-16 beyond `|i| = x + 12 x^(1/3)`."""
    largest = math.pi * antennas
    return 2 * math.ceil(largest + 12 * largest ** (1 / 3))
