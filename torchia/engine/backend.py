"""The one choice between a kernel and the torch path, and running a chunk on either."""

import contextlib
import functools
from typing import Any, NamedTuple

import torch

from torchia import fusion
from torchia.engine import device_check, span, user_code
from torchia.engine.algorithm import Algorithm
from torchia.engine.call import Solver, inputs_of
from torchia.engine.gradient_guard import SAFE_ITERATIONS, guarded_run
from torchia.engine.loop import Step, iterate
from torchia.engine.start import Start, svd_start
from torchia.kernels import dispatch
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Reception, Transmission
from torchia.system import transforms


class Choice(NamedTuple):
    """Whether a kernel runs, and in how many transmit dimensions; see `span`."""

    is_fused: bool
    dimensions: int

    def size(self, algorithm: Algorithm, network: Network) -> int:
        """The rows of the matrix that it keeps for each transmitter of each network."""
        step = user_code.kernel_of(algorithm)
        if self.is_fused or step is None or not dispatch.is_ascent(step, network.budgets):
            return self.dimensions
        return self.dimensions + sum(network.topology.full_streams)

    def problem(self, network: Network, rows: slice) -> Problem:
        is_plain = self.is_fused and not transforms.is_differentiated(*network.tensors)
        problem = network.normalized(rows, for_kernel=is_plain)
        return span.reduced(problem) if self.dimensions < problem.links.shape[-1] else problem


def choose(
    solver: Solver,
    network: Network,
    start: Start | None = None,
    unrolled: bool = False,
    count: int = 0,
) -> Choice:
    """What the solver's `backend` takes for `network`.

    `count` says how many such networks are to come, if more than these.
    """
    algorithm, nt = solver.algorithm(), int(network.channels.shape[-1])
    if solver.is_made_of_layers:
        return Choice(False, nt)
    step, inputs = user_code.kernel_of(algorithm), inputs_of(solver, network, start)
    # Only the algorithms that have a kernel are known to stay in the span.
    if step is not None and not (network.budgets or transforms.is_differentiated(*inputs)):
        nt = span.dimensions(network)
    if solver.backend == "torch":
        return Choice(False, nt)
    if step is None:
        obstacle: str | None = (
            "there is no kernel for this solver, its overridden methods or its replaced layers"
        )
    elif transforms.is_recording() or transforms.is_mapped(*inputs):
        obstacle = "a kernel cannot be traced, exported or run under vmap"
    elif transforms.has_tangent(*inputs):
        obstacle = "a kernel has no forward mode"
    elif unrolled:
        obstacle = "an input requires a gradient, and backward_steps is not set"
    else:
        work = (count or network.batch_shape.numel(), solver.max_iterations)
        obstacle = dispatch.obstacle(step, network, nt) or device_check.obstacle(
            step, functools.partial(run, algorithm), network, *work, solver.backend == "auto"
        )
    if obstacle and solver.backend == "fused":
        raise ValueError(
            f"{type(solver).__name__} cannot use backend='fused': {obstacle}; use backend='auto'"
        )
    return Choice(not obstacle, nt)


def run(
    algorithm: Algorithm,
    fused: bool,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    stopping: Stopping,
    progress: Progress,
) -> Outcome:
    """Solve one chunk. `start` is a state, or each user's number of streams for the SVD start."""
    if problem.basis is not None:
        start = span.projected(problem, start) if isinstance(start, Transmission) else start
        outcome = run(algorithm, fused, problem._replace(basis=None), start, stopping, progress)
        return span.restored(problem, outcome)
    if algorithm.needs_double and problem.links.dtype != torch.complex128:
        wide = problem._replace(links=problem.links.to(torch.complex128))
        if isinstance(start, Transmission):
            start = Transmission.of(start.precoders.to(torch.complex128), start.powers.double())
        return run(algorithm, fused, wide, start, stopping, progress).narrowed()
    if fused:
        step = algorithm.fused_step()
        if not isinstance(start, Transmission) and dispatch.is_ascent(step, problem.budgets):
            with fusion.using("torch"):  # one start is not worth compiling for
                start = svd_start(problem, start)
        return transforms.constant(dispatch.iterate, step, problem, start, stopping, progress)
    with trusted_layers(problem):
        state = start if isinstance(start, Transmission) else svd_start(problem, start)
        return run_layers(algorithm, problem, state, stopping, progress)


def trusted_layers(problem: Problem) -> contextlib.AbstractContextManager[None]:
    """Keep layers from running fused on a GPU where a kernel has failed."""
    has_failed = device_check.has_failed(problem.links.device)
    return fusion.using("torch") if has_failed else contextlib.nullcontext()


def run_layers(
    algorithm: Algorithm,
    problem: Problem,
    state: Transmission,
    stopping: Stopping,
    progress: Progress,
    completed: int = 0,
) -> Outcome:
    """The torch path, from a `state` that so many `completed` iterations have led to."""
    is_checked = user_code.has_user_code(algorithm)
    watching: Any = user_code.leaving_links_alone if is_checked else contextlib.nullcontext

    def counted_on(
        problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        with watching(problem):
            return algorithm.step(problem, state, reception, completed + iteration)

    def loop(step: Step, problem: Problem, state: Transmission) -> Outcome:
        residual = user_code.residual_of(algorithm)
        with watching(problem):
            state = state if completed else algorithm.begin(problem, state)
        return iterate(step, algorithm.objective, problem, state, stopping, progress, residual)

    is_long = not isinstance(stopping.limits, int) or stopping.limits > SAFE_ITERATIONS
    may_overflow = is_long and transforms.needs_gradient(*algorithm.parameters())
    if may_overflow or transforms.is_differentiated(problem.links, problem.weights, *state[:2]):
        outcome = guarded_run(loop, counted_on, problem, state, may_overflow)
    else:
        outcome = loop(counted_on, problem, state)
    outcome = algorithm.finish(problem, outcome)
    if is_checked:
        user_code.check_budgets(problem, outcome)
    return outcome
