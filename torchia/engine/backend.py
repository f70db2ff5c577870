"""Run an algorithm on one chunk of the batch: in a kernel, or on the torch path."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchia import fusion
from torchia.algorithms.base import Algorithm
from torchia.algorithms.shared_receivers import (
    FilteredReception,
    behind_filters,
    pays,
    without_copies,
)
from torchia.engine import device_check, span, user_code
from torchia.engine.gradients.guard import SAFE_ITERATIONS, guarded_run
from torchia.engine.loop import Step, iterate
from torchia.engine.start import svd_start
from torchia.kernels import dispatch, support
from torchia.problem.links import ExactLinks
from torchia.problem.normalized import Problem
from torchia.problem.objectives import WeightedSumRate
from torchia.problem.outcome import Outcome, Progress, Stopping, no_progress
from torchia.signals import Reception, Transmission
from torchia.system import pytorch


class Run(NamedTuple):
    """One algorithm on one chunk of the batch.

    Attributes:
        start: a state, or each user's number of streams for the SVD start.
        dimensions: of the plan, if the run is still to reduce `problem` to them; see `span`.
    """

    algorithm: Algorithm
    is_fused: bool
    problem: Problem
    start: Transmission | tuple[int, ...]
    stopping: Stopping
    progress: Progress = no_progress
    dimensions: int | None = None

    def first_state(self) -> Transmission:
        start = self.start
        return start if isinstance(start, Transmission) else svd_start(self.problem, start)


def _in_span(problem: Problem, start: Any, dimensions: int | None) -> Problem:
    """Any `dimensions` beyond those of the links are for the start."""
    if dimensions is None:
        return problem
    has_room = dimensions > problem.links.shape[1] * problem.links.shape[3]
    return span.reduced(problem, start if has_room else None)


def solve(run: Run) -> Outcome:
    algorithm, is_fused, problem, start, stopping, progress, dimensions = run
    given = start[:2] if isinstance(start, Transmission) else ()
    if dimensions and not pytorch.is_differentiated(*problem.tensors, *given):
        return solve(run._replace(problem=_in_span(problem, start, dimensions), dimensions=None))
    if problem.basis is not None:
        start = span.projected(problem, start) if isinstance(start, Transmission) else start
        outcome = solve(run._replace(problem=problem._replace(basis=None), start=start))
        return span.restored(problem, outcome)
    if algorithm.needs_double and problem.links.dtype != torch.complex128:
        wide = problem._replace(links=problem.links.to(torch.complex128))
        if isinstance(start, Transmission):
            start = Transmission.of(start.precoders.to(torch.complex128), start.powers.double())
        return solve(run._replace(problem=wide, start=start)).in_single_precision()
    if is_fused and (step := algorithm.fused_step()):
        kernel = support.kernel_for(dispatch.task_of(step, problem))
        if isinstance(kernel, support.Kernel):
            if not kernel.has_svd_start:
                with fusion.using("torch"):  # one start is not worth compiling for
                    start = run.first_state()
            arguments = (kernel, step, problem, start, stopping, progress)
            return pytorch.constant(dispatch.iterate, *arguments)
    with trusted_layers(problem):
        return run_on_torch(run)


def shares_receivers(
    algorithm: Algorithm, receivers: tuple[int, ...], link_model: ExactLinks, links: Tensor
) -> bool:
    """Whether the torch path factors each receiver of an uplink once, which is quicker there."""
    if link_model.blocks is not None or not pays(receivers, *links.shape[-2:]):
        return False
    step = user_code.fused_step_of(algorithm)
    if step is None or user_code.is_watched(algorithm):
        return False
    is_sum_rate_ascent = step.name == "ascent" and step.objective is WeightedSumRate
    return is_sum_rate_ascent or step.name in ("wmmse", "momentum")


def trusted_layers(problem: Problem) -> contextlib.AbstractContextManager[None]:
    """Keep layers from running fused on a GPU where a kernel has failed."""
    has_failed = device_check.has_failed(problem.links.device)
    return fusion.using("torch") if has_failed else contextlib.nullcontext()


def run_on_torch(run: Run, completed: int = 0) -> Outcome:
    """The torch path, from a start that so many `completed` iterations have led to."""
    (algorithm, _, problem, _, stopping, progress, dimensions), state = run, run.first_state()
    is_checked = user_code.has_user_code(algorithm)
    watching: Any = user_code.leaving_links_alone if is_checked else contextlib.nullcontext

    def numbered_step(
        problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        with watching(problem):
            return algorithm.step(problem, state, reception, completed + iteration)

    def loop(step: Step, problem: Problem, state: Transmission) -> Outcome:
        # This comes after the guard, which has to hold beamformers fixed on the antennas.
        if (small := _in_span(problem, state, dimensions)).basis is None:
            return iterated(step, problem, state)
        outcome = iterated(step, small._replace(basis=None), span.projected(small, state))
        return span.restored(small, outcome)

    def iterated(step: Step, problem: Problem, state: Transmission) -> Outcome:
        residual = user_code.residual_of(algorithm)
        if algorithm.is_made_of_layers:
            problem = problem._replace(
                link_model=problem.link_model.for_fused_layers(problem.links)
            )
        with watching(problem):
            state = state if completed else algorithm.begin(problem, state)
        if not shares_receivers(algorithm, problem.receiver_of, problem.link_model, problem.links):
            return iterate(step, algorithm.score, problem, state, stopping, progress, residual)

        def filtered_step(problem: Problem, state: Any, reception: Any, iteration: int) -> Any:
            return step(behind_filters(problem, reception.links), state, reception, iteration)

        arguments = without_copies(problem), state, stopping, progress, residual
        return iterate(filtered_step, algorithm.score, *arguments, FilteredReception.on_uplink)

    is_long = not isinstance(stopping.limits, int) or stopping.limits > SAFE_ITERATIONS
    parameters = algorithm.parameters() if isinstance(algorithm, nn.Module) else ()
    may_overflow = is_long and pytorch.needs_gradient(*parameters)
    if may_overflow or pytorch.is_differentiated(*problem.tensors, *state[:2]):
        outcome = guarded_run(loop, numbered_step, problem, state, may_overflow)
    else:
        outcome = loop(numbered_step, problem, state)
    outcome = algorithm.finish(problem, outcome)
    if is_checked:
        user_code.check_budgets(problem, outcome)
    return outcome
