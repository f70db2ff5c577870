"""Newton's method on the optimality (KKT) conditions of an objective within the budgets.

There is a multiplier `a_k` for each user's rate and `mu_i` for each budget, together `y`
`[B, K + G]`, as in `surrogate.multipliers`. At a maximum,

    the gradient of  sum_k a_k r_k - sum_i mu_i load_i  by the beamformers is 0,
    load_i = 1, or else mu_i = 0,
    r_k = -dg/da_k.

The last line says that the rates are those that the objective would choose at the prices `a`;
`objectives.Conjugate` defines `g`. For the weighted sum rate, `a` stays at the weights instead. For
max-min, it makes all `r_k / w_k` equal; a user who could have more at no cost would leave the
beamformers undetermined.

With `Demands`, `y` is the part of each multiplier above its floor, and the last line becomes

    r_k = m_k, or else y_k = 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.algorithms.ascent import Ascent
from torchia.algorithms.constrained_ascent import (
    ConstrainedAscent,
    effective_min_rates,
    lagrangian_ratio,
    rate_weights,
)
from torchia.algorithms.rate_derivatives import RateDerivatives, by_transmitter, by_user
from torchia.linalg import abs2
from torchia.linalg.indefinite import lu_solve
from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective, RatePerPower, served_weights
from torchia.problem.outcome import mapped
from torchia.surrogate.limits import LEAST_DAMPING, TINY
from torchia.surrogate.multipliers import exact

_MOST_STEPS = 12
_SETTLED = 1e-6  # the relative length of the last step, which leaves about its square as the error
_LONGEST_STEP = 1.0  # as an amplitude, for unit budgets; from there, the maximum is not nearby
_FAINT_USER = 1e-4  # an amplitude below which a user's step is no longer measured against it
_HARMLESS_LOSS = 1e-5  # the share of the objective that rounding and a barrier may have added
_SINGULAR = 1e11  # the condition number from which a maximum counts as one of many
_MOST_SHRINKING = 100.0  # of an `a_k` in one step, which keeps it positive


class Point(NamedTuple):
    """Beamformers `[B, K, Nt, d]`, multipliers `y`, and which of those are free to move."""

    beamformers: Tensor
    multipliers: Tensor
    is_active: Tensor

    def take(self, rows: Tensor) -> "Point":
        return mapped(lambda x: x[rows], self)


class Conditions:
    """The residuals of those conditions at a `Point`. They have derivatives by the `problem`.

    Attributes:
        gradient: `[B, K, Nt, d]`.
        slacks: `[B, K + G]`: each rate's excess `r_k + dg/da_k`, and each budget's `1 - load_i`.
    """

    def __init__(self, objective: Objective, problem: Problem, point: Point) -> None:
        self.objective, self.problem, self.point = objective, problem, point
        (W, y, _), users = point, len(problem.serving)
        self.derivatives = RateDerivatives(problem, W)
        weights, rates = served_weights(problem), self.derivatives.rates
        self.a, self.mu, self.curvature = weights, y[:, users:], None
        excess = torch.zeros_like(rates)
        if (demands := problem.demands) is not None:
            self.a, excess = (
                rate_weights(problem) + y[:, :users],
                rates - effective_min_rates(problem),
            )
            self.mu = self.mu + lagrangian_ratio(problem, W, rates, y) * demands.costs
            self.curvature = y.new_zeros(len(y), users, users)
        elif not objective.has_fixed_multipliers:
            self.a, is_counted = y[:, :users], weights > 0
            a = self.a.where(is_counted, 1)
            conjugate = objective.conjugate(a, weights.where(is_counted.any(-1, True), 1))
            excess = rates - conjugate.demands / a
            self.curvature = conjugate.curvature / a.unsqueeze(-1) / a.unsqueeze(-2)
        self.loading = problem.antenna_budgets.loading(self.mu)
        self.rate_gradients = self.derivatives.gradients()
        by_block = self.rate_gradients.unflatten(0, (len(W), -1))
        weighted = (by_block * self.a[:, None, :, None, None, None]).sum(2).flatten(0, 1)
        costs = problem.topology.per_user(self.loading, 1).unsqueeze(-1)
        self.gradient = by_user(problem, weighted) - 2 * costs * W
        self.slacks = torch.cat([excess, 1 - problem.loads(W)], -1)

    def solve(self, gradients: Tensor, slacks: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the beamformers and of `y` that cancel these residuals to first order.

        The system is symmetric, so it is its own adjoint. With the Hessian `-P` and the gradients
        `N` of the active conditions' slacks, it is

            P D - N dy = gradient,    -N^T D - g'' dy = slacks.

        Args:
            gradients, slacks: as the attributes, with an axis over right-hand sides after `B`.
        """
        problem, (batch, count, users) = self.problem, gradients.shape[:3]
        free = slice(users if self.curvature is None else 0, None)
        right = torch.stack([by_transmitter(problem, x) for x in gradients.unbind(1)], 1)
        normals, is_active = self._normals(), self.point.is_active[:, free]
        solved = self.derivatives.solve(self.a, self.loading, torch.cat([right, normals], 1))

        def joined(values: Tensor) -> Tensor:
            """The blocks of each network as one real vector, `[B, c, n]`."""
            parts = torch.view_as_real(values.resolve_conj()).unflatten(0, (batch, -1))
            return parts.transpose(1, 2).flatten(2)

        products = joined(normals) @ joined(solved).mT
        matrix, wanted = products[..., count:], -slacks[..., free].mT - products[..., :count]
        if self.curvature is not None:
            matrix = matrix + pad(self.curvature, 2 * (0, self.mu.shape[-1]))
        sizes = matrix.diagonal(dim1=-2, dim2=-1).abs().clamp_min(TINY).rsqrt()
        sizes = sizes.where(is_active, 0).unsqueeze(-1)
        matrix = sizes * matrix * sizes.mT + (~is_active).diag_embed()
        changes = sizes * _unless_singular(matrix, sizes * wanted)
        by_block = solved.unflatten(0, (batch, -1))
        moved = torch.einsum("bic,bfilte->bfclte", changes.to(solved.dtype), by_block[:, :, count:])
        steps = (by_block[:, :, :count] + moved).flatten(0, 1).unbind(1)
        changes = pad(changes.mT, (slacks.shape[-1] - changes.shape[1], 0))
        return torch.stack([by_user(problem, x) for x in steps], 1), changes

    def _normals(self) -> Tensor:
        """`N` `[B F, c, L, Nt, E]`, for the multipliers that are free."""
        budgets, sent = self.problem.antenna_budgets, self.derivatives.sent
        members = budgets.members.unflatten(2, (sent.shape[2], -1)).permute(0, 3, 4, 1, 2)
        normals = -2 * budgets.parts * members.flatten(0, 1).unsqueeze(-1) * sent.unsqueeze(1)
        return normals if self.curvature is None else torch.cat([self.rate_gradients, normals], 1)


