"""The least `mu` at which `W = (covariance + mu I)^-1 wanted` has at most unit power.

`wanted` is the right-hand side of WMMSE's transmit update, and the power is `|W|_F^2`. Both
searches end in Newton's method on `1 / sqrt(power(mu))`, which is concave, so that from below it
never overshoots.
"""

import torch
from torch import Tensor

from torchia.linalg import elementwise
from torchia.linalg.basic import abs2, has_lapack
from torchia.linalg.modes import hermitian_modes

_STEPS_WITH_SPECTRUM = 12
# Three rounds of eight parts narrow a range of 1e14 to 7%, and three steps take that to 3e-9.
_ROUNDS, _PARTS, _STEPS_IN_BRACKET = 3, 8, 3


def least_multiplier(covariance: Tensor, wanted: Tensor, least: Tensor) -> Tensor:
    """`mu >= least` `[B, L]` for systems `[B, L, U, n, ...]`: `L` budgets, each shared by `U`."""
    search = _from_spectrum if has_lapack(covariance) else _from_inverses
    return search(covariance, wanted, least)


def _newton_step(mu: Tensor, power: Tensor, slope: Tensor) -> Tensor:
    """`slope` is `-(d power / d mu) / 2`."""
    return mu + torch.where(power > 1, power * (power.sqrt() - 1) / slope, 0)


def _from_spectrum(covariance: Tensor, wanted: Tensor, least: Tensor) -> Tensor:
    """In the eigenbasis, `power(mu) = sum_i energy_i / (value_i + mu)^2`."""
    values, vectors = hermitian_modes(covariance)
    values, energies = values.clamp_min(0).flatten(2), abs2(vectors.mH @ wanted).sum(-1).flatten(2)
    mu = torch.maximum((energies.sqrt() - values).amax(-1), least)
    for _ in range(_STEPS_WITH_SPECTRUM):
        inverse = (values + mu.unsqueeze(-1)).reciprocal()
        terms = energies * inverse * inverse
        mu = _newton_step(mu, terms.sum(-1), (terms * inverse).sum(-1))
    return mu


def _from_inverses(covariance: Tensor, wanted: Tensor, least: Tensor) -> Tensor:
    """Bracket `mu` on a logarithmic grid. On a GPU, eigenvectors take a thousand operations."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)

    def inverse(mu: Tensor) -> Tensor:
        return elementwise.inverse(covariance.addcmul(mu[..., None, None, None], identity))

    def inner(x: Tensor, y: Tensor) -> Tensor:
        return (torch.view_as_real(x) * torch.view_as_real(y)).sum((-4, -3, -2, -1))

    size = abs2(wanted).sum((2, 3, 4)).sqrt()
    trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1).amax(-1)
    mu = torch.maximum(size - trace, least)
    ratio = (size / mu).clamp_min(1)  # from `mu` to a multiplier that surely keeps the budget
    exponents = torch.arange(1, _PARTS, dtype=mu.dtype, device=mu.device)[:, None, None]
    for _ in range(_ROUNDS):
        ratio = ratio ** (1 / _PARTS)
        trials = mu * ratio**exponents
        found = inverse(trials) @ wanted
        mu = torch.where(inner(found, found) > 1, trials, mu).amax(0)
    for _ in range(_STEPS_IN_BRACKET):
        inverted = inverse(mu)
        found = inverted @ wanted
        mu = _newton_step(mu, inner(found, found), inner(found, inverted @ found))
    return mu
