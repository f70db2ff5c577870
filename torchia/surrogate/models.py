"""The surrogate that suits a link model."""

from torch import Tensor

from torchia.linalg import gram
from torchia.problem.links import BlockLinks, loaded
from torchia.problem.normalized import Problem
from torchia.surrogate.block_model import BlockMaximum, BlockRateModel
from torchia.surrogate.rate_model import LagrangianMaximum, RateModel

Model = RateModel | BlockRateModel
Maximum = LagrangianMaximum | BlockMaximum


def rate_model_for(
    problem: Problem, filters: Tensor, targets: Tensor, curvature_scales: Tensor, offsets: Tensor
) -> Model:
    """From the terms of a `RateModel`. With blocks, all but the `offsets` are by subcarrier."""
    model, topology, budgets = problem.link_model, problem.topology, problem.antenna_budgets
    filtered, costs = model.filtered(problem.links, filters), model.error_costs(filters)
    if not isinstance(model, BlockLinks):
        return RateModel(filtered, targets, curvature_scales, offsets, topology, budgets, costs)
    direct = topology.direct(filtered)
    cross = gram(filtered.mH)
    own = direct.mH @ (model.by_rows(curvature_scales).unsqueeze(-1) * direct)
    if costs is not None:
        cross, own = loaded(cross, costs), loaded(own, topology.direct(costs))
    wanted = model.wanted(topology, filtered, targets)
    return BlockRateModel(cross, own, wanted, offsets, topology, budgets)
