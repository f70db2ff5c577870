"""The MMSE estimator of links whose users may share pilots."""

import math

import torch
from torch import Tensor

from torchia.channels.fading import Statistics
from torchia.channels.scattering import chunk_size, correlate, correlation_matrices
from torchia.linalg import safe_sqrt
from torchia.problem.arguments import drawn_seed, random_device


def sound_and_estimate(
    H: Tensor,
    statistics: Statistics,
    snr: Tensor,
    assignment: Tensor,
    has_antenna: Tensor,
    rho: float,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor]:
    """The estimate of `H` `[F, *batch, rx, tx, Nr, Nt]`, and its errors' variance per link.

    With the mean taken off, and `C_k` the covariance of a row `h_k`, a transmitter has
    `y = sum_i sqrt(snr_i) h_i + n` from the users `i` of one pilot, whose covariance is
    `Q = sum_i snr_i C_i + I`. The estimate is `rho sqrt(snr_k) y Q^-1 C_k`.

    Args:
        snr: `[*batch, rx]`, the energy of each antenna's pilot over the noise power.
        assignment: `[*batch, rx]`, each user's pilot.
        has_antenna: `[rx, Nr]`, false for padding.
        rho: the correlation between the sounded channels and `H`.
    """
    variances, mean, angles, spread, _ = statistics
    # A generator of its own, lest the seed that drew the channels repeat them as the noise.
    generator = torch.Generator(random_device(generator) or "cpu").manual_seed(
        drawn_seed(generator)
    )
    noise = _white(H, generator)
    sounded = H if mean is None else H - mean
    if abs(rho) < 1:
        sounded = rho * sounded + math.sqrt(1 - rho**2) * _redrawn(H, statistics, generator)

    # A pilot goes by the number of its first user, so that no array grows with the pilots.
    pilot = (assignment.unsqueeze(-1) == assignment.unsqueeze(-2)).byte().argmax(-1)
    pilot, snr = pilot[..., None, None, None], snr[..., None, None, None]
    rows = has_antenna[:, None, :, None]
    received = _per_pilot(snr.sqrt() * rows * sounded, pilot, -4, noise)
    variances = variances[..., None, None]
    strengths = snr * variances * rows
    if angles is None:
        # Adding the noise last keeps it from being lost beside a strong pilot.
        rest = (_per_pilot(strengths, pilot, -4) - strengths) + 1
        filtered = received / (strengths + rest)
        unknown = (rows * rest / (strengths + rest)).sum((-2, -1)) / rows.sum((-2, -1))
    else:
        filtered, unknown = _correlated(received, strengths, pilot, angles, spread)
    estimate = rho * snr.sqrt() * variances * filtered
    errors = variances[..., 0, 0] * (1 - rho**2 + rho**2 * unknown)
    return estimate if mean is None else estimate + mean, errors


def _correlated(
    received: Tensor, strengths: Tensor, pilot: Tensor, angles: Tensor, spread: float
) -> tuple[Tensor, Tensor]:
    """`y Q^-1 R_k`, and the share of each link's variance that the pilots leave unknown.

    That share is `tr(R_k Q^-1 (Q - snr_k C_k)) / Nt`, a form that does not cancel at high SNR.
    """
    *_, users, _, _, nt = received.shape
    if not received.numel():
        return received, torch.zeros_like(angles)
    by_site = received.movedim(0, -3).transpose(-5, -4)  # [*batch, tx, rx, F, Nr, Nt]
    links = (strengths[..., 0, 0], pilot[..., 0, 0].expand_as(angles), angles)
    arrays = (by_site.flatten(0, -5), *(x.mT.reshape(-1, users) for x in links))
    identity = torch.eye(nt, dtype=received.dtype, device=received.device)
    step, filtered, unknown = chunk_size(users, nt, received.device), [], []
    for y, strength, index, directions in zip(*(x.split(step) for x in arrays), strict=True):
        R = correlation_matrices(directions, spread, nt)
        own = strength[..., None, None] * R
        rest = (_per_pilot(own, index[..., None, None], -3) - own) + identity
        filters = torch.cholesky_solve(R, torch.linalg.cholesky(own + rest))
        filtered.append(y.flatten(2, 3) @ filters)
        unknown.append((filters.conj() * rest).real.sum((-2, -1)) / nt)
    return (
        torch.cat(filtered).reshape(by_site.shape).transpose(-5, -4).movedim(-3, 0),
        torch.cat(unknown).reshape(angles.mT.shape).mT,
    )


def _per_pilot(values: Tensor, pilot: Tensor, axis: int, noise: Tensor | None = None) -> Tensor:
    """For each user on the `axis`, the sum of `values` over its pilot's users, plus the `noise`."""
    index, start = pilot.expand_as(values), torch.zeros_like(values) if noise is None else noise
    return start.scatter_add(axis, index, values).gather(axis, index)


def _redrawn(H: Tensor, statistics: Statistics, generator: torch.Generator) -> Tensor:
    """Another draw of the scattered part, correlated over antennas and subcarriers as `H`."""
    variances, _, angles, spread, taps = statistics
    fading = _white(H, generator) if taps is None else taps.draw(H[0].detach(), generator)
    if angles is not None:
        fading = correlate(fading, angles, spread)
    return fading * safe_sqrt(variances)[..., None, None]


def _white(like: Tensor, generator: torch.Generator) -> Tensor:
    source = generator.device
    white = torch.randn(like.shape, dtype=torch.complex64, generator=generator, device=source)
    return white.to(like.device, like.dtype)
