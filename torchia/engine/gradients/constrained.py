"""The gradients of a maximum under `Demands`. Infeasible networks keep their beamformers."""

import dataclasses

import torch
from torch import Tensor

from torchia import fusion
from torchia.algorithms import newton
from torchia.algorithms.ascent import rates_in_nats
from torchia.algorithms.constrained_ascent import are_met, lagrangian_ratio
from torchia.engine.assembly import without_gradient
from torchia.engine.gradients.envelope import SOLVED_FIELDS, warn_of_distance
from torchia.engine.gradients.maximum import Maximum
from torchia.engine.gradients.modes import Gradient
from torchia.engine.start import normalized_state
from torchia.linalg import abs2
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.linalg.precision import ZERO_GAIN
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.objectives import RatePerPower
from torchia.problem.outcome import mapped
from torchia.signals import Transmission
from torchia.solution import Solution, with_fields
from torchia.system import pytorch


@dataclasses.dataclass(frozen=True)
class ConstrainedEnvelope(Gradient):
    """Only the value in that `field` of the solution has a gradient, that of `lagrangian_ratio`."""

    network: Network = dataclasses.field(repr=False)
    field: str
    description = "of the optimal value, by the envelope theorem"

    def attach(self, solution: Solution) -> Solution:
        network, parts = self.network, []
        assert network.demands is not None
        for rows in network.chunks():
            problem = network.normalized(rows)
            with fusion.using("torch"):  # one use is not worth compiling for
                sent = normalized_state(network, solution, rows).beamformers
                y = pytorch.constant(_multipliers, pytorch.detached(problem), sent)
                parts.append(lagrangian_ratio(problem, sent, rates_in_nats(problem, sent), y))
        ratio, value = torch.cat(parts).view(*network.batch_shape, 1), getattr(solution, self.field)
        if not network.demands.counts_rates:
            ratio = ratio.reciprocal()
        elif network.weights is not None:
            ratio = ratio * weight_scale(network.weights)
        # The value is this ratio in other units.
        relative = (ratio / ratio.detach().where(ratio > 0, 1)).squeeze(-1)
        guard = FirstOrderOnly("its gradient holds the beamformers fixed")
        (change,) = guard(value * (relative - relative.detach()))
        constants = [name for name in SOLVED_FIELDS if name != self.field]
        attached = with_fields(solution, {self.field: value + change})
        return without_gradient(attached, constants, "set gradient='implicit'")


def _multipliers(problem: Problem, sent: Tensor) -> Tensor:
    assert problem.demands is not None
    rows = are_met(problem, rates_in_nats(problem, sent))
    y = sent.real.new_zeros(len(sent), sent.shape[1] + problem.demands.costs.shape[-1])
    if rows.any():
        part = problem.take(rows)
        point = newton.first_point(RatePerPower(), part, sent[rows])
        y[rows] = point.multipliers
        warn_of_distance(_distance_from_stationary(newton.Conditions(RatePerPower(), part, point)))
    return y


def _distance_from_stationary(conditions: newton.Conditions) -> Tensor:
    """`[B]`, as in `envelope.py`, with each user's streams counted up to its rate in nats."""
    W = conditions.point.beamformers
    residuals, powers = (abs2(x).sum((-2, -1)) for x in (conditions.gradient / 2, W))
    sizes = conditions.a * conditions.derivatives.rates.clamp_max(W.shape[-1])
    return (residuals * powers).sqrt().sum(-1) / (sizes.sum(-1) + ZERO_GAIN)


class ConstrainedMaximum(Maximum):
    """The implicit gradient. The solver works out its `objective` from the other fields."""

    def _stationary_point(
        self, problem: Problem, state: Transmission
    ) -> tuple[newton.Point, Tensor]:
        assert problem.demands is not None
        sent = state.beamformers
        rows = are_met(problem, rates_in_nats(problem, sent))
        y = sent.real.new_zeros(len(sent), sent.shape[1] + problem.demands.costs.shape[-1])
        whole = newton.Point(sent, y, y > 0), torch.zeros_like(rows)
        if not rows.any():
            return whole
        found = super()._stationary_point(problem.take(rows), state.take(rows))
        return mapped(lambda x, part: x.index_put((rows,), part), whole, found)

    def with_objective(self, solution: Solution, multipliers: list[Tensor]) -> Solution:
        return solution
