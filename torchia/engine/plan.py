"""Decide how a call is run. This is the one place that chooses between the back ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchia.algorithms.base import Algorithm
from torchia.engine import backend, device_check, span, user_code
from torchia.engine.gradients.modes import NO_GRADIENT, Gradient
from torchia.kernels import dispatch, support
from torchia.kernels.step import FusedStep
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.system import pytorch

_KERNELS = {kernel.name: kernel for kernel in support.KERNELS}


@dataclass(frozen=True)
class Plan:
    """How a solver runs a call; `solver.explain` returns one. Print it for a summary.

    Attributes:
        backend: `"fused"` if a compiled kernel runs the whole iteration; `"layers"` for a solver
            that is made of fused layers, such as an unfolded network; or else `"torch"`.
        kernel: that kernel's name, or `None`.
        precision: the dtype that it iterates in. Results have that of `H` in any case.
        dimensions: the transmit dimensions that it iterates in. They are fewer than the antennas
            where the span of the links is enough.
        gradient: how derivatives are taken.
        reason: why that back end.
        notes: the reasons for the rest.
    """

    backend: str
    kernel: str | None
    precision: torch.dtype
    dimensions: int
    gradient: Gradient
    reason: str
    notes: tuple[str, ...] = ()

    @property
    def is_fused(self) -> bool:
        return self.kernel is not None

    def __str__(self) -> str:
        lines = [
            f"back end:   {self.backend}, since {self.reason}",
            f"kernel:     {self.kernel and f'{self.kernel} ({_KERNELS[self.kernel].description})'}",
            f"precision:  {str(self.precision).removeprefix('torch.')}",
            f"dimensions: {self.dimensions} per transmitter",
            f"gradient:   {self.gradient.description}",
        ]
        return "\n".join([*lines, *(f"note:       {note}" for note in self.notes)])


def make_plan(
    algorithm: Algorithm,
    network: Network,
    wanted: str,
    gradient: Gradient,
    inputs: Sequence[Tensor | None],
    iterations: int,
    count: int = 0,
    is_dry_run: bool = False,
    start_streams: int = 0,
) -> Plan:
    """The plan for at most so many `iterations` on the `wanted` back end, which may be "auto".

    Args:
        inputs: every tensor that the result depends on.
        count: how many networks like these are to come, if more than these.
        is_dry_run: see `device_check.obstacle`.
        start_streams: how many a user has in a start that was given.
    """
    step, nt, notes = user_code.fused_step_of(algorithm), network.link_shape[1], []
    # A solver's step forgets a start's part outside the span, unless that arrives through an error.
    # Layers carry it along.
    is_forgotten = step is not None and network.link_model.variances is None
    enough = span.dimensions(network, 0 if is_forgotten else start_streams)
    if enough < nt and _may_reduce(algorithm, step, gradient, inputs):
        notes.append(f"the links span only {enough} of a transmitter's {nt} dimensions")
        if pytorch.is_differentiated(*network.tensors):
            notes.append("but a gradient by nearly dependent links needs all of those")
        nt = enough
    why_double = "this algorithm needs it" if algorithm.needs_double else None
    kernel, reason = None, _obstacle(algorithm, step, wanted, gradient, inputs)
    uplink = network.shared_receivers, network.link_model, network.channels
    may_share = reason is None and wanted == "auto" and network.budgets.is_per_transmitter
    if may_share and backend.shares_receivers(algorithm, *uplink):
        reason = "it factors each receiver's covariance once for all of its users"

    def solve(*arguments: Any) -> Outcome:
        return backend.solve(backend.Run(algorithm, *arguments))

    if step is not None and reason is None:
        task = _task(step, network, nt)
        found = support.kernel_for(task)
        work = count or network.batch_shape.numel(), iterations
        if isinstance(found, str):
            reason = found
        else:
            reason = device_check.obstacle(
                step, solve, network, *work, wanted == "auto", is_dry_run
            )
            if reason is None:
                kernel, why_double = found.name, why_double or found.why_double(task)
    if reason and wanted == "fused" and not algorithm.is_made_of_layers:
        raise ValueError(
            f"{pytorch.caller()} cannot use backend='fused': {reason}; use backend='auto'"
        )
    if why_double and network.dtype != torch.complex128:
        notes.append(f"double precision, since {why_double}")
    precision = torch.complex128 if why_double else network.dtype
    reason = reason or "a kernel supports this problem"
    is_layered = algorithm.is_made_of_layers and wanted != "torch"
    name = "fused" if kernel else "layers" if is_layered else "torch"
    return Plan(name, kernel, precision, nt, gradient, reason, (*notes,))


def _may_reduce(
    algorithm: Algorithm,
    step: FusedStep | None,
    gradient: Gradient,
    inputs: Sequence[Tensor | None],
) -> bool:
    """Whether the run is known to stay in the span of the links, and no user's code would see."""
    if step is not None and not pytorch.is_differentiated(*inputs):
        return True
    is_resumed = not gradient.is_unrolled and gradient is not NO_GRADIENT
    if pytorch.is_recording() or (is_resumed and step is None):
        return False
    return algorithm.stays_in_span and not user_code.is_watched(algorithm)


