"""The multipliers at which a `RateModel` is best within the budgets, by Newton's method.

They minimise `Response.value - sum_i barrier_i log y_i`, which is convex. What is maximised shows
only in the users' multipliers `a`:

| Of the weighted rates | `a` |
|---|---|
| The sum | Stays at the weights |
| The sum of logarithms | Has the weights as its barriers |
| The least | Has `-sum(w) log(w . a)` added to that function |
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.linalg import loaded_factor, solve
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.problem.utilities import MAX_MIN, NEWTON_STEPS, PROPORTIONAL, STAGES
from torchia.surrogate.rate_model import RateModel, Response
from torchia.system import pytorch

_CENTRING_STEPS, _CENTRED = 12, 1e-7  # the most, and the relative change at which they end


class Goal(NamedTuple):
    """What is maximised.

    Attributes:
        utility: `MAX_MIN`, `PROPORTIONAL`, or else the sum.
        weights: `[B, K]`; a user with 0 is left out.
        scale: `[B, 1]`, about the sum of the multipliers that move, times what they multiply.
    """

    utility: int
    weights: Tensor
    scale: Tensor


class _Point(NamedTuple):
    response: Response
    value: Tensor
    error: Tensor
    moves: Tensor
    barriers: Tensor
    shares: Tensor
    slacks: Tensor


def _point(model: RateModel, goal: Goal, y: Tensor, accuracy: Tensor | float) -> _Point:
    response, (utility, weights, scale) = Response(model, y), goal
    users, budgets = weights.shape[-1], (0, model.budgets.number)
    moves = pad((weights > 0) & (utility in (MAX_MIN, PROPORTIONAL)), budgets, value=True)
    is_user = torch.arange(y.shape[-1], device=y.device) < users
    weights, barriers = pad(weights, budgets), 0.3 * accuracy * scale / y.shape[-1] * moves
    barriers = torch.where(is_user, weights, barriers) if utility == PROPORTIONAL else barriers
    value = response.value - barriers.xlogy(y).sum(-1, True)
    shares = torch.zeros_like(y)
    if utility == MAX_MIN:
        total = (weights * y).sum(-1, True).clamp_min(1e-300)
        shares, value = weights * y / total, value - scale * total.log()
    slacks = (response.terms - scale * shares) * moves
    excess = -slacks / torch.where(is_user, scale * shares + barriers + 1e-300, y)
    gap = (slacks - barriers).abs().sum(-1, True) / scale
    error = torch.maximum(excess.amax(-1, True), gap)
    return _Point(response, value, error, moves, barriers, shares, slacks)


def _newton_step(point: _Point, scale: Tensor, gradient: Tensor) -> Tensor:
    """The relative change of `y`. A slack in place of its barrier makes it a primal-dual step."""
    moves, shares = point.moves, point.shares
    hessian = point.response.curvature() + (scale * shares).unsqueeze(-1) * shares.unsqueeze(-2)
    diagonal = torch.where(moves, torch.maximum(point.slacks, point.barriers), 1)
    hessian = hessian * (moves.unsqueeze(-1) & moves.unsqueeze(-2)) + diagonal.diag_embed()
    sizes = hessian.diagonal(dim1=-2, dim2=-1).rsqrt().unsqueeze(-1)
    factor = loaded_factor(sizes * hessian * sizes.mT, 1e-13)
    return -(sizes * solve(factor, sizes * gradient.unsqueeze(-1))).squeeze(-1).nan_to_num(0, 0, 0)


def refined(
    model: RateModel, goal: Goal, y: Tensor, accuracy: Tensor | float, steps: int = NEWTON_STEPS
) -> tuple[Tensor, Tensor]:
    """Better multipliers than `y` `[B, K + G]`, and their beamformers.

    No constraint is then broken by more than `accuracy`, and no more than that share is lost.
    """
    model, value = model.steadied(y), torch.full_like(goal.scale, math.inf)
    change, length, is_done = torch.zeros_like(y), torch.ones_like(value), value < 0
    beamformers = model.targets.new_zeros(())
    for _ in range(steps):
        trial = y * (1 + length * change).clamp(0.1, 100)
        point = _point(model, goal, trial, accuracy)
        rounding = 1e-12 * point.response.terms.abs().sum(-1, True)
        is_solved = point.error < accuracy
        is_better = ((point.value <= value + rounding) | is_solved) & ~is_done
        y, value = torch.where(is_better, trial, y), torch.where(is_better, point.value, value)
        found = point.response.beamformers
        beamformers = torch.where(is_better[..., None, None], found, beamformers)
        length = torch.where(is_better, 1, 0.3 * length)
        is_done = is_done | is_solved | (length < 1e-3)
        if not pytorch.has_values(y) or is_done.all():
            break
        newton = _newton_step(point, goal.scale, point.slacks - point.barriers)
        newton = newton / (-newton.amin(-1, True) / 2).clamp_min(1)
        change = torch.where(is_better, newton, change)
    return y, beamformers


def exact(model: RateModel, goal: Goal, y: Tensor) -> tuple[Tensor, Tensor]:
    """From a rough guess, with barriers that fall in stages."""
    for accuracy in STAGES:
        y, beamformers = refined(model, goal, y, accuracy)
    return y, beamformers


def _centred(model: RateModel, goal: Goal, y: Tensor) -> tuple[Tensor, _Point]:
    """The point of the central path near `y`, where every slack equals its barrier.

    `exact` only makes the multipliers of slack budgets small. But their ratios choose among the
    equally good beamformers, and those have a derivative only if that choice is pinned down.
    """
    model = model.steadied(y)
    point = _point(model, goal, y, STAGES[-1])
    for _ in range(_CENTRING_STEPS):
        change = _newton_step(point, goal.scale, point.slacks - point.barriers)
        is_off = (change.abs().amax(-1, True) > _CENTRED) & (point.error < STAGES[-2])
        if pytorch.has_values(y) and not is_off.any():
            break
        y = y * (1 + change * is_off).clamp(0.1, 10)
        point = _point(model, goal, y, STAGES[-1])
    return y, point


def require_free_search(*tensors: Tensor | None) -> None:
    if pytorch.is_recording() or pytorch.is_mapped(*tensors):
        pytorch.refuse(
            "cannot be traced, exported or run under vmap while the data decide how long it "
            "searches for multipliers; give H a batch axis instead"
        )


def differentiable(model: RateModel, goal: Goal, y: Tensor) -> Tensor:
    """The beamformers of `exact`, with their first derivatives by the model."""
    require_free_search(model.echoes, model.targets)
    fixed, fixed_goal, y = pytorch.detached((model, goal, y))
    y, point = _centred(fixed, fixed_goal, exact(fixed, fixed_goal, y)[0])
    if not pytorch.is_differentiated(model.echoes, model.targets, model.holds):
        return point.response.beamformers
    model = model.steadied(y)
    errors = Response(model, y).terms - point.barriers * goal.scale / fixed_goal.scale
    change = _newton_step(point, fixed_goal.scale, (errors - errors.detach()) * point.moves)
    guard = FirstOrderOnly("its multipliers have none with a serving mask or per_antenna")
    return guard(Response(model, y * (1 + change)).beamformers)[0]
