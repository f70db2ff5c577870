"""The least power for single-antenna users without any budgets, by uplink-downlink duality.

The best beams are the MMSE filters of a dual uplink, `v_k = (D + sum_j q_j h_j^H h_j)^-1 h_k^H`,
where `D` is the price of each antenna's power. For given beams, the uplink powers `q` and the
downlink powers each solve a linear system. Alternating the two is Newton's method on `q`.
"""

import torch
from torch import Tensor

from torchia.algorithms.constrained_ascent import demands_of, effective_min_rates
from torchia.engine import span
from torchia.linalg import abs2, gram, loaded_factor, solve, unit_columns
from torchia.linalg.indefinite import lu_solve
from torchia.linalg.precision import ZERO_GAIN
from torchia.problem.links import loaded
from torchia.problem.normalized import Problem
from torchia.signals import Transmission

_MOST_STEPS = 12
_SETTLED = 1e-6  # the relative change of `q`; the power's error is about its square


def without_budgets(problem: Problem) -> tuple[Transmission, Tensor]:
    """The optimum on flat channels, and a mask `[B]` of the networks for which it was found."""
    targets = effective_min_rates(problem).expm1()
    prices = problem.antenna_budgets.loading(demands_of(problem).costs)
    largest = prices.amax((1, 2), keepdim=True) + ZERO_GAIN
    prices = (prices / largest).where(prices > 0, 1)  # an antenna without a budget has no link
    beams, powers = torch.zeros_like(problem.direct_links.mT), torch.zeros_like(targets)
    is_found = torch.zeros_like(targets[:, 0], dtype=torch.bool)
    rows, part, q = (
        torch.arange(len(targets), device=targets.device),
        problem,
        torch.zeros_like(targets),
    )
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        v, signals, cross = _beams(part, prices[rows], q)
        costs = (part.topology.per_user(prices[rows], 1) * abs2(v).squeeze(-1)).sum(-1)
        gamma, before = targets[rows].unsqueeze(-1), q
        solved = lu_solve(signals.diag_embed() - gamma * cross.mT, gamma * costs.unsqueeze(-1))
        # Until the beams can meet the targets, plain power control raises `q` instead.
        is_positive = ((solved >= 0) & solved.isfinite()).all(-2)
        raised = gamma * (costs.unsqueeze(-1) + cross.mT @ q.unsqueeze(-1)) / signals.unsqueeze(-1)
        q = solved.squeeze(-1).where(is_positive, raised.squeeze(-1))
        done = is_positive.squeeze(-1) & ((q - before).abs() <= _SETTLED * q).all(-1)
        if done.any():
            system = signals[done].diag_embed() - gamma[done] * cross[done]
            beams[rows[done]], is_found[rows[done]] = v[done], True
            powers[rows[done]] = lu_solve(system, gamma[done]).squeeze(-1).clamp_min(0)
            rows, part, q = rows[~done], part.take(~done), q[~done]
    return span.lifted(problem, Transmission.of(beams, powers.unsqueeze(-1))), is_found


def _beams(problem: Problem, prices: Tensor, q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`v` `[B, K, Nt, 1]`, each user's own gain `[B, K]`, and its gains `[B, K, K]` from others."""
    topology, model, H = problem.topology, problem.link_model, problem.links[..., 0, :]
    filters = q.sqrt().to(H.dtype)[..., None, None]
    errors = model.error_costs(filters)
    covariance = gram((H * filters).permute(0, 2, 3, 1).conj())
    factor = loaded_factor(
        loaded(covariance, prices if errors is None else prices + errors.sum(1)), 0.0
    )
    own = topology.grouped(topology.direct(H), 1).mH
    v = unit_columns(topology.ungrouped(solve(factor, own).mT, 1).unsqueeze(-1))
    gains = abs2(model.arrivals(problem.links, topology, v))[..., 0, 0]
    signals = gains.diagonal(dim1=-2, dim2=-1)
    cross = gains * (1 - torch.eye(gains.shape[-1], device=gains.device))
    if (leaked := model.error_powers(topology, v)) is not None:
        cross = cross + leaked
    return v, signals.where(signals > 0, 1), cross
