"""What the solvers in closed form share."""

from collections.abc import Sequence

import torch

from torchia.engine.backend import Run, trusted_layers
from torchia.engine.call import BACKENDS
from torchia.engine.gradients.modes import NO_GRADIENT
from torchia.engine.iterative import IterativeSolver, run_plan
from torchia.engine.start import Start
from torchia.engine.user_code import has_own_step, is_watched
from torchia.problem.arguments import one_of, true_or_false
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Reception, Transmission
from torchia.solution import Solution


class OneStepSolver(IterativeSolver):
    """A solver whose one `step` ignores the start, and has converged by definition."""

    adds_streams, depends_on_clusters = True, False

    def __init__(
        self, history: bool = False, *, streams: int | Sequence[int] | None = None
    ) -> None:
        super().__init__(1, 0, history, "torch", streams=streams)

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        return super().finish(problem, outcome)._replace(converged=outcome.iterations > 0)


class LinearSolver(OneStepSolver):
    """A linear precoder. A subclass gives its `_closed_form`."""

    takes_serving = takes_budgets = takes_link_models = is_made_of_layers = True

    def __init__(
        self, waterfilling: bool, history: bool, backend: str, streams: int | Sequence[int] | None
    ) -> None:
        super().__init__(history, streams=streams)
        self.waterfilling = true_or_false("waterfilling", waterfilling)
        self.backend = one_of("backend", backend, BACKENDS)

    def _closed_form(self, problem: Problem) -> Transmission:
        raise NotImplementedError

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        return self._closed_form(problem)

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        plan = self.plan(network, start)
        stopping = Stopping(self.max_iterations, self.tolerance, self.history)
        is_stock = self.max_iterations == 1 and not has_own_step(self) and not is_watched(self)
        is_direct = is_stock and plan.gradient is NO_GRADIENT
        return run_plan(
            plan, self, network, start, stopping, progress, self._direct if is_direct else None
        )

    def _direct(self, run: Run) -> Outcome:
        """Without the start and its reception, which would cost as much as the result."""
        problem = run.problem
        with trusted_layers(problem):
            state = self._closed_form(problem)
            reception = Reception.on(problem, state)
            receivers, rates = reception.mmse_filters(), reception.rates()
        ones = torch.ones(len(rates), dtype=torch.int64, device=rates.device)
        history = self.objective(problem, rates).unsqueeze(-1) if self.history else None
        outcome = Outcome(state.precoders, state.powers, receivers, rates, ones, ones > 0, history)
        run.progress(len(rates))
        # On flat channels the modes come with their phases fixed.
        return outcome if problem.link_model.blocks is None else self.finish(problem, outcome)