def _obstacle(
    algorithm: Algorithm,
    step: FusedStep | None,
    wanted: str,
    gradient: Gradient,
    inputs: Sequence[Tensor | None],
) -> str | None:
    """Why the call is not for a kernel, whatever its networks."""
    if wanted == "torch":
        return "backend='torch' asks for it"
    if algorithm.is_made_of_layers:
        return "it runs layer by layer, each compiled where that is possible"
    if step is None:
        return "there is no kernel for this solver, its overridden methods or its replaced layers"
    if pytorch.is_recording() or pytorch.is_mapped(*inputs):
        return "a kernel cannot be traced, exported or run under vmap"
    if pytorch.has_tangent(*inputs):
        return "a kernel has no forward mode"
    if gradient.is_unrolled:
        return "an input requires a gradient, and backward_steps is not set"
    return None


def _task(step: FusedStep, network: Network, nt: int) -> support.Task:
    kinds = type(network.budgets), type(network.link_model)
    sizes = network.users, len(network.topology.cells), network.link_shape[0], nt
    return support.Task(step, network.device, *kinds, *sizes)


def with_actual_precision(plan: Plan, network: Network) -> Plan:
    """Also look at the gains, by which a kernel moves single networks to double precision."""
    if plan.kernel is None or plan.precision == torch.complex128:
        return plan
    kernel, total, notes = _KERNELS[plan.kernel], network.batch_shape.numel(), [*plan.notes]
    parts = (chunk_problem(plan, network, rows) for rows in network.chunks())
    count = sum(int(dispatch.needs_double(part, kernel).sum()) for part in parts)
    if count:
        notes.append(
            f"double precision for {count} of {total} network(s), whose links are too strong or "
            "too weak for single"
        )
    if kernel.may_give_up and count < total:
        notes.append("a network whose covariance proves ill conditioned is redone in double")
    precision = torch.complex128 if 0 < count == total else plan.precision
    return replace(plan, precision=precision, notes=(*notes,))


def checked_chunks(
    plan: Plan,
    algorithm: Algorithm,
    network: Network,
    entries: int | None = None,
    kept_iterations: int = 0,
    streams: int = 1,
) -> list[slice]:
    """The ranges of the batch to solve at once, unless even those cannot fit in memory.

    `entries` is as for `Network.chunks`, and the rest as for `Network.require_memory`.
    """
    rows, step = plan.dimensions, None if plan.is_fused else user_code.fused_step_of(algorithm)
    if step and support.ASCENT.suits(_task(step, network, rows)):
        rows += sum(network.topology.full_streams)  # the surrogate has a row for each stream too
    if plan.gradient.is_unrolled:  # the graph keeps everything, so chunks would save nothing
        chunks = [slice(0, network.batch_shape.numel())]
    else:
        chunks = network.chunks(entries, rows) if entries else network.chunks(nt=rows)
    network.require_memory(chunks, rows, plan.is_fused, kept_iterations, streams)
    return chunks


def chunk_problem(plan: Plan, network: Network, rows: slice) -> Problem:
    """Those `rows` of the batch, normalised and in the plan's dimensions."""
    problem = normalized_chunk(plan, network, rows)
    return span.reduced(problem) if plan.dimensions < network.link_shape[1] else problem


def normalized_chunk(plan: Plan, network: Network, rows: slice) -> Problem:
    is_plain = plan.is_fused and not pytorch.is_differentiated(*network.tensors)
    return network.normalized(rows, for_kernel=is_plain)
