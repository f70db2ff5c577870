"""What an algorithm has to say about itself, for either back end to run it."""

from torch import Tensor

from torchia.kernels.step import FusedStep
from torchia.linalg import phase_fixes
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.outcome import Outcome
from torchia.problem.topology import Topology
from torchia.signals import Reception, Transmission


class Algorithm:
    """An iteration on normalised networks. Only `step` is required."""

    needs_double = False  # whether it iterates in double precision, whatever it is given
    is_made_of_layers = False  # whether `backend` means its layers, as it has no kernel as a whole
    stays_in_span = False  # whether it adds only combinations of the links' rows to its start

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        """One iteration; `reception` is what the receivers get when `state` is sent."""
        raise NotImplementedError

    def objective(self, problem: Problem, rates: Tensor) -> Tensor:
        """What `history` records and the stopping test watches, `[B]`."""
        return weighted_sum(rates, problem.weights)

    def score(self, problem: Problem, state: Transmission, rates: Tensor) -> Tensor:
        """`objective`, for an algorithm that has to see the power too."""
        return self.objective(problem, rates)

    def residual(self, state: Transmission) -> Tensor | None:
        """A second measure `[B]` that must be below the tolerance before a network stops."""
        return None

    def fused_step(self) -> FusedStep | None:
        """The kernel's counterpart of `step`, if it has one."""
        return None

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        """The most streams that each user may start with."""
        return topology.full_streams

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        """Before the first step on the torch path: set up `state.memory`."""
        return state

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        """After the last step on the torch path: fix each stream's phase, as the kernels do."""
        return with_fixed_phases(problem, outcome)


def with_fixed_phases(problem: Problem, outcome: Outcome) -> Outcome:
    """Make each precoder's largest entry real and positive."""
    phases = phase_fixes(outcome.precoders)
    receivers = outcome.receivers * problem.link_model.on_subcarriers(phases)
    return outcome._replace(precoders=outcome.precoders * phases, receivers=receivers)
