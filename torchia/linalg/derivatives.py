"""Custom derivatives that work in forward and reverse mode, and under `torch.func`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.system import pytorch

Tensors = Sequence[Tensor]


class Rule:
    """A function of tensors with a custom derivative: `jvp` is its JVP and `vjp` its VJP.

    `jvp` and `vjp` must be made of differentiable operations on the inputs and the outputs. Then
    derivatives of every order are right.
    """

    needs_outputs = True  # if not, they are not saved, and a user may change them in place

    def value(self, *inputs: Tensor) -> Tensors:
        raise NotImplementedError

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        """Forward mode: the outputs' tangents, from those of the inputs."""
        raise NotImplementedError

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        """Reverse mode: the inputs' gradients, from those of the outputs."""
        raise NotImplementedError

    def __repr__(self) -> str:
        """Without an address: `torch.jit.trace` checks that two traces print alike."""
        return type(self).__name__

    def __call__(self, *inputs: Tensor) -> Tensors:
        if not pytorch.is_differentiated(*inputs):
            return self.value(*inputs)
        if torch.compiler.is_exporting():  # export drops custom derivatives: add the JVP of zeros
            fixed = [x.detach() for x in inputs]
            outputs = self.value(*fixed)
            zeros = [x - y if _is_continuous(x) else x for x, y in zip(inputs, fixed, strict=True)]
            return [x + y for x, y in zip(outputs, self.jvp(fixed, outputs, zeros), strict=True)]
        if len(pytorch.forward_levels()) > 1:  # PyTorch would take the outer tangent for zero
            pytorch.refuse("cannot take forward mode twice; use torch.func.hessian or jacrev")
        self.caller = pytorch.caller()  # for a refusal in the backward pass
        return _Apply.apply(self, *inputs)


def _is_continuous(values: Tensor) -> bool:
    return values.is_floating_point() or values.is_complex()


class _Apply(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Rule, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(rule.value(*inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rule, *tensors = inputs
        ctx.count = len(tensors)
        saved = [*tensors, *(output if ctx.rule.needs_outputs else ())]
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    @pytorch.entry_point  # a compiled function may call `backward()`
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        return None, *ctx.rule.vjp(saved[: ctx.count], saved[ctx.count :], grads)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        saved = ctx.saved_tensors
        return tuple(ctx.rule.jvp(saved[: ctx.count], saved[ctx.count :], tangents))


class Root(Rule):
    """The solution of an equation, differentiated by the implicit function theorem.

    The first input is the solution `[*shape]`, found without a graph. The rest are the equation's
    parameters, each `[*shape, ...]`.
    """

    def partials(self, root: Tensor, *parameters: Tensor) -> Tensors:
        """`d root / d parameter` for each parameter, in the shape of that parameter."""
        raise NotImplementedError

    def value(self, *inputs: Tensor) -> Tensors:
        return [inputs[0].clone()]

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        (root,) = outputs
        terms = [
            (partial.conj() * tangent).real.unsqueeze(-1).flatten(root.ndim).sum(-1)
            for partial, tangent in zip(self.partials(root, *inputs[1:]), tangents[1:], strict=True)
        ]
        return [sum(terms[1:], terms[0])]

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        (grad,) = grads
        return None, *(
            partial * grad.reshape(*grad.shape, *[1] * (partial.ndim - grad.ndim))
            for partial in self.partials(outputs[0], *inputs[1:])
        )


class Tripwire(Rule):
    """A zero whose derivative raises `NotImplementedError`, if `armed` is true anywhere."""

    def __init__(self, message: str) -> None:
        self.message = message

    def value(self, *inputs: Tensor) -> Tensors:
        return [inputs[0].real.new_zeros(())]

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        self._trip(inputs[1])
        return [torch.zeros_like(outputs[0])]

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        self._trip(inputs[1])
        return None, None

    def _trip(self, armed: Tensor) -> None:
        if pytorch.has_values(armed) and pytorch.seen(armed).any():
            raise NotImplementedError(self.message)


def derivative_guard(message: str, source: Tensor, armed: Tensor | None = None) -> Tensor:
    """A zero to add to a result, so that a wrong derivative by `source` raises an error."""
    armed = torch.ones((), dtype=torch.bool, device="cpu") if armed is None else armed
    return Tripwire(message)(source, armed)[0]


class Identity(Rule):
    """The identity. Subclasses override `jvp` or `vjp` to alter or check a derivative."""

    needs_outputs = False

    def value(self, *inputs: Tensor) -> Tensors:
        return [x.clone() for x in inputs]

    def jvp(self, inputs: Tensors, outputs: Tensors, tangents: Tensors) -> Tensors:
        return tangents

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        return grads


class FirstOrderOnly(Identity):
    """The identity, for results whose gradient is right but whose second derivative must raise."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Tensors:
        message = f"{self.caller} has no second derivative: {self.reason}"
        zero = sum(derivative_guard(message, x) for x in inputs)
        return [grad + zero for grad in grads]
