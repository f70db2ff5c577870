"""Run an algorithm on one chunk of the batch: in a kernel, or on the torch path."""

import contextlib
from typing import Any

import torch
from torch import nn

from torchia import fusion
from torchia.algorithms.base import Algorithm
from torchia.engine import device_check, span, user_code
from torchia.engine.gradients.guard import SAFE_ITERATIONS, guarded_run
from torchia.engine.loop import Step, iterate
from torchia.engine.start import svd_start
from torchia.kernels import dispatch, support
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.signals import Reception, Transmission
from torchia.system import pytorch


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
        return run(algorithm, fused, wide, start, stopping, progress).in_single_precision()
    if fused and (step := algorithm.fused_step()):
        kernel = support.kernel_for(dispatch.task_of(step, problem))
        if kernel is support.ASCENT and not isinstance(start, Transmission):
            with fusion.using("torch"):  # one start is not worth compiling for
                start = svd_start(problem, start)
        if isinstance(kernel, support.Kernel):
            arguments = (kernel, step, problem, start, stopping, progress)
            return pytorch.constant(dispatch.iterate, *arguments)
    with trusted_layers(problem):
        state = start if isinstance(start, Transmission) else svd_start(problem, start)
        return run_on_torch(algorithm, problem, state, stopping, progress)


def trusted_layers(problem: Problem) -> contextlib.AbstractContextManager[None]:
    """Keep layers from running fused on a GPU where a kernel has failed."""
    has_failed = device_check.has_failed(problem.links.device)
    return fusion.using("torch") if has_failed else contextlib.nullcontext()


def run_on_torch(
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

    def numbered_step(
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
    parameters = algorithm.parameters() if isinstance(algorithm, nn.Module) else ()
    may_overflow = is_long and pytorch.needs_gradient(*parameters)
    if may_overflow or pytorch.is_differentiated(problem.links, problem.weights, *state[:2]):
        outcome = guarded_run(loop, numbered_step, problem, state, may_overflow)
    else:
        outcome = loop(numbered_step, problem, state)
    outcome = algorithm.finish(problem, outcome)
    if is_checked:
        user_code.check_budgets(problem, outcome)
    return outcome
