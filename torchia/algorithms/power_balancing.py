"""Max-min power control for fixed beam directions, by Newton's method in the log powers.

Where interference is far above the noise, raising several users' powers together hardly changes
any rate. The ascent then takes tiny steps, and stops short of the optimum. This goes there at once.
"""

import torch
from torch import Tensor

from torchia import fusion
from torchia.linalg import abs2, elementwise, gram, loaded_factor, solve, whiten
from torchia.linalg.indefinite import lu_solve
from torchia.problem.links import ExactLinks
from torchia.problem.normalized import Problem
from torchia.signals import Reception

_NEWTON_STEPS = 20
_FEW_USERS = 12  # their system is solved sooner than LAPACK wakes its threads after a kernel
_LONGEST_STEP = 3.0  # in the logarithm of a user's power


def balanced(
    problem: Problem, beamformers: Tensor, weights: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Scale each user's `beamformers` `[B, K, Nt, d]` until all `rate / weight` are equal.

    Everything is in double precision. Users whose weight is 0 are left as they are.

    Returns:
        Which networks `[B]` gain more than the relative `tolerance`, and the beamformers.
    """
    best, is_open = beamformers, None
    for _ in range(_NEWTON_STEPS):
        level, gain, change = _newton_step(problem, beamformers, weights)
        if is_open is None:
            first = reached = level
            is_open = gain > tolerance
        is_better = is_open & (level > reached)
        best = beamformers.where(is_better[:, None, None, None], best)
        reached, is_open = level.where(is_better, reached), is_open & (gain > tolerance / 100)
        if not is_open.any():
            break
        scaled = beamformers * (change.where(is_open.unsqueeze(-1), 0) / 2).exp()[..., None, None]
        fullest = problem.loads(scaled).amax(-1)
        beamformers = scaled * fullest.rsqrt()[:, None, None, None]
    return reached > first + tolerance, best


def _newton_step(
    problem: Problem, beamformers: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The least `f_k = log(rate_k / weight_k)`, its predicted gain `t`, and the step `x` `[B, K]`.

    The step in the log powers solves `f + J x = min(f) + t`, for the Jacobian `J` of `f` and the
    largest `t` that keeps the linearised budgets.
    """
    rates, slopes = _rates_and_slopes(problem, beamformers)
    counts = weights > 0
    levels = torch.where(counts, (rates / weights).log(), torch.inf)
    level = levels.amin(-1, keepdim=True)
    identity = torch.eye(len(problem.serving), dtype=slopes.dtype, device=slopes.device)
    jacobian = torch.where(counts.unsqueeze(-1), slopes / rates.unsqueeze(-1), identity)
    sides = torch.stack([counts.double(), (levels - level).where(counts, 0)], -1)
    # `x = t solved[0] - solved[1]`. The Jacobian is diagonally dominant, so it needs no pivoting.
    if len(problem.serving) <= _FEW_USERS:
        solved = elementwise.inverse(jacobian) @ sides
    else:
        solved = lu_solve(jacobian, sides)

    budgets = problem.antenna_budgets
    members = problem.topology.per_user(budgets.members, 1)
    spent = budgets.parts * torch.einsum("bkt,bktg->bgk", abs2(beamformers).sum(-1), members)
    loads = spent.sum(-1)
    rising, falling = (spent @ solved / loads.unsqueeze(-1)).unbind(-1)
    gain = torch.where(rising > 0, (falling - loads.log()) / rising, torch.inf).amin(-1, True)
    change = gain * solved[..., 0] - solved[..., 1]
    is_usable = change.isfinite().all(-1)  # not if a user who counts has no rate at all
    change = change.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return level.squeeze(-1), gain.squeeze(-1).where(is_usable, 0), change


def _rates_and_slopes(problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
    """Each rate `[B, K]` in nats, and `[B, K, K]` its derivative by each user's log power.

    With `M_k = I + S_k^H Q_k^-1 S_k` and the MMSE filter `U_k`, that is `tr(U_k^H S_k)` for the
    user itself, and `-|M_k^1/2 U_k^H H_kj W_j|^2` for another user `j`.
    """
    model = problem.link_model
    if problem.links.shape[-2] == 1 and type(model) is ExactLinks:  # real, and 3 to 6 times faster
        by_cell = problem.topology.grouped(beamformers[..., 0], 1)
        arrivals = (problem.links * by_cell.unsqueeze(1)).sum(-1)
        powers = problem.topology.ungrouped(abs2(arrivals), 2)
        signal = powers.diagonal(dim1=1, dim2=2)
        cross = powers - signal.diag_embed()
        interference = 1 + cross.sum(-1)
        own = signal / (interference + signal)
        slopes = own.diag_embed() - cross * (own / interference).unsqueeze(-1)
        return (signal / interference).log1p(), slopes
    with fusion.using("torch"):
        reception = Reception.on(problem, beamformers)
    factor = loaded_factor(reception.interference)
    root = loaded_factor(gram(whiten(factor, reception.signal).mH))  # of `M`
    filters = whiten(root, solve(factor, reception.signal).mH)  # `M^1/2 U^H`
    own = abs2(whiten(root, whiten(factor, reception.signal).mH)).sum((-2, -1))
    leakage = model.leakage(problem.links, problem.topology, filters.mH, beamformers)
    rates = 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    return model.mean(rates), model.mean(own).diag_embed() - leakage
