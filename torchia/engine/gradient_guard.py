"""Keep the gradient of an unrolled run meaningful where the iteration amplifies rounding errors.

It does on a chaotic channel, and on a symmetric network, which starts on a saddle point. There the
true gradient grows exponentially with the iterations, past what any float can hold.
"""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchia.engine.loop import Step
from torchia.linalg import abs2, link_modes, unit_columns
from torchia.linalg.derivatives import Rule, Tensors
from torchia.linalg.precision import TIE
from torchia.problem.arguments import is_validated
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import Topology, first
from torchia.signals import Reception, Transmission, direct_links
from torchia.system.transforms import has_values, needs_gradient, seen

# How much a relative change of the links may grow on its way to the results of a degenerate
# network. On any other it may grow until rounding decides them.
_DEGENERATE_GROWTH = 100
_MEASURED = ("precoders", "powers", "receivers", "rates", "history")


def guarded_run(
    run: Callable[[Step, Problem, Transmission], Outcome],
    step: Step,
    problem: Problem,
    state: Transmission,
) -> Outcome:
    """`run`, but a channel whose gradient explodes gets the one with its beamformers held fixed."""
    channels, may_look = problem.channels, is_validated(problem.channels)
    inputs = [channels, *state[:2], *([] if problem.weights is None else [problem.weights])]
    degenerate = _is_degenerate(channels.detach(), problem.topology).to(channels.dtype.to_real())
    probe, gated, precoders, powers, *weights = _Gate(may_look)(degenerate, *inputs)
    warns = may_look and not needs_gradient(*inputs)  # otherwise the gate does

    def steady_step(
        problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        state = step(problem, state, reception, iteration)
        precoders, powers = _Steady(warns and iteration % 8 == 0)(*state[:2])
        return state._replace(precoders=precoders, powers=powers)

    outcome = run(
        steady_step,
        Problem(gated, weights[0] if weights else None, problem.topology),
        state._replace(precoders=precoders, powers=powers),
    )
    reception = Reception.of(channels, Transmission.of(*outcome[:2]).beamformers)
    outcome = outcome._replace(receivers=reception.mmse_filters(), rates=reception.rates())
    results = {n: x for n, x in outcome._asdict().items() if n in _MEASURED and x is not None}
    return outcome._replace(**dict(zip(results, _Gauge()(probe, *results.values()), strict=True)))


def _is_degenerate(channels: Tensor, topology: Topology) -> Tensor:
    """Where `[B]` a direct link has tied or missing modes, or a cross link is its multiple."""
    tie, direct = TIE[channels.dtype], direct_links(channels)
    gains = link_modes(direct)[1]
    exists = first(topology.full_streams, gains.shape[-1], gains.device) & (gains[..., :1] > 0)
    is_special = (gains[..., 1:] >= gains[..., :-1] * (1 - tie)) | (gains[..., 1:] == 0)
    found = (is_special & exists[..., 1:]).flatten(1).any(1)
    if direct.shape[-2:].numel() == 1:
        return found
    links = unit_columns(channels.flatten(-2).unsqueeze(-1)).squeeze(-1)
    own = links.diagonal(dim1=1, dim2=2).mT.conj()
    at_receiver, at_transmitter = (
        abs2((links * own.unsqueeze(axis)).sum(-1)) > 1 - tie for axis in (2, 1)
    )
    # A user hears all the users of its own transmitter through its direct link.
    sharers = topology.per_transmitter(torch.ones_like(gains[..., 0]))
    return found | ((at_receiver.sum(2) > sharers) | (at_transmitter.sum(1) > 1)).any(1)


def _warn_if_any(exploded: Tensor, degenerate: bool = False) -> None:
    if not (has_values(exploded) and seen(exploded).any()):
        return
    if degenerate:
        warnings.warn(
            "the unrolled gradient holds the beamformers fixed on some degenerate networks, where "
            "they depend on rounding; add a little noise to H, or set backward_steps",
            stacklevel=1,
        )
        return
    warnings.warn(
        "the unrolled gradient explodes on some channels, where rounding decides the result, and "
        "is cut short there; set backward_steps, or use fewer iterations",
        RuntimeWarning,
        stacklevel=1,
    )


def _effect(values: Tensors, grads: Tensors) -> Tensor:
    """The most `[B]` that the loss moves per relative change of every row of `values`."""
    effects = [
        (x.detach().abs().mean(-1, True) * grad.detach().abs()).flatten(1).sum(1)
        for x, grad in zip(values, grads, strict=True)
    ]
    return torch.stack(effects).sum(0)


class _Gauge(Rule):
    """The identity on a run's results. Their effect goes back as the gradient of a probe."""

    def value(self, *inputs: Tensor) -> Tensors:
        return [x.clone() for x in inputs[1:]]

    def push(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        return tangents[1:]

    def pull(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Tensors:
        return _effect(outputs, grads), *grads


class _Gate(Rule):
    """The identity on a run's inputs, which stops gradients that have grown too far.

    Its first input is 1 for a degenerate network, and its first output is the probe.
    """

    def __init__(self, warns: bool) -> None:
        self.warns = warns

    def value(self, *inputs: Tensor) -> Tensors:
        return [x.clone() for x in inputs]

    def push(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        return tangents

    def pull(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        degenerate, most = inputs[0] > 0, 1 / torch.finfo(inputs[1].dtype).eps
        allowed = torch.where(degenerate, _DEGENERATE_GROWTH * grads[0], most * grads[0])
        allowed = torch.where(grads[0] > 0, allowed, torch.inf)
        # A loss that is NaN itself is not for this to hide.
        exploded = (
            ~(_effect([inputs[1].flatten(-2)], [grads[1].flatten(-2)]) <= allowed)
            & grads[0].isfinite()
        )
        if self.warns:
            _warn_if_any(exploded & degenerate, degenerate=True)
            _warn_if_any(exploded & ~degenerate)
        return None, *(g.masked_fill(exploded.view(-1, *[1] * (g.ndim - 1)), 0) for g in grads[1:])


class _Steady(Rule):
    """The identity on a state, which keeps its derivative finite and free of mere rounding."""

    def __init__(self, warns: bool) -> None:
        self.warns = warns

    def value(self, *inputs: Tensor) -> Tensors:
        return [x.clone() for x in inputs]

    def push(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        return self._saturated(*tangents)

    def pull(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Tensors:
        return _without_rounding(outputs[0], outputs[1], *self._saturated(*grads))

    def _saturated(self, precoders: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        limit = torch.finfo(powers.dtype).max ** 0.4  # leaves room for one step and for the units
        size = torch.maximum(precoders.abs().amax((1, 2, 3)), powers.abs().amax((1, 2))).detach()
        if self.warns:  # it may have shrunk again since it was cut
            _warn_if_any(size > limit * 1e-3)
        scale = (limit / size).clamp_max(1)[:, None, None]
        return precoders * scale.unsqueeze(-1), powers * scale


def _without_rounding(
    precoders: Tensor, powers: Tensor, by_precoders: Tensor, by_powers: Tensor
) -> tuple[Tensor, Tensor]:
    """Exact zeros for a network that spends all its budgets and is stationary up to rounding.

    Its gradient then only asks for longer columns and more power, which no step can give.
    """
    turning = by_precoders - precoders * (precoders.conj() * by_precoders).real.sum(-2, True)
    shifting = (by_powers - (powers * by_powers).sum(-1, True)) * (powers > 0)
    tie, spent = TIE[precoders.dtype], (abs2(precoders).sum(-2) * powers).sum(-1).detach()
    left, whole = (
        abs2(a.detach()).sum((1, 2, 3)) + (powers * b).detach().square().sum((1, 2))
        for a, b in ((turning, shifting), (by_precoders, by_powers))
    )
    is_full = (((spent - 1).abs() < tie) | (spent == 0)).all(-1)
    still = (is_full & (left < tie**2 * whole))[:, None, None]
    return (  # the differences keep second derivatives right
        torch.where(still.unsqueeze(-1), turning - turning.detach(), by_precoders),
        torch.where(still, shifting - shifting.detach(), by_powers),
    )
