"""Join the outcomes of a batch's chunks into one `Solution` in the user's units."""

import dataclasses
from collections.abc import Iterable

from torch import Tensor

from torchia.linalg import abs2, phase_fixes, safe_sqrt, unit_columns
from torchia.linalg.derivatives import tripwire
from torchia.problem.joint import Joint
from torchia.problem.network import Network
from torchia.problem.normalized import weight_scale, weighted_sum
from torchia.problem.outcome import Outcome, joined_histories
from torchia.solution import Solution
from torchia.system import transforms


def assemble(network: Network, outcomes: Iterable[tuple[slice, Outcome]]) -> Solution:
    """Consume `outcomes` one at a time, so that only one chunk's working memory is ever held."""
    total = network.batch_shape.numel()
    whole: dict[str, Tensor] = {}
    histories: list[Tensor] = []
    for rows, outcome in outcomes:
        for name, part in _in_user_units(outcome, network, rows).items():
            if len(part) == total:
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


def spread(solution: Solution, joint: Joint) -> Solution:
    """From the antennas of each user's pool of transmitters to those of all."""
    if not transforms.is_differentiated(solution.beamformers):
        joint = transforms.detached(joint)
    columns = joint.scattered(solution.precoders)
    phases = phase_fixes(columns)
    return dataclasses.replace(
        solution,
        precoders=unit_columns(columns) * phases,
        powers=solution.powers * abs2(columns).sum(-2),
        beamformers=joint.scattered(solution.beamformers) * phases,
        receivers=solution.receivers * phases,
    )


def without_gradient(solution: Solution, names: Iterable[str], instead: str) -> Solution:
    """Autograd marks these fields as constants. `torch.func` would give zeros, so it is refused."""
    value = solution.sum_rate if solution.objective is None else solution.objective
    if not (transforms.is_functional() and transforms.needs_gradient(value)):
        return solution
    fields = {}
    for name in names:
        if (values := getattr(solution, name)) is not None:
            message = f"{transforms.caller()} has no gradient of {name}; detach it, or {instead}"
            fields[name] = values + tripwire(message, value)
    return dataclasses.replace(solution, **fields)


def _in_user_units(outcome: Outcome, network: Network, rows: slice) -> dict[str, Tensor]:
    budgets = network.take(network.power, rows)
    weights = None if network.weights is None else network.take(network.weights, rows)
    powers = outcome.powers * budgets.unsqueeze(-1)  # in double, where no budget underflows
    amplitudes = safe_sqrt(powers).to(outcome.precoders.dtype)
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