def _unless_singular(matrix: Tensor, columns: Tensor) -> Tensor:
    """Solve a system with a unit diagonal, or give NaN: more conditions bind than can."""
    probe = _probe(matrix.shape[-1:], matrix).expand(len(matrix), -1).unsqueeze(-1)
    solved = lu_solve(matrix, torch.cat([columns, probe], -1))
    return solved[..., :-1].where(solved[..., -1:].abs().amax(-2, True) < _SINGULAR, torch.nan)


def _probe(shape: torch.Size, like: Tensor) -> Tensor:
    """A right-hand side without any pattern, whose solution is huge if a system is singular."""
    counts = torch.arange(1, shape.numel() + 1, dtype=torch.float64, device=like.device).view(shape)
    phases = counts.square()
    return (1j * phases).exp() if like.is_complex() else phases.cos()


def first_point(objective: Objective, problem: Problem, beamformers: Tensor) -> Point:
    """With the multipliers that fit these beamformers."""
    ascent, budgets = ascent_for(objective), problem.antenna_budgets
    a, users = ascent.user_weights(problem), beamformers.shape[1]
    is_free = (a > 0) & (not objective.has_fixed_multipliers)
    if not objective.has_fixed_multipliers or budgets.sites is not None:
        surrogate = ascent.surrogate(problem, beamformers, a, a.new_full((1,), LEAST_DAMPING))
        y = exact(*surrogate[:3])[0]
        a = y[:, :users] * (a > 0)
        if problem.demands is not None or budgets.sites is not None:  # `mu` has no simple fit
            point = Point(beamformers, y, pad(is_free, (0, budgets.number), value=True))
            conditions = Conditions(objective, problem, point)
            return _with_binding(conditions, point, conditions.slacks)
    y = pad(a, (0, budgets.number))
    conditions = Conditions(objective, problem, Point(beamformers, y, y > 0))
    along = (beamformers.conj() * conditions.gradient).real.sum(-1)
    along = problem.topology.grouped(along, 1).sum(2)
    loads = 1 - conditions.slacks[:, a.shape[1] :]
    mu = torch.einsum("blt,bltg->bg", along, budgets.members) / (2 * loads).clamp_min(TINY)
    point = Point(beamformers, torch.cat([a, mu], -1), pad(is_free, (0, budgets.number)))
    return _with_binding(conditions, point, conditions.slacks)


