"""Maximum-ratio transmission."""

from collections.abc import Sequence

from torchia.algorithms import linear
from torchia.problem.normalized import Problem
from torchia.signals import Transmission
from torchia.solvers.one_step import LinearSolver


class MaximumRatioPrecoder(LinearSolver):
    """Matched filters: each user gets the right singular vectors of its own link.

    A transmitter shares its budget equally among the streams that reach their user. `init` has no
    effect. docs/budgets.md says how it keeps budgets per access point or antenna.

    Args:
        waterfilling: instead, maximise the weighted sum rate as if there were no interference.
        history: record the one step's sum rate.
        streams: at most so many a user, on the strongest modes of its link.
        backend: `"torch"` keeps its layers from running fused, which spares their compilation.
    """

    def __init__(
        self,
        waterfilling: bool = False,
        history: bool = False,
        *,
        streams: int | Sequence[int] | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(waterfilling, history, backend, streams)

    def _closed_form(self, problem: Problem) -> Transmission:
        return linear.maximum_ratio(problem, self.waterfilling)

    def extra_repr(self) -> str:
        return f"waterfilling={self.waterfilling}{self._streams_repr()}"
