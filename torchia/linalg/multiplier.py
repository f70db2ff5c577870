"""The least `mu` at which `W = (A + mu I)^-1 wanted` has at most unit power.

`wanted` is the right-hand side of WMMSE's transmit update, and the power is `|W|_F^2`. Both
searches end in Newton's method on `1 / sqrt(power(mu))`, which is concave, so that from below it
never overshoots.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import elementwise
from torchia.linalg.basic import abs2, has_lapack, loaded_factor, solve
from torchia.linalg.modes import hermitian_modes

_STEPS_WITH_SPECTRUM = 12
# Three rounds of eight parts narrow a range of 1e14 to 7%, and three steps take that to 3e-9.
_ROUNDS, _PARTS, _STEPS_IN_BRACKET = 3, 8, 3
Inverse = Callable[[Tensor], Tensor]  # applies `(A + mu I)^-1` to `[B, L, U, n, d]`


class Systems(NamedTuple):
    """Matrices `A = covariance - reductions Y Y^H`: `L` budgets, each shared by `U` of them.

    Attributes:
        covariance: `[B, L, U, n, n]`, or `[B, L, 1, n, n]` if it is the same for all `U`.
        columns: `Y` `[B, L, U, n, d]`, if there is such a term.
        reductions: `[B, L, U, 1, 1]`.
    """

    covariance: Tensor
    columns: Tensor | None = None
    reductions: Tensor | None = None

    def largest_trace(self) -> Tensor:
        traces = self.covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        if self.columns is not None and self.reductions is not None:
            traces = traces - (self.reductions * abs2(self.columns)).sum((-2, -1))
        return traces.amax(-1)

    def inverse(self, mu: Tensor) -> Inverse:
        """For `mu` `[B, L]`, with one factorisation of each `covariance`."""
        factor = loaded_factor(self.covariance, mu.unsqueeze(-1))

        def apply(X: Tensor) -> Tensor:
            if X.shape[2] == factor.shape[2]:
                return solve(factor, X)
            solved = solve(factor, side_by_side(X, 1)).squeeze(2)
            return solved.unflatten(-1, (X.shape[2], X.shape[4])).movedim(3, 2)

        return self.reduced(apply)

    def reduced(self, inverse: Inverse) -> Inverse:
        """From the `inverse` for the `covariance` alone to that for `A`, by Woodbury's identity."""
        Y, reductions = self.columns, self.reductions
        if Y is None or reductions is None:
            return inverse
        solved = inverse(Y)
        factor = loaded_factor(-reductions * (Y.mH @ solved))
        return lambda X: (found := inverse(X)) + reductions * solved @ solve(factor, Y.mH @ found)


def side_by_side(X: Tensor, matrices: int) -> Tensor:
    """Join the columns of `[B, L, U, n, d]` along `U`, if there is one matrix for all of them."""
    return X if X.shape[2] == matrices else X.movedim(2, 3).flatten(-2).unsqueeze(2)


def least_multiplier(systems: Systems, wanted: Tensor, least: Tensor) -> Tensor:
    """`mu >= least` `[B, L]`, for `wanted` `[B, L, U, n, ...]`."""
    covariance, Y, reductions = systems
    if not has_lapack(covariance):  # on a GPU, eigenvectors would take a thousand operations
        A = covariance if Y is None or reductions is None else covariance - reductions * Y @ Y.mH
        identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)

        def inverse_at(mu: Tensor) -> Inverse:
            return elementwise.inverse(A.addcmul(mu[..., None, None, None], identity)).matmul

        return _in_bracket(inverse_at, wanted, systems.largest_trace(), least)
    values, vectors = hermitian_modes(covariance)
    values = values.clamp_min(0)

    def in_eigenbasis(X: Tensor) -> Tensor:
        if X.shape[2] == vectors.shape[2]:
            return vectors.mH @ X
        return torch.einsum("blni,blund->bluid", vectors.squeeze(2).conj(), X)

    if Y is None:
        return _from_spectrum(values.expand(wanted.shape[:-1]), in_eigenbasis(wanted), least)
    rotated = systems._replace(columns=in_eigenbasis(Y))

    def diagonal_at(mu: Tensor) -> Inverse:
        return rotated.reduced((values + mu[..., None, None]).reciprocal().unsqueeze(-1).mul)

    return _in_bracket(diagonal_at, in_eigenbasis(wanted), systems.largest_trace(), least)


def _newton_step(mu: Tensor, power: Tensor, slope: Tensor) -> Tensor:
    """`slope` is `-(d power / d mu) / 2`."""
    return mu + torch.where(power > 1, power * (power.sqrt() - 1) / slope, 0)


def _from_spectrum(values: Tensor, wanted: Tensor, least: Tensor) -> Tensor:
    """In the eigenbasis, `power(mu) = sum_i energy_i / (value_i + mu)^2`."""
    values, energies = values.flatten(2), abs2(wanted).sum(-1).flatten(2)
    mu = torch.maximum((energies.sqrt() - values).amax(-1), least)
    for _ in range(_STEPS_WITH_SPECTRUM):
        inverse = (values + mu.unsqueeze(-1)).reciprocal()
        terms = energies * inverse * inverse
        mu = _newton_step(mu, terms.sum(-1), (terms * inverse).sum(-1))
    return mu


def _in_bracket(
    inverse_at: Callable[[Tensor], Inverse], wanted: Tensor, trace: Tensor, least: Tensor
) -> Tensor:
    """Bracket `mu` on a logarithmic grid. `inverse_at` takes several at once, `[..., B, L]`."""

    def inner(x: Tensor, y: Tensor) -> Tensor:
        return (torch.view_as_real(x) * torch.view_as_real(y)).sum((-4, -3, -2, -1))

    size = abs2(wanted).sum((2, 3, 4)).sqrt()
    mu = torch.maximum(size - trace, least)
    ratio = (size / mu).clamp_min(1)  # from `mu` to a multiplier that surely keeps the budget
    exponents = torch.arange(1, _PARTS, dtype=mu.dtype, device=mu.device)[:, None, None]
    for _ in range(_ROUNDS):
        ratio = ratio ** (1 / _PARTS)
        trials = mu * ratio**exponents
        found = inverse_at(trials)(wanted)
        mu = torch.where(inner(found, found) > 1, trials, mu).amax(0)
    for _ in range(_STEPS_IN_BRACKET):
        inverse = inverse_at(mu)
        found = inverse(wanted)
        mu = _newton_step(mu, inner(found, found), inner(found, inverse(found)))
    return mu
