"""Maximise an objective of a `RateModel`'s rates within the budgets, by solving the dual problem.

There is a Lagrange multiplier `a_k` for each user's rate and `mu_g` for each budget, together `y`
`[B, K + G]`. Newton's method minimises the convex function

    LagrangianMaximum(y).value + objective.conjugate(a).value - sum_i barrier_i log y_i,

whose log barriers keep the multipliers of inequalities positive. For the weighted sum rate, `a`
stays at the weights.

With `Demands`, each multiplier has a floor: a user's weight, or a budget's price. `y` is then the
part above it, which belongs to the inequality, and `-sum_k y_k m_k` replaces the conjugate.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.linalg import loaded_factor, solve
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.problem.objectives import Objective
from torchia.surrogate import limits
from torchia.surrogate.models import Maximum, Model
from torchia.system import pytorch

_CENTRING_STEPS = 12
_CENTRED = 1e-7  # the relative change of the multipliers at which centring ends


class Goal(NamedTuple):
    """What is maximised.

    Attributes:
        weights: `[B, K]`; a user with 0 is left out.
        scale: `[B, 1]`, about the size of the dual function's terms. Accuracies are relative to it.
        floors, min_rates: `[B, K + G]`, for `Demands`. The rates are in nats, and 0 for a budget.
    """

    objective: Objective
    weights: Tensor
    scale: Tensor
    floors: Tensor | None = None
    min_rates: Tensor | None = None

    def whole(self, y: Tensor) -> Tensor:
        """The multipliers with their floors."""
        return y if self.floors is None else y + self.floors


class _Point(NamedTuple):
    """The dual function at some multipliers.

    Attributes:
        value, error: `[B, 1]`. The error bounds the broken constraints and the duality gap.
        is_free: `[B, K + G]`, which multipliers may move.
        slacks: `[B, K + G]`, each multiplier times the slack of its constraint. At the minimum they
            equal the `barriers`.
        curvature: what the objective adds to that of the `maximum`.
        size: `[B, 1]`, of the terms that `value` is a sum of.
        ratios: `y` over the whole multipliers, if they have floors.
    """

    maximum: Maximum
    value: Tensor
    error: Tensor
    is_free: Tensor
    barriers: Tensor
    slacks: Tensor
    curvature: Tensor | float
    size: Tensor
    ratios: Tensor | None = None


def _point(model: Model, goal: Goal, y: Tensor, accuracy: Tensor | float) -> _Point:
    if goal.floors is not None:
        return _point_above_floors(model, goal, y, accuracy)
    maximum, (objective, weights, scale, _, _) = model.maximum(y), goal
    users, budgets, is_counted = weights.shape[-1], (0, model.budgets.number), weights > 0
    is_free = pad(is_counted & (not objective.has_fixed_multipliers), budgets, value=True)
    is_inequality = pad(is_counted & objective.has_rate_constraints, budgets, value=True)
    barriers = limits.BARRIER_SHARE * accuracy * scale / y.shape[-1] * is_inequality
    value, demands = maximum.value - barriers.xlogy(y).sum(-1, True), torch.zeros_like(y)
    curvature: Tensor | float = 0.0
    if not objective.has_fixed_multipliers:
        has_users = is_counted.any(-1, keepdim=True)
        users_part = objective.conjugate(
            y[:, :users].where(is_counted, 1), weights.where(has_users, 1)
        )
        value = value + users_part.value * has_users
        demands = pad(users_part.demands, budgets) * is_free
        curvature = pad(users_part.curvature, 2 * budgets)
    slacks = maximum.terms * is_free - demands
    # Without a constraint on it, a rate need only be positive.
    violations = -torch.where(is_inequality, slacks, maximum.terms * is_free)
    is_user = torch.arange(y.shape[-1], device=y.device) < users
    violations = violations / torch.where(is_user, demands + barriers + limits.TINY, y)
    gap = (slacks - barriers).abs().sum(-1, True) / scale
    error = torch.maximum(violations.amax(-1, True), gap)
    size = maximum.terms.abs().sum(-1, True)
    return _Point(maximum, value, error, is_free, barriers, slacks, curvature, size)


def _point_above_floors(model: Model, goal: Goal, y: Tensor, accuracy: Tensor | float) -> _Point:
    """Here the constraints must hold at any accuracy, since a step that breaks one is useless."""
    _, weights, scale, floors, min_rates = goal
    assert floors is not None
    assert min_rates is not None
    maximum, ratios = model.maximum(y + floors), y / (y + floors + limits.TINY)
    is_budget = torch.arange(y.shape[-1], device=y.device) >= weights.shape[-1]
    is_free, constants = is_budget | (min_rates > 0), floors * is_budget
    barriers = limits.BARRIER_SHARE * accuracy * scale / y.shape[-1] * is_free
    slacks = maximum.terms * ratios - y * min_rates
    value = maximum.value - (constants + y * min_rates + barriers.xlogy(y)).sum(-1, True)
    violations = -slacks / (y * min_rates.where(~is_budget, 1) + limits.TINY)
    gap = (slacks - barriers).abs().sum(-1, True) / scale
    error = torch.maximum(violations.amax(-1, True) * accuracy / limits.MOST_VIOLATION, gap)
    size = ((maximum.terms - constants).abs() + limits.FLOOR_ROUNDING * constants).sum(-1, True)
    return _Point(maximum, value, error, is_free, barriers, slacks, 0.0, size, ratios)


def _newton_step(point: _Point, gradient: Tensor) -> Tensor:
    """The relative change of `y`. A slack in place of its barrier makes it a primal-dual step."""
    is_free, hessian = point.is_free, point.maximum.curvature() + point.curvature
    if point.ratios is not None:
        hessian = hessian * point.ratios.unsqueeze(-1) * point.ratios.unsqueeze(-2)
    diagonal = torch.where(is_free, torch.maximum(point.slacks, point.barriers), 1)
    hessian = hessian * (is_free.unsqueeze(-1) & is_free.unsqueeze(-2)) + diagonal.diag_embed()
    sizes = hessian.diagonal(dim1=-2, dim2=-1).rsqrt().unsqueeze(-1)
    factor = loaded_factor(sizes * hessian * sizes.mT, limits.HESSIAN_LOADING)
    return -(sizes * solve(factor, sizes * gradient.unsqueeze(-1))).squeeze(-1).nan_to_num(0, 0, 0)


def refined(
    model: Model,
    goal: Goal,
    y: Tensor,
    accuracy: Tensor | float,
    steps: int = limits.MAX_NEWTON_STEPS,
) -> tuple[Tensor, Tensor]:
    """Return better multipliers than `y`, and their beamformers.

    No constraint is then broken by more than `accuracy`, and no more than that share is lost.
    """
    model, value = model.regularized(goal.whole(y)), torch.full_like(goal.scale, math.inf)
    change, length, is_done = torch.zeros_like(y), torch.ones_like(value), value < 0
    beamformers = y.new_zeros(())
    for _ in range(steps):
        trial = y * (1 + length * change).clamp(limits.LEAST_FACTOR, limits.MOST_FACTOR)
        point = _point(model, goal, trial, accuracy)
        rounding = limits.ROUNDING * point.size
        is_solved = point.error < accuracy
        is_better = ((point.value <= value + rounding) | is_solved) & ~is_done
        y, value = torch.where(is_better, trial, y), torch.where(is_better, point.value, value)
        found = point.maximum.beamformers
        beamformers = torch.where(is_better[..., None, None], found, beamformers)
        length = torch.where(is_better, 1, limits.BACKTRACKING * length)
        is_done = is_done | is_solved | (length < limits.SHORTEST_STEP)
        if goal.floors is not None:  # zeros ask the next search to start afresh
            is_lost = value < -limits.INFEASIBLE_DUAL * goal.scale
            y, is_done = y * ~is_lost, is_done | is_lost
        if not pytorch.has_values(y) or is_done.all():
            break
        newton = _newton_step(point, point.slacks - point.barriers)
        newton = newton / (-newton.amin(-1, True) / 2).clamp_min(1)
        change = torch.where(is_better, newton, change)
    return y, beamformers


def exact(model: Model, goal: Goal, y: Tensor) -> tuple[Tensor, Tensor]:
    """Like `refined`, but from a rough guess, with barriers that fall in stages."""
    for accuracy in limits.ACCURACY_STAGES:
        y, beamformers = refined(model, goal, y, accuracy)
    return y, beamformers


def _centred(model: Model, goal: Goal, y: Tensor) -> tuple[Tensor, _Point]:
    """The point of the central path near `y`, where every slack equals its barrier.

    `exact` only makes the multipliers of slack budgets small. But their ratios choose among the
    equally good beamformers, and those have a derivative only if that choice is pinned down.
    """
    model = model.regularized(y)
    point = _point(model, goal, y, limits.ACCURACY_STAGES[-1])
    for _ in range(_CENTRING_STEPS):
        change = _newton_step(point, point.slacks - point.barriers)
        is_off = (change.abs().amax(-1, True) > _CENTRED) & (
            point.error < limits.ACCURACY_STAGES[-2]
        )
        if pytorch.has_values(y) and not is_off.any():
            break
        y = y * (1 + change * is_off).clamp(limits.LEAST_FACTOR, 1 / limits.LEAST_FACTOR)
        point = _point(model, goal, y, limits.ACCURACY_STAGES[-1])
    return y, point


def require_free_search(*tensors: Tensor | None) -> None:
    """Refuse the transforms that need a fixed number of steps."""
    if pytorch.is_recording() or pytorch.is_mapped(*tensors):
        pytorch.refuse(
            "cannot be traced, exported or run under vmap while the data decide how long it "
            "searches for multipliers; give H a batch axis instead"
        )


def differentiable(model: Model, goal: Goal, y: Tensor) -> Tensor:
    """The beamformers of `exact`, with their first derivatives by the model.

    By the implicit function theorem, the multipliers have the derivative of one more Newton step.
    """
    terms = [field for field in model if isinstance(field, Tensor)]
    require_free_search(*terms)
    fixed, fixed_goal, y = pytorch.detached((model, goal, y))
    y, point = _centred(fixed, fixed_goal, exact(fixed, fixed_goal, y)[0])
    if not pytorch.is_differentiated(*terms):
        return point.maximum.beamformers
    model = model.regularized(y)
    errors = model.maximum(y).terms - point.barriers * goal.scale / fixed_goal.scale
    change = _newton_step(point, (errors - errors.detach()) * point.is_free)
    guard = FirstOrderOnly("its multipliers have none with a serving mask or per_antenna")
    return guard(model.maximum(y * (1 + change)).beamformers)[0]
