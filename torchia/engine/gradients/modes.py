"""How a run gets its derivatives. This file has the base class and `Unrolled`."""

from torchia.engine import backend
from torchia.problem.outcome import Outcome, Stopping
from torchia.solution import Solution


class Gradient:
    """The base of all modes, and itself the one for a call that needs no derivative."""

    description = "none"
    is_unrolled = False  # whether autograd records the whole run, which rules out kernels

    def kept_iterations(self, stopping: Stopping) -> int:
        """At least how many iterations stay in memory for the backward pass."""
        return 0

    def solve(self, run: backend.Run) -> Outcome:
        """Solve one chunk, as `backend.solve` does."""
        return backend.solve(run)

    def attach(self, solution: Solution) -> Solution:
        """The assembled `solution`, with its derivatives."""
        return solution


class Unrolled(Gradient):
    """The exact derivative of the iterations that ran, by autograd through every one of them."""

    description = "unrolled through all iterations"
    is_unrolled = True

    def kept_iterations(self, stopping: Stopping) -> int:
        return 1 if stopping.tolerance else int(stopping.limits)


NO_GRADIENT = Gradient()
