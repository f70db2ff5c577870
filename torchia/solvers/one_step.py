"""What the solvers in closed form share."""

from torchia.engine.iterative import IterativeSolver
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome


class OneStepSolver(IterativeSolver):
    """A solver whose one `step` ignores the start, and has converged by definition."""

    adds_streams, depends_on_clusters = True, False

    def __init__(self, history: bool = False) -> None:
        super().__init__(1, 0, history, "torch")

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        return super().finish(problem, outcome)._replace(converged=outcome.iterations > 0)
