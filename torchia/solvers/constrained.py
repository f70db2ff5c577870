"""What the solvers with least rates, or with a cost of power, have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchia.algorithms.constrained_ascent import ConstrainedAscent
from torchia.engine.assembly import assemble
from torchia.engine.call import Solver
from torchia.engine.gradients.constrained import ConstrainedEnvelope, ConstrainedMaximum
from torchia.engine.gradients.implicit import is_implicit
from torchia.engine.gradients.modes import NO_GRADIENT
from torchia.engine.plan import Plan, checked_chunks, chunk_problem, make_plan
from torchia.engine.start import Start
from torchia.linalg import abs2
from torchia.metrics import meets
from torchia.problem.arguments import drawn_seed
from torchia.problem.demands import Demands
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weight_scale
from torchia.problem.objectives import RatePerPower
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Transmission
from torchia.solution import Solution, with_fields
from torchia.solvers.constrained_search import Chunk, Search
from torchia.starts.feasible import NATS_PER_BIT
from torchia.surrogate.multipliers import require_free_search
from torchia.system import pytorch

# It aims this much above each least rate, so that rounding to the caller's precision keeps it met.
_MARGINS = {torch.complex64: 2e-7, torch.complex128: 1e-8}


class ConstrainedSolver(Solver):
    """Maximises the ratio of `Demands`, in double precision. A subclass gives its `costs`."""

    takes_serving = takes_budgets = takes_link_models = takes_min_rates = adds_streams = True
    fills_budgets = False
    seed = 0
    counts_rates = True  # as in `Demands`
    value_field = "objective"
    starts = 4

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-7,
        history: bool = False,
        backend: str = "auto",
        *,
        gradient: str | None = None,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend, streams)
        self.choose_gradient(gradient)

    def costs(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """For budgets of these `sizes` `[*batch, G]`: what each consumes when full.

        Also the circuit power `[*batch, 1]`, which is consumed in any case.
        """
        raise NotImplementedError

    def value(self, sum_rate: Tensor, total_power: Tensor) -> Tensor | None:
        """The solution's `objective`."""
        raise NotImplementedError

    def unconstrained(self) -> Solver | None:
        """A solver whose result, found without the least rates, serves as one more start."""
        return None

    def check(self, network: Network, start: Start | None) -> None:
        require_free_search(*network.tensors)
        if not pytorch.has_values(network.channels):
            pytorch.refuse("needs the values of H to tell where the least rates can be met")

    def _with_demands(self, network: Network) -> Network:
        given = torch.zeros_like(network.power) if network.min_rates is None else network.min_rates
        min_rates = given * (NATS_PER_BIT * (1 + _MARGINS[network.dtype]))
        demands = Demands(min_rates, *self.costs(network.budget_sizes()), self.counts_rates)
        return replace(network, channels=network.channels.to(torch.complex128), demands=demands)

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        wide, gradient = self._with_demands(network), NO_GRADIENT
        if is_implicit(self):
            gradient = ConstrainedMaximum(RatePerPower(), wide, self.max_iterations, self.backend)
        elif pytorch.has_tangent(*network.tensors):
            pytorch.refuse("has no forward mode; use reverse mode, or gradient='implicit'")
        elif pytorch.is_differentiated(*network.tensors):
            gradient = ConstrainedEnvelope(wide, self.value_field)
        work = pytorch.detached(network.tensors), self.max_iterations, count, is_dry_run
        return make_plan(ConstrainedAscent(), network, self.backend, gradient, *work)

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        plan, fixed = self.plan(network, start), self._with_demands(network.detached())
        seed, streams = drawn_seed(generator), network.topology.full_streams
        # Power may have a cost, so a given solution keeps its own.
        start = start and pytorch.detached(start)._replace(scales_up=False)
        stopping = Stopping(self.max_iterations, self.tolerance, self.history)
        search = Search(
            stopping, self.starts, self._inner_backend, self.closed_form, self.unconstrained()
        )

        def outcomes() -> Iterator[tuple[slice, Outcome]]:
            for rows in checked_chunks(plan, ConstrainedAscent(), fixed):
                chunk = Chunk(chunk_problem(plan, fixed, rows), plan.is_fused, seed)
                given = None if start is None else start.transmission(fixed, rows, streams)
                yield rows, search.run(chunk, given)
                progress(rows.stop - rows.start)

        with torch.no_grad():
            solution = self._scored(fixed, assemble(fixed, outcomes()))
            solution = with_fields(solution, {"history": self._history(fixed, solution)})
        solution = plan.gradient.attach(solution)
        if is_implicit(self):
            solution = self._scored(network, solution)
        solution = solution.to(network.dtype)
        if network.min_rates is None:
            return solution
        rates = vars(solution)["rates"].detach()
        return with_fields(solution, {"feasible": meets(rates, network.min_rates)})

    def _scored(self, network: Network, solution: Solution) -> Solution:
        powers = solution.powers
        if network.joint is not None:  # each antenna's budget is scaled into its links; undo that
            powers = abs2(solution.beamformers * network.joint.scales.unsqueeze(-1)).sum(-2)
        return with_fields(
            solution, {"objective": self.value(solution.sum_rate, powers.sum((-2, -1)))}
        )

    def _history(self, network: Network, solution: Solution) -> Tensor | None:
        """From the ascent's scores, which `assemble` has scaled like a weighted sum."""
        if solution.history is None:
            return None
        scale = 1 if network.weights is None else weight_scale(network.weights)
        ratios = (solution.history / scale).exp()
        history = ratios * scale / NATS_PER_BIT if self.counts_rates else ratios.reciprocal()
        # An infeasible network has no score.
        return history.where(ratios > 0, getattr(solution, self.value_field).unsqueeze(-1))

    def closed_form(self, problem: Problem) -> tuple[Transmission, Tensor] | None:
        """A start, and a mask `[B]` of the networks for which it is the optimum already."""
        return None

    @property
    def _inner_backend(self) -> str:
        return "torch" if self.backend == "torch" else "auto"
