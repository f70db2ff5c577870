"""Design precoders on what is known of a batch, and score them on its true channels."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from torchia.channels.drop import reversed_links, reversed_serving
from torchia.experiments.seeds import keyed_rng
from torchia.experiments.training.batch import Batch
from torchia.metrics import fifth_percentile, jain_index, user_rates, worst_rate
from torchia.problem.normalized import weighted_sum
from torchia.solution import Solution
from torchia.solvers.over_the_air import OverTheAirPrecoder
from torchia.solvers.own_module import as_solver, takes

_PILOT_NOISE = 1  # the key of its random generator


class Scored(NamedTuple):
    """A solution, its true `rates` `[B, K]`, and its weighted sums `[B]` by their names in logs."""

    solution: Solution
    rates: Tensor
    sum_rates: dict[str, Tensor]

    def measures(self) -> dict[str, Tensor]:
        measures = (worst_rate, fifth_percentile, jain_index)
        return self.sum_rates | {f.__name__: f(self.rates) for f in measures}


def scored(module: nn.Module, batch: Batch) -> Scored:
    """The sums are weighted even for a solver that takes no user weights."""
    batch = _reversed(batch) if batch.uplink else batch
    solver, seen = as_solver(module), batch.channels if batch.estimates is None else batch.estimates
    network: dict[str, Any] = {"serving": batch.serving} | (
        {"uplink": True} if batch.uplink else {}
    )
    if batch.subcarriers_per_block is not None:
        network["subcarriers_per_block"] = batch.subcarriers_per_block
    options: dict[str, Any] = {"weights": batch.weights if solver.takes_serving else None}
    options |= {"per_antenna": True} if batch.per_antenna else {}
    if (variance := batch.error_variance) is not None and takes(solver, "error_variance"):
        options["error_variance"] = variance.unsqueeze(1) if seen.ndim == 6 else variance
        seen = batch.shrinkage * seen
    if isinstance(module, OverTheAirPrecoder):
        if batch.estimates is not None:
            raise ValueError(
                "the data's estimation_error and pilot power must be unset with over_the_air, "
                "where nodes estimate the channels themselves"
            )
        options["generator"] = keyed_rng(batch.seed, _PILOT_NOISE)
    solution = solver(seen, batch.power, **network, **options)
    reported = weighted_sum(solution.rates, batch.weights)
    if batch.estimates is None:
        return Scored(solution, solution.rates, {"sum_rate": reported})
    rates = user_rates(batch.channels, solution.beamformers, **network)
    sums = {"sum_rate": weighted_sum(rates, batch.weights), "sum_rate_on_estimates": reported}
    return Scored(solution, rates, sums)


def _reversed(batch: Batch) -> Batch:
    return batch._replace(
        channels=reversed_links(batch.channels),
        serving=reversed_serving(batch.serving),
        estimates=None if batch.estimates is None else reversed_links(batch.estimates),
        error_variance=None if batch.error_variance is None else batch.error_variance.mT,
    )
