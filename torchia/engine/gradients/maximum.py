"""The implicit gradient of a local maximum, from its optimality (KKT) conditions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.algorithms import newton
from torchia.algorithms.momentum import MomentumWMMSE
from torchia.engine.gradients.implicit import Converged, Implicit, warn_of_no_derivative
from torchia.linalg.derivatives import Rule, Tensors
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.objectives import Objective, counted_weights
from torchia.problem.outcome import where_rows
from torchia.signals import Transmission
from torchia.solution import Solution, with_fields
from torchia.system import pytorch

_TOLERANCE = 1e-8  # of the iterations that bring a network within reach of Newton's method


class Maximum(Implicit):
    """Newton's method solves the conditions `F(x, H) = 0`.

    One more step, `-(dF/dx)^-1 F(x, H)`, is 0 there, and its derivative by `H` is that of `x`. So
    that step is added to the result, with a graph.
    """

    def __init__(
        self, utility: Objective, network: Network, iterations: int, backend_name: str
    ) -> None:
        self.ascent = newton.ascent_for(utility)
        super().__init__(self.ascent, network, iterations, backend_name)

    def converged(self, problem: Problem, state: Transmission) -> Converged:
        utility, fixed = self.ascent.utility, pytorch.detached(problem)
        with torch.no_grad():
            point, is_exact = pytorch.constant(self._stationary_point, fixed, state)
        W, rows = point.beamformers, is_exact.nonzero().squeeze(-1)
        if self.is_needed and len(rows):
            part, found = problem.take(rows), point.take(rows)
            conditions = newton.Conditions(utility, part, found)
            rule = _NewtonStep(utility, pytorch.detached(part), found)
            W = W.index_add(0, rows, *rule(conditions.gradient, conditions.slacks))
        return Converged(self.ascent.split(W), is_exact, point.multipliers[:, : W.shape[1]])

    def _stationary_point(
        self, problem: Problem, state: Transmission
    ) -> tuple[newton.Point, Tensor]:
        utility = self.ascent.utility
        # With blocks the ascent has no kernel, and WMMSE has one.
        suits_wmmse = utility.has_fixed_multipliers and problem.budgets.is_per_transmitter
        is_wmmse = suits_wmmse and (problem.link_model.blocks or not problem.links.is_cpu)
        algorithm = MomentumWMMSE() if is_wmmse else self.ascent
        nearer = self.iterated_further(algorithm, problem, state, _TOLERANCE)
        return newton.stationary_point(utility, problem, nearer.beamformers)

    def with_objective(self, solution: Solution, multipliers: list[Any]) -> Solution:
        """Max-min has a kink, so its value's gradient comes from the multipliers."""
        if solution.objective is None:
            return solution
        utility, weights = self.ascent.utility, counted_weights(self.network)
        rates, a = solution.rates.double(), torch.cat(multipliers).view(weights.shape)
        local = utility.near_maximum(rates, rates.detach(), a, weights)
        value = utility.score(rates.detach(), weights.detach()) + (local - local.detach())
        return with_fields(solution, {"objective": value.to(solution.rates.dtype)})


class _NewtonStep(Rule):
    """From the residuals of the `Conditions` to the step that cancels them, which is taken as 0."""

    needs_outputs = False

    def __init__(self, utility: Objective, problem: Problem, point: newton.Point) -> None:
        self.arguments = utility, problem, point

    def _solve(self, gradient: Tensor, slacks: Tensor) -> Tensors:
        found = newton.Conditions(*self.arguments).solve(gradient[:, None], slacks[:, None])
        steps, changes = (x.squeeze(1) for x in found)
        # Rounding can leave a system singular that was not one step before.
        is_lost = _are_finite(gradient, slacks) & ~_are_finite(steps, changes)
        if pytorch.has_values(is_lost):
            warn_of_no_derivative(self.caller, int(pytorch.seen(is_lost).sum()))
        return [where_rows(~is_lost, x, torch.zeros_like(x)) for x in (steps, changes)]

    def value(self, *inputs: Tensor) -> Tensors:
        return [torch.zeros_like(inputs[0])]

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        return self._solve(*tangents)[:1]

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        return self._solve(grads[0], torch.zeros_like(inputs[1]))


def _are_finite(by_beamformers: Tensor, by_multipliers: Tensor) -> Tensor:
    return by_beamformers.isfinite().all(-1).all(-1).all(-1) & by_multipliers.isfinite().all(-1)
