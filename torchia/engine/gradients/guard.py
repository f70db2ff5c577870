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
from torchia.linalg.derivatives import Identity, Rule, Tensors
from torchia.linalg.precision import TIE
from torchia.problem.arguments import is_validated
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import Topology, first
from torchia.signals import Reception, Transmission
from torchia.system.pytorch import has_values, seen

# How much a relative change of the links may grow on its way to the results of a degenerate
# network. On any other it may grow until rounding decides them.
_DEGENERATE_GROWTH = 100
SAFE_ITERATIONS = 32  # too few to overflow
_MEASURED = ("precoders", "powers", "receivers", "rates", "history")


def guarded_run(
    run: Callable[[Step, Problem, Transmission], Outcome],
    step: Step,
    problem: Problem,
    state: Transmission,
    may_overflow: bool,
) -> Outcome:
    """`run`, but a channel whose derivative explodes gets the one with its beamformers held fixed.

    That cannot be done for parameters, whose gradient sums over the channels. So if theirs
    `may_overflow`, it is scaled down before it does.
    """
    channels, may_look = problem.links, is_validated(problem.links)
    others = [x for x in problem.tensors[1:] if x is not None]
    degenerate = channels.real.new_zeros(len(channels))
    if problem.link_model.blocks is None:  # a mean over subcarriers breaks the ties
        degenerate = _is_degenerate(channels.detach(), problem.topology).to(degenerate.dtype)
    inputs = (degenerate, channels, *state[:2], *others)
    probe, gated, precoders, powers, *others = _AtInputs(may_look)(*inputs)
    weights = None if problem.weights is None else others[0]
    link_model = problem.link_model.selected(lambda variances: others[-1])

    def guarded_step(
        problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        state = step(problem, state, reception, iteration)
        precoders, powers = _AtEachState(may_overflow, may_look and iteration % 8 == 0)(*state[:2])
        return state._replace(precoders=precoders, powers=powers)

    outcome = run(
        guarded_step,
        problem._replace(links=gated, weights=weights, link_model=link_model),
        state._replace(precoders=precoders, powers=powers),
    )
    outcome = _through(_AtFinalState(may_look), probe, outcome, ("precoders", "powers", "history"))
    reception = Reception.on(problem, Transmission.of(*outcome[:2]).beamformers)
    outcome = outcome._replace(receivers=reception.mmse_filters(), rates=reception.rates())
    return _through(_AtResults(), probe, outcome, _MEASURED)


def _through(rule: Rule, probe: Tensor, outcome: Outcome, names: Sequence[str]) -> Outcome:
    fields = {n: x for n, x in outcome._asdict().items() if n in names and x is not None}
    return outcome._replace(**dict(zip(fields, rule(probe, *fields.values())[1:], strict=True)))


def _is_degenerate(channels: Tensor, topology: Topology) -> Tensor:
    """A mask `[B]`: a direct link has tied or missing modes, or a cross link is its multiple."""
    tie, direct = TIE[channels.dtype], topology.direct(channels)
    gains = link_modes(direct)[1]
    exists = first(topology.full_streams, gains.shape[-1], gains.device) & (gains[..., :1] > 0)
    is_special = (gains[..., 1:] >= gains[..., :-1] * (1 - tie)) | (gains[..., 1:] == 0)
    found = (is_special & exists[..., 1:]).flatten(1).any(1)
    if direct.shape[-2:].numel() == 1:
        return found
    links = unit_columns(channels.flatten(-2).unsqueeze(-1)).squeeze(-1)
    own = topology.direct(links).conj()
    at_receiver = torch.einsum("bkln,bkn->bkl", links, own)
    at_transmitter = torch.einsum("bkln,blun->bluk", links, topology.grouped(own, 1)).flatten(1, 2)
    # Each direct link is found once, as its own multiple.
    multiples = [((abs2(x) > 1 - tie).sum(-1) > 1).any(-1) for x in (at_receiver, at_transmitter)]
    return found | multiples[0] | multiples[1]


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


def _exploded(effect: Tensor, cause: Tensor, degenerate: Tensor, warns: bool) -> Tensor:
    """A mask `[B]`: a derivative has grown too far. It leaves out a `cause` that is NaN."""
    most = 1 / torch.finfo(effect.dtype).eps
    allowed = torch.where(degenerate > 0, _DEGENERATE_GROWTH * cause, most * cause)
    exploded = (~effect.isfinite() | ((effect > allowed) & (cause > 0))) & cause.isfinite()
    if warns:
        _warn_if_any(exploded & (degenerate > 0), degenerate=True)
        _warn_if_any(exploded & (degenerate == 0))
    return exploded


def _without(rows: Tensor, derivatives: Tensors) -> list[Tensor]:
    return [x.masked_fill(rows.view(-1, *[1] * (x.ndim - 1)), 0) for x in derivatives]


def _size(values: Tensor) -> Tensor:
    return values.detach().abs().flatten(1).sum(1)


# The first input of these three is a probe `[B]`, which is 1 for a degenerate network. Its
# derivative carries the size of the derivative that went into the run, to compare with the result.


class _AtInputs(Identity):
    """On a run's inputs, the channels first: it measures tangents, and stops exploded gradients."""

    def __init__(self, warns: bool) -> None:
        self.warns = warns

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        sizes, changes = (x[1].detach().abs().sum((-2, -1)) for x in (inputs, tangents))
        relative = changes / torch.where(sizes > 0, sizes, 1)
        return sum(map(_size, tangents[2:]), _size(relative)).to(sizes.dtype), *tangents[1:]

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        effect = _effect([inputs[1].flatten(-2)], [grads[1].flatten(-2)])
        return None, *_without(_exploded(effect, grads[0], inputs[0], self.warns), grads[1:])


class _AtFinalState(Identity):
    """On the state that a run ends in: it stops exploded tangents."""

    def __init__(self, warns: bool) -> None:
        self.warns = warns

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        effect = _size(tangents[1]) + _size(tangents[2])
        return _without(_exploded(effect, tangents[0], inputs[0], self.warns), tangents)


class _AtResults(Identity):
    """On a run's results: it measures gradients."""

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Tensors:
        # Results that are exactly zero must not look like results that nobody asked about.
        least = sum(map(_size, grads[1:])) * torch.finfo(inputs[0].dtype).eps
        return _effect(inputs[1:], grads[1:]) + least, *grads[1:]


class _AtEachState(Identity):
    """On a state: it keeps the gradient free of mere rounding, and finite if it `may_overflow`."""

    def __init__(self, may_overflow: bool, warns: bool) -> None:
        self.may_overflow, self.warns = may_overflow, warns

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Tensors:
        precoders, powers = grads
        if self.may_overflow:
            limit, size = torch.finfo(powers.dtype).max ** 0.5, _size(precoders) + _size(powers)
            if self.warns:  # it may have shrunk again since it was cut
                _warn_if_any(size > limit * 1e-3)
            scale = (limit / size).clamp_max(1)[:, None, None]
            precoders, powers = precoders * scale.unsqueeze(-1), powers * scale
        return _without_rounding(inputs[0], inputs[1], precoders, powers)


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
        _size(a) + _size(powers * b) for a, b in ((turning, shifting), (by_precoders, by_powers))
    )
    is_full = (((spent - 1).abs() < tie) | (spent == 0)).all(-1)
    still = (is_full & (left < tie * whole))[:, None, None]
    return (  # the differences keep second derivatives right
        torch.where(still.unsqueeze(-1), turning - turning.detach(), by_precoders),
        torch.where(still, shifting - shifting.detach(), by_powers),
    )