def ascent_for(objective: Objective) -> Ascent:
    return ConstrainedAscent() if isinstance(objective, RatePerPower) else Ascent(objective)


def _with_binding(conditions: Conditions, point: Point, slacks: Tensor) -> Point:
    """An inequality binds where its share of the multipliers is larger than its relative slack."""
    problem, sizes = conditions.problem, [point.beamformers.shape[1]]
    (a, mu), (excess, unspent) = (x.tensor_split(sizes, -1) for x in (point.multipliers, slacks))
    is_free, whole = point.is_active[:, : sizes[0]], mu.abs().sum(-1, True)
    if problem.demands is not None:
        min_rates, whole = effective_min_rates(problem), conditions.mu.abs().sum(-1, True)
        costs = conditions.a * conditions.derivatives.rates
        is_free = (a * min_rates.square() > costs.sum(-1, True) * excess) & (min_rates > 0)
        a = a.clamp_min(0) * is_free
    binds = mu > whole * unspent
    y = torch.cat([a, mu.clamp_min(0) * binds], -1)
    return Point(point.beamformers, y, torch.cat([is_free, binds], -1))


def stationary_point(
    objective: Objective, problem: Problem, beamformers: Tensor
) -> tuple[Point, Tensor]:
    """The maximum near `beamformers`, and a mask `[B]` of where there is a locally unique one.

    Elsewhere the point has those beamformers, and the multipliers that fit them.
    """
    ascent, weights = ascent_for(objective), served_weights(problem)
    point = first_point(objective, problem, beamformers)
    result = mapped(Tensor.clone, point)
    is_found = torch.zeros_like(weights[:, 0], dtype=torch.bool)
    floor = ascent.log_utility(problem, beamformers, weights).squeeze(-1) - _HARMLESS_LOSS
    rows, part = torch.arange(len(weights), device=weights.device), problem
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        point, length, is_settled = _step(ascent, part, point)
        is_open = (length < _LONGEST_STEP) & ~is_settled
        if is_settled.any():
            done, found = rows[is_settled], point.take(is_settled)
            reached = ascent.log_utility(part.take(is_settled), found.beamformers, weights[done])
            is_higher = reached.squeeze(-1) >= floor[done]
            for whole, values in zip(result, found, strict=True):
                whole[done[is_higher]] = values[is_higher]
            is_found[done] = is_higher
        rows, part, point = rows[is_open], part.take(is_open), point.take(is_open)
    return result, is_found


def _step(ascent: Ascent, problem: Problem, point: Point) -> tuple[Point, Tensor, Tensor]:
    """The next point, the step's length `[B]`, and a mask `[B]` of where no more are needed."""
    conditions, W = Conditions(ascent.utility, problem, point), point.beamformers
    gradients = torch.stack([conditions.gradient, _probe(W.shape[1:], W).expand_as(W)], 1)
    slacks = torch.stack([conditions.slacks, 0 * conditions.slacks], 1)
    steps, changes = conditions.solve(gradients, slacks)
    lengths, responses = abs2(steps).sum((-2, -1)).sqrt().unbind(1)
    is_regular = responses.amax(-1) * conditions.mu.sum(-1) < _SINGULAR
    length = lengths.amax(-1).where(is_regular, torch.inf)
    is_near = (length < _LONGEST_STEP)[:, None]
    moved = ascent.split(W + steps[:, 0].where(is_near[..., None, None], 0)).beamformers
    y = point.multipliers + changes[:, 0].where(is_near, 0)
    a, mu = y.tensor_split([W.shape[1]], -1)
    least = conditions.a / _MOST_SHRINKING if problem.demands is None else a
    after = Point(moved, torch.cat([a.maximum(least), mu], -1), point.is_active)
    after = _with_binding(conditions, after, conditions.slacks * ~point.is_active)
    is_short = lengths < _SETTLED * (abs2(W).sum((-2, -1)).sqrt() + _FAINT_USER)
    is_kept = (after.is_active == point.is_active).all(-1) & (a >= least).all(-1)
    return after, length, is_short.all(-1) & is_kept & is_regular
