"""The transmit filters that minimise a mean squared error within the budget."""

import torch
from torch import Tensor

from torchia.linalg import abs2, gram, hermitian_modes, loaded_factor, solve
from torchia.linalg.derivatives import Root, Tensors
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology
from torchia.signals import Reception, reverse_links

_NEWTON_STEPS = 12


def budgeted_beamformers(
    problem: Problem, filters: Tensor, targets: Tensor, damping: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Minimise `sum_l |R_l^H H_lk W_k - [l = k] C_k|^2` with at most unit power per transmitter.

    That is `W_k = (sum_l H_lk^H R_l R_l^H H_lk + mu I)^-1 H_kk^H R_k C_k`, with the least `mu`
    that keeps the budget.

    Args:
        filters: `R` `[B, K, Nr, d]`, complex128.
        targets: `C` `[B, K, d, d]`, complex128.
        damping: `rho` `[B, K]` and the current beamformers. A user's own term holds its beamformers
            near where they are; `rho` scales that hold, and leaves the fixed points as they were.

    Returns:
        `W` `[B, K, Nt, d]`, in the precision of the problem.
    """
    dtype, topology = problem.channels.dtype, problem.topology
    echo = Reception.of(reverse_links(problem.channels).to(torch.complex128), filters)
    covariance = echo.total
    if damping is not None:
        rho, current = damping[0][..., None, None], damping[1].to(torch.complex128)
        covariance = echo.interference + rho * gram(echo.signal)
        targets = targets - (1 - rho) * (echo.signal.mH @ current)
    wanted = echo.signal @ targets
    # The covariance can be singular, so `mu` stays just above what rounding would lose.
    trace = covariance.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
    least = trace / DYNAMIC_RANGE[dtype] + 1e-200
    mu = _multiplier(covariance.detach(), wanted.detach(), least, topology)
    binding = mu > least
    (moving,) = _Multiplier(topology)(mu, covariance, wanted)
    factor = loaded_factor(covariance, torch.where(binding, moving, mu))
    beamformers = solve(factor, wanted)

    # Small eigenvalues are less exact than the factor, so the last Newton step is taken with that.
    factor, found = factor.detach(), beamformers.detach()
    damped, slope = _sensitivity(factor, found, topology)
    change = (_power(found, topology) - 1) * binding / slope
    return within_budget(beamformers - change[..., None, None] * damped, topology).to(dtype)


def _sensitivity(factor: Tensor, beamformers: Tensor, topology: Topology) -> tuple[Tensor, Tensor]:
    """How fast the beamformers and their power fall as `mu` rises; the latter is never zero."""
    damped = solve(factor, beamformers)
    slope = 2 * topology.per_transmitter((beamformers.conj() * damped).real.sum((-2, -1)))
    return damped, torch.where(slope > 0, slope, 1)


class _Multiplier(Root):
    """The `mu` at which `W = (covariance + mu I)^-1 wanted` keeps the power that it has."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology

    def partials(self, root: Tensor, *parameters: Tensor) -> Tensors:
        covariance, wanted = parameters
        factor = loaded_factor(covariance, root)
        beamformers = solve(factor, wanted)
        damped, slope = _sensitivity(factor, beamformers, self.topology)
        scaled = damped / slope[..., None, None]
        product = scaled @ beamformers.mH
        return -(product + product.mH), 2 * scaled

    def pooled(self, changes: Tensor) -> Tensor:
        return self.topology.per_transmitter(changes)


def within_budget(beamformers: Tensor, topology: Topology) -> Tensor:
    """Scale down the beamformers of each transmitter that exceeds unit power."""
    return beamformers * _power(beamformers, topology).clamp_min(1).rsqrt()[..., None, None]


def _power(beamformers: Tensor, topology: Topology) -> Tensor:
    return topology.per_transmitter(abs2(beamformers).sum((-2, -1)))


def _multiplier(covariance: Tensor, wanted: Tensor, least: Tensor, topology: Topology) -> Tensor:
    """Newton's method on `1 / sqrt(power(mu))`, which is concave, so from below it is safe."""
    values, vectors = hermitian_modes(covariance)
    values, loads = values.clamp_min(0), abs2(vectors.mH @ wanted).sum(-1)
    lower_bound = topology.per_transmitter((loads.sqrt() - values).amax(-1), largest=True)
    mu = torch.maximum(lower_bound, least)
    for _ in range(_NEWTON_STEPS):
        inverse = (values + mu.unsqueeze(-1)).reciprocal()
        terms = loads * inverse * inverse
        power = topology.per_transmitter(terms.sum(-1))
        slope = topology.per_transmitter((terms * inverse).sum(-1))
        mu = mu + torch.where(power > 1, power * (power.sqrt() - 1) / slope, 0)
    return mu
