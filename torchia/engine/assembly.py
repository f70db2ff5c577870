"""Join the outcomes of a batch's chunks into one `Solution` in the user's units."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.linalg import abs2, phase_fixes, safe_sqrt, unit_columns
from torchia.linalg.derivatives import derivative_guard
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.blocks import Blocks
from torchia.problem.joint import Joint
from torchia.problem.network import Network
from torchia.problem.normalized import weight_scale, weighted_sum
from torchia.problem.outcome import Outcome, joined_histories
from torchia.solution import Solution, warning_when_read, with_fields
from torchia.system import pytorch

_BY_BLOCK = ("precoders", "powers", "beamformers", "receivers", "streams")


def assemble(network: Network, outcomes: Iterable[tuple[slice, Outcome]]) -> Solution:
    """Consume `outcomes` one at a time, so that only one chunk's working memory is ever held."""
    total = network.batch_shape.numel()
    whole: dict[str, Tensor] = {}
    histories: list[Tensor] = []
    for rows, outcome in outcomes:
        for name, part in _in_user_units(outcome, network, rows).items():
            if rows.stop - rows.start == total:
                whole[name] = part.contiguous()
                continue
            if name not in whole:
                whole[name] = part.new_empty((total, *part.shape[1:]))
            whole[name][rows] = part
        if outcome.history is not None:
            scale = (
                1 if network.weights is None else weight_scale(network.take(network.weights, rows))
            )
            histories.append((outcome.history * scale).to(outcome.history.dtype))

    def batched(values: Tensor) -> Tensor:
        if len(network.batch_shape) == 1:
            return values
        return values.reshape((*network.batch_shape, *values.shape[1:]))

    return Solution(
        **{name: batched(values) for name, values in whole.items()},
        history=batched(joined_histories(histories)) if histories else None,
    )


def in_callers_layout(solution: Solution, network: Network) -> Solution:
    """From the rows that a solver works with to the caller's antennas and blocks."""
    if network.uplink is not None and network.uplink.combiners is not None:
        filters = vars(solution)["receivers"]
        is_lone = network.blocks is not None and network.link_model.blocks is None  # one subcarrier
        filters = network.uplink.to_antennas(filters.unsqueeze(-4) if is_lone else filters)
        solution = with_fields(solution, {"receivers": filters.squeeze(-4) if is_lone else filters})
    if network.link_model.blocks is not None:
        return _by_block(solution, network.link_model.blocks, network.joint)
    solution = solution if network.joint is None else _spread(solution, network.joint)
    if network.blocks is None:
        return solution
    axis, fields = len(network.batch_shape), vars(solution)  # a single subcarrier
    return with_fields(solution, {name: fields[name].unsqueeze(axis) for name in _BY_BLOCK})


def _by_block(solution: Solution, blocks: Blocks, joint: Joint | None) -> Solution:
    sent, receivers = vars(solution)["beamformers"], vars(solution)["receivers"]
    if joint is not None:
        sent = (joint if pytorch.is_differentiated(sent) else pytorch.detached(joint)).scattered(
            sent
        )
    sent = blocks.split(sent)
    powers = abs2(sent.to(torch.complex128)).sum(-2)
    # A stream may have died in some blocks only.
    is_live = powers > powers.sum(-1, True).mean(-3, True) / DYNAMIC_RANGE[sent.dtype]
    phases = phase_fixes(sent) * is_live.unsqueeze(-2)
    fields = {
        "precoders": unit_columns(sent) * phases,
        "powers": (powers * is_live).to(sent.dtype.to_real()),
        "beamformers": sent * phases,
        "receivers": receivers * blocks.repeated(phases, -4),
        "streams": is_live.sum(-1),
    }
    return with_fields(solution, fields)


def _spread(solution: Solution, joint: Joint) -> Solution:
    """For a serving mask: from the antennas of each user's cluster to those of all transmitters."""
    clustered = Solution(**vars(solution))
    if not pytorch.is_differentiated(clustered.beamformers):
        joint = pytorch.detached(joint)
    columns = joint.scattered(clustered.precoders)
    if not joint.is_scaled:
        beamformers = joint.scattered(clustered.beamformers)
        return with_fields(solution, {"precoders": columns, "beamformers": beamformers})
    phases = phase_fixes(columns)
    fields = {
        "precoders": unit_columns(columns) * phases,
        "powers": clustered.powers * abs2(columns).sum(-2),
        "beamformers": joint.scattered(clustered.beamformers) * phases,
        "receivers": clustered.receivers * phases,
    }
    return with_fields(solution, fields)


def interleaved(parts: Sequence[Solution], rows: Sequence[Tensor], batch: torch.Size) -> Solution:
    """Join the solutions of several `rows` of the flattened batch, padded with dead streams."""
    order, fields = torch.cat([*rows]).argsort(), {}
    for name, first in vars(parts[0]).items():
        if first is None:
            continue
        values = [vars(part)[name] for part in parts]
        if name in ("precoders", "powers", "beamformers", "receivers"):
            streams = max(x.shape[-1] for x in values)
            values = [pad(x, (0, streams - x.shape[-1])) for x in values]
        joined = joined_histories(values) if name == "history" else torch.cat(values)
        fields[name] = joined[order].unflatten(0, batch)
    return with_fields(parts[0], fields)


def without_gradient(solution: Solution, names: Iterable[str], instead: str) -> Solution:
    """Mark fields that are constants: reading one warns, and `torch.func` refuses its gradient."""
    value = solution.sum_rate if solution.objective is None else solution.objective
    if not pytorch.needs_gradient(value):
        return solution
    lacking = {
        name: f"{pytorch.caller()} has no gradient of {name}"
        for name in names
        if getattr(solution, name) is not None
    }
    if pytorch.is_functional():
        armed = {
            name: getattr(solution, name)
            + derivative_guard(f"{text}; detach it, or {instead}", value)
            for name, text in lacking.items()
        }
        return with_fields(solution, armed)
    messages = {
        name: f"{text}, so a loss that uses it gets a wrong one; {instead}, or read "
        f"solution.detach().{name} to silence this"
        for name, text in lacking.items()
    }
    return warning_when_read(solution, messages)


def _in_user_units(outcome: Outcome, network: Network, rows: slice) -> dict[str, Tensor]:
    budgets = network.take(network.power, rows)
    weights = None if network.weights is None else network.take(network.weights, rows)
    powers = outcome.powers * budgets.unsqueeze(-1)  # in double, where no budget underflows
    roots = safe_sqrt(powers) if pytorch.is_differentiated(powers) else powers.clamp_min(0).sqrt()
    amplitudes = roots.to(outcome.precoders.dtype)
    return {
        "precoders": outcome.precoders,
        "powers": powers.to(outcome.powers.dtype),
        "beamformers": outcome.precoders * amplitudes.unsqueeze(-2),
        "receivers": outcome.receivers,
        "rates": outcome.rates,
        "sum_rate": weighted_sum(outcome.rates, weights),
        "streams": (outcome.powers > 0).sum(-1),
        "iterations": outcome.iterations,
        "converged": outcome.converged,
    }
