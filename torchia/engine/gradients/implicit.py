"""`gradient="implicit"`: converge fully, and differentiate the equations that then hold.

If `F(x, H) = 0` defines the result `x`, then `dx = -(dF/dx)^-1 dF/dH dH` (the implicit function
theorem). So the backward pass solves one linear system, however many iterations led to `x`.
`maximum.py` and `fixed_point.py` have the two kinds of equation.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchia.algorithms.base import Algorithm
from torchia.engine import backend, span, user_code
from torchia.engine.assembly import assemble, without_gradient
from torchia.engine.gradients.modes import NO_GRADIENT, Gradient
from torchia.engine.plan import make_plan
from torchia.engine.start import normalized_state
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Stopping, mapped
from torchia.signals import Reception, Transmission
from torchia.solution import Solution, with_fields
from torchia.system import pytorch

_CHUNK_ENTRIES = 2**21  # of the derivatives of all rates and budgets, for the networks of a chunk


def is_implicit(solver: Any) -> bool:
    """Whether it was built with `gradient="implicit"`. A subclass may use that name otherwise."""
    chosen = vars(solver).get("gradient")
    return isinstance(chosen, str) and chosen == "implicit"


def warn_of_no_derivative(caller: str, count: int) -> None:
    """For networks whose linear system fails only in the backward pass."""
    if count:
        warnings.warn(
            f"{caller} found no derivative on {count} network(s), whose result is not unique; "
            "their gradient holds the beamformers fixed",
            stacklevel=1,
        )


class Converged(NamedTuple):
    """A chunk's `state`, which has derivatives for the networks `[B]` that `is_exact` marks.

    Attributes:
        multipliers: `[B, K]`, of the users' rates, if there are any.
    """

    state: Transmission
    is_exact: Tensor
    multipliers: Tensor | None = None


class Implicit(Gradient):
    """A network that does not converge, or has no derivative, keeps its beamformers fixed.

    Args:
        algorithm: the solver's own, which gives the results their final form.
        iterations: the solver's `max_iterations`.
        backend_name: the solver's `backend`.
    """

    description = "of the converged result, by the implicit function theorem"

    def __init__(
        self, algorithm: Algorithm, network: Network, iterations: int, backend_name: str
    ) -> None:
        parameters = pytorch.tensors_of(algorithm) if isinstance(algorithm, nn.Module) else []
        if pytorch.is_recording() or pytorch.is_mapped(*network.tensors, *parameters):
            pytorch.refuse(
                "cannot be traced, exported or run under vmap with gradient='implicit', where the "
                "data decide how long it converges; give H a batch axis instead"
            )
        self.algorithm, self.iterations, self.backend_name = algorithm, iterations, backend_name
        self.network = network
        self.is_needed = pytorch.is_differentiated(*network.tensors, *parameters)

    def converged(self, problem: Problem, state: Transmission) -> Converged:
        """From the solver's result, which is a constant in double precision."""
        raise NotImplementedError

    def with_objective(self, solution: Solution, multipliers: list[Any]) -> Solution:
        """Give a fair solver's `objective` its gradient, from each chunk's `multipliers`."""
        return solution

    def solve(self, run: backend.Run) -> Outcome:
        with torch.no_grad():
            problem, start = pytorch.detached((run.problem, run.start))
            return backend.solve(run._replace(problem=problem, start=start))

    def iterated_further(
        self, algorithm: Algorithm, problem: Problem, state: Transmission, tolerance: float
    ) -> Transmission:
        """After at most the solver's iterations once more, on a kernel if there is one."""
        wanted = "torch" if self.backend_name == "torch" else "auto"
        network = Network.of_problem(problem)
        is_fused = make_plan(algorithm, network, wanted, NO_GRADIENT, (), self.iterations).is_fused
        stopping = Stopping(self.iterations, tolerance, False)
        found = self.solve(backend.Run(algorithm, is_fused, problem, state, stopping))
        return Transmission.of(found.precoders, found.powers)

    def attach(self, solution: Solution) -> Solution:
        network, multipliers = self.network, []
        if not (pytorch.has_values(solution.rates) and solution.rates.numel()):
            return solution
        wide = dataclasses.replace(network, channels=network.channels.to(torch.complex128))

        def outcomes() -> Iterator[tuple[slice, Outcome]]:
            for rows in self._chunks():
                problem = wide.normalized(rows)
                found = self._converged_or_given(problem, normalized_state(network, solution, rows))
                multipliers.append(found.multipliers)
                yield rows, self._outcome(problem, found, network.take(solution.iterations, rows))

        kept = {name: vars(solution)[name] for name in ("history", "objective", "feasible")}
        found = with_fields(assemble(network, outcomes()), kept)
        if self.is_needed and (count := int((~found.converged).sum())):
            warnings.warn(
                f"{pytorch.caller()} did not converge to a locally unique result on {count} of "
                f"{found.converged.numel()} network(s), whose `converged` is False; their gradient "
                "holds the beamformers fixed. If the network is feasible and its result unique, "
                "more iterations help",
                stacklevel=2,
            )
        found = self.with_objective(found, multipliers)
        return without_gradient(found, ["history"], "use the last iteration's value instead")

    def _chunks(self) -> list[slice]:
        network, total = self.network, self.network.batch_shape.numel()
        streams = max(network.topology.full_streams) * max(map(len, network.topology.cells))
        columns = span.dimensions(network) * network.block_count * streams
        budgets = getattr(network.budgets, "number", len(network.topology.cells))
        rows = network.users * int(network.channels.shape[-2]) + budgets
        size = max(_CHUNK_ENTRIES // (rows * len(network.topology.cells) * columns), 1)
        return [slice(start, min(start + size, total)) for start in range(0, total, size)]

    def _converged_or_given(self, problem: Problem, given: Transmission) -> Converged:
        """`converged` where that succeeds. Unless a user's code takes part, it runs in the span."""
        small, start, solve = problem, given, self.converged
        if not user_code.is_watched(self.algorithm):
            solve = self._without_unused_columns
            if span.dimensions(self.network) < self.network.link_shape[1]:
                small = span.reduced(problem)
                start = pytorch.detached(span.projected(small, given))
        found = solve(small._replace(basis=None), start)
        state = span.lifted(small, found.state)
        return found._replace(state=state.where(found.is_exact, given))

    def _without_unused_columns(self, problem: Problem, state: Transmission) -> Converged:
        """Group the networks by their last active stream, and leave out the columns after it."""
        d = state.powers.shape[-1]
        columns = torch.arange(1, d + 1, device=state.powers.device)
        widths, parts = (columns * (state.powers > 0)).amax((1, 2)).clamp_min(1), []
        for width in widths.unique().tolist():
            rows = (widths == width).nonzero().squeeze(-1)
            narrow = mapped(lambda x, rows=rows, n=width: x[rows][..., :n], state)
            found = self.converged(problem.take(rows), narrow)
            padded = mapped(lambda x, n=d - width: pad(x, (0, n)), found.state)
            parts.append(found._replace(state=padded))
        order = widths.argsort(stable=True).argsort()
        return mapped(lambda *x: torch.cat(x)[order], *parts)

    def _outcome(self, problem: Problem, found: Converged, iterations: Tensor) -> Outcome:
        reception = Reception.on(problem, found.state)
        fields = (*found.state[:2], reception.mmse_filters(), reception.rates())
        outcome = self.algorithm.finish(problem, Outcome(*fields, iterations, found.is_exact, None))
        guard = FirstOrderOnly("gradient='implicit' gives only the first; unroll WMMSEPrecoder")
        outcome = outcome._replace(**dict(zip(outcome._fields, guard(*outcome[:4]), strict=False)))
        return outcome if self.network.dtype == torch.complex128 else outcome.in_single_precision()
