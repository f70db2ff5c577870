"""Run a layer as one compiled operator, forward and backward, wherever that is possible.

The operators, or fused layers, are in `torchia.kernels.layers`; `kernels.registration` offers them
here. The alternative is the torch path: the same layer in ordinary tensor operations.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.system import pytorch

_DEVICES = {"cpu", "cuda"}
_backend = ContextVar("backend", default="auto")
_may_compile = ContextVar("may_compile", default=True)
_PRECISIONS = {torch.float32, torch.float64, torch.complex64, torch.complex128}
Reference = Callable[..., Sequence[Any]]
_launcher_finders: list[Callable[..., Any]] = []


def register(find_launcher: Callable[..., Any]) -> None:
    """Offer compiled operators; `torchia.kernels.layers.plans.plan` shows the arguments."""
    _launcher_finders.append(find_launcher)


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Within this block layers take the `"torch"` path, must be `"fused"`, or choose by `"auto"`.

    An enclosing `"torch"` takes precedence.
    """
    token = _backend.set("torch" if _backend.get() == "torch" else backend)
    try:
        yield
    finally:
        _backend.reset(token)


@contextmanager
def without_compiling() -> Iterator[None]:
    """Compile no new GPU kernels in this block, so that timed calls all use the same back end."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


def may_compile() -> bool:
    return _may_compile.get()


def fused(
    name: str,
    reference: Reference,
    *inputs: Tensor | None,
    given: torch.dtype | None = None,
    option: bool = False,
    serving: tuple[int, ...] = (),
    **sizes: int,
) -> tuple[Tensor, ...] | None:
    """Run the fused layer `name`, or return `None` if the caller should take the torch path.

    Args:
        reference: the same function of `inputs` in torch, for higher derivatives.
        given: the precision of the user's data, for tolerances; by default the first input's.
        option: the layer's own switch, which its kernel reads as `call.option`.
        serving: each user's transmitter; by default user `k` has transmitter `k`.
        sizes: of the axes that the inputs leave open; see `torchia.kernels.layers.fields`.
    """
    first: Any = inputs[0]
    if (backend := _backend.get()) == "torch":
        return None
    if not pytorch.are_ordinary(inputs) or pytorch.is_captured(first):
        return _declined(backend, "a fused layer serves only plain autograd")
    signatures = tuple(
        [
            x if x is None else (x.shape, x.dtype, x.device, x.stride(), x.is_conj() or x.is_neg())
            for x in inputs
        ]
    )
    launcher = _plan(name, signatures, tuple(sizes.items()), given or first.dtype, option, serving)
    if launcher is None:
        reason = f"the {name} layer does not take {list(first.shape)} on {first.device}"
        return _declined(backend, reason) if first.numel() else None
    if obstacle := launcher.obstacle(reference, inputs, backend == "auto"):
        return _declined(backend, obstacle)
    if torch.is_grad_enabled():
        for values in inputs:
            if values is not None and values.requires_grad:
                return _apply(_Task(launcher, reference, pytorch.caller()), *inputs)
    return tuple(launcher.forward(inputs)[: launcher.layout.returned])


def _declined(backend: str, reason: str) -> Any:
    if backend == "fused":
        raise ValueError(
            f"{pytorch.caller()} cannot use backend='fused': {reason}; use backend='auto'"
        )


@functools.lru_cache(256)
def _plan(name: str, signatures: Any, sizes: Any, given: torch.dtype, *options: Any) -> Any:
    shape, dtype, device = signatures[0][:3]
    if device.type not in _DEVICES or not shape.numel() or not {dtype, given} <= _PRECISIONS:
        return None
    precisions = dtype.to_complex(), given.to_complex()
    found = (find(name, signatures, sizes, *precisions, *options) for find in _launcher_finders)
    return next(filter(None, found), None)


class _Task(NamedTuple):
    launcher: Any
    reference: Reference
    caller: str


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, task: _Task, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        layout, outputs = task.launcher.layout, task.launcher.forward(inputs)
        ctx.task = task
        ctx.save_for_backward(*inputs, *outputs[layout.returned :])
        ctx.set_materialize_grads(False)
        if layout.constants:
            ctx.mark_non_differentiable(*(outputs[i] for i in layout.constants))
        return tuple(outputs[: layout.returned])

    @staticmethod
    @pytorch.entry_point  # a compiled function may call `backward()`
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        task, tensors, needs = ctx.task, ctx.saved_tensors, ctx.needs_input_grad[1:]
        inputs, saved = tensors[: len(needs)], tensors[len(needs) :]
        if torch.is_grad_enabled() or not pytorch.are_ordinary(grads):
            with pytorch.on_behalf_of(task.caller):
                return None, *by_reference(task.reference, inputs, grads, needs)[1]
        return None, *task.launcher.backward(inputs, saved, grads, needs)


_apply = pytorch.plain_apply(_Apply)


def by_reference(
    reference: Reference,
    inputs: Sequence[Any],
    grads: Sequence[Tensor | None],
    needs: Sequence[bool],
) -> tuple[Sequence[Any], list[Tensor | None]]:
    """The outputs and input gradients by the torch path, which supports `grad` and `vmap`."""
    has_graph = torch.is_grad_enabled()
    with torch.enable_grad(), using("torch"):
        # One input may be made from another, and only the direct effect of each is wanted.
        aliases = [x.view_as(x) if need else x for x, need in zip(inputs, needs, strict=True)]
        outputs = reference(*aliases)
    pairs = [
        (output, grad.to(output.dtype))
        for output, grad in zip(outputs, grads, strict=True)
        if grad is not None and output is not None and output.requires_grad
    ]
    if not pairs:
        return outputs, [None] * len(needs)
    wanted = [x for x, need in zip(aliases, needs, strict=True) if need]
    results, seeds = zip(*pairs, strict=True)
    found = iter(
        torch.autograd.grad(results, wanted, seeds, create_graph=has_graph, allow_unused=True)
    )
    return outputs, [next(found) if need else None for need in needs]
