"""Maximum-ratio transmission."""

from torchia.algorithms import linear
from torchia.problem.arguments import true_or_false
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.one_step import OneStepSolver


class MaximumRatioPrecoder(OneStepSolver):
    """Matched filters: each user gets the right singular vectors of its own link.

    A transmitter shares its budget equally among the streams that reach their user. `init` has no
    effect. docs/budgets.md says how it keeps budgets per access point or antenna.

    Args:
        waterfilling: instead, maximise the weighted sum rate as if there were no interference.
        history: record the one step's sum rate.
    """

    takes_serving = takes_budgets = True

    def __init__(self, waterfilling: bool = False, history: bool = False) -> None:
        super().__init__(history)
        self.waterfilling = true_or_false("waterfilling", waterfilling)

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        return linear.maximum_ratio(problem, self.waterfilling)

    def extra_repr(self) -> str:
        return f"waterfilling={self.waterfilling}"
