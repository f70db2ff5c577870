"""Everything that needs PyTorch's private names, so that an upgrade has one file to check.

Mostly it tells which transform (autograd, `vmap`, tracing, compiling) a call is under.
docs/derivatives.md says what each of them gets.
"""

import copy
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn, TypeVar, cast

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils._pytree import tree_flatten, tree_unflatten

_Function = TypeVar("_Function", bound=Callable[..., Any])
_caller = ContextVar("caller", default="")
LIBRARY_PATH = torch._C.__file__  # the compiled part of PyTorch, which links to its OpenMP
_never_compiled = functools.cache(torch.compiler.disable)


def entry_point(function: _Function) -> _Function:
    """Mark a function that PyTorch or a user calls. Refusals name the outermost such call.

    It runs outside `torch.compile`'s graph, since inductor gets complex gradients wrong; see
    docs/derivatives.md.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        is_module = len(arguments) > 0 and isinstance(arguments[0], nn.Module)
        name = type(arguments[0]).__name__ if is_module else function.__qualname__
        outermost = None
        try:
            if torch.compiler.is_dynamo_compiling():
                torch._dynamo.graph_break(
                    msg=f"{name} runs outside the compiled graph; "
                    "use torch.compile with fullgraph=False, or torch.export with strict=False"
                )
            outermost = None if _caller.get() else _caller.set(name)
            if "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
                refuse("cannot go to ONNX, which lacks complex linear algebra; use torch.export")
            # Importing the compiler takes seconds, and until then nothing is being compiled.
            if "torch._dynamo" not in sys.modules:
                return function(*arguments, **keywords)
            if torch._dynamo.config.compiled_autograd and torch.is_grad_enabled():
                raise NotImplementedError(
                    f"{name} cannot have its backward pass compiled; "
                    "turn torch._dynamo.config.compiled_autograd off"
                )
            if torch._C._dynamo.eval_frame.get_eval_frame_callback() is None:
                return function(*arguments, **keywords)
            return _never_compiled(function)(*arguments, **keywords)
        finally:
            if outermost is not None:
                _caller.reset(outermost)

    return cast(_Function, call)


def caller() -> str:
    return _caller.get() or "torchia"


@contextmanager
def on_behalf_of(name: str) -> Iterator[None]:
    token = _caller.set(name)
    try:
        yield
    finally:
        _caller.reset(token)


def refuse(complaint: str) -> NoReturn:
    raise NotImplementedError(f"{caller()} {complaint}")


def is_recording() -> bool:
    """Whether the operations are being recorded, to run on other values later."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def is_functional() -> bool:
    """Whether any transform of `torch.func` is active."""
    return _functorch.peek_interpreter_stack() is not None


def are_ordinary(tensors: Sequence[Tensor | None]) -> bool:
    """Whether they are numbers in memory, which nothing but autograd is watching."""
    if is_functional() or forward_ad._current_level >= 0 or torch._C._len_torch_dispatch_stack():
        return False
    if torch.compiler.is_compiling() or torch._C._is_tracing():
        return False
    for values in tensors:
        is_plain = type(values) is Tensor or type(values) is nn.Parameter
        if values is not None and not (is_plain and torch._C._has_storage(values)):
            return False
    return True


def is_hooked(module: nn.Module) -> bool:
    """Whether anything would notice if it were not called."""
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)


def is_captured(values: Tensor) -> bool:
    """Whether operations on them go into a CUDA graph."""
    return values.is_cuda and torch.cuda.is_current_stream_capturing()


def forward_levels() -> list[int]:
    """The levels of `torch.func` that are in forward mode."""
    stack = _functorch.get_interpreter_stack() or []
    return [level.level() for level in stack if level.key() == _functorch.TransformType.Jvp]


def _layers(values: Tensor) -> Iterator[Tensor]:
    """`values` as each level of `torch.func` sees it, down to the plain tensor."""
    yield values
    while _functorch.is_functorch_wrapped_tensor(values):
        values = _functorch.get_unwrapped(values)
        yield values


def _present(tensors: tuple[Tensor | None, ...]) -> list[Tensor]:
    present = [values for values in tensors if values is not None]
    is_wrapped = any(map(_functorch.is_functorch_wrapped_tensor, present))
    return [layer for values in present for layer in _layers(values)] if is_wrapped else present


def is_mapped(*tensors: Tensor | None) -> bool:
    """Whether `vmap` runs over any of them."""
    return any(map(_functorch.is_batchedtensor, _present(tensors)))


def has_tangent(*tensors: Tensor | None) -> bool:
    """Whether forward mode may be following any of them."""
    if forward_ad._current_level < 0:
        return False
    if levels := forward_levels():
        return any(_functorch.maybe_get_level(x) in levels for x in _present(tensors))
    plain = (x for x in _present(tensors) if not _functorch.is_functorch_wrapped_tensor(x))
    with torch._C._DisableFuncTorch():
        return any(forward_ad.unpack_dual(x).tangent is not None for x in plain)


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether a backward pass may reach any of them."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in _present(tensors))


def is_differentiated(*tensors: Tensor | None) -> bool:
    """Whether any derivative by them may be asked for, as it always may of a recording."""
    return needs_gradient(*tensors) or has_tangent(*tensors) or is_recording()


def has_values(values: Tensor) -> bool:
    """Whether there are numbers for `seen` to show."""
    is_symbolic = torch.compiler.is_exporting() or _functorch.is_legacy_batchedtensor(values)
    return not (values.is_meta or is_symbolic)


def seen(values: Tensor) -> Tensor:
    """The numbers in `values`, for a check only. The axes that `vmap` hides come first."""
    while _functorch.is_functorch_wrapped_tensor(values):
        is_batched = _functorch.is_batchedtensor(values)
        axis, values = _functorch.maybe_get_bdim(values), _functorch.get_unwrapped(values)
        if is_batched and axis:
            with torch._C._DisableFuncTorch():
                values = values.movedim(axis, 0)
    return values


def constant(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on plain tensors, outside of `torch.func`. Its result has no derivative."""
    if not is_functional():
        return function(*arguments)
    leaves, structure = tree_flatten(arguments)
    results = []

    class Constant(torch.autograd.Function):  # each level unwraps the arguments of one of these
        @staticmethod
        def forward(*plain: Any) -> None:
            results.append(function(*tree_unflatten(plain, structure)))

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
            pass

        vmap = setup_context  # needed to be under `jacfwd`, which maps none of the arguments

    Constant.apply(*(x.detach() if isinstance(x, Tensor) else x for x in leaves))
    return results[0]


def detached(record: Any) -> Any:
    """Nested tuples, without derivatives. Forward mode and recordings both ignore `no_grad`."""
    leaves, structure = tree_flatten(record)
    return tree_unflatten([x.detach() if isinstance(x, Tensor) else x for x in leaves], structure)


def of_fixed_shape(values: Tensor) -> Tensor:
    """`values`, in a way that makes a trace fail on another shape: its steps depend on this one."""
    if torch.jit.is_tracing():
        for axis in range(-values.ndim, 0):
            values = values.unflatten(axis, [int(values.shape[axis])])
    return values


def plain_apply(function: Any) -> Callable[..., Any]:
    """`function.apply` without its checks for `torch.func`, which outlast a small layer."""
    return cast(Any, super(torch.autograd.Function, function)).apply


def standard_gamma(shapes: Tensor, generator: torch.Generator | None) -> Tensor:
    """Gamma variables of unit scale. `torch.distributions` takes no generator."""
    return torch._standard_gamma(shapes, generator)


def modules_of(module: nn.Module) -> list[nn.Module]:
    """It and all within it: much quicker than `modules()`, which builds their names."""
    modules, visited = [module], {module}
    for part in modules:
        for child in part._modules.values():
            if child is not None and child not in visited:
                modules.append(child)
                visited.add(child)
    return modules


def tensors_of(module: nn.Module) -> list[Tensor | None]:
    """Its parameters and buffers."""
    tables = (table for part in modules_of(module) for table in (part._parameters, part._buffers))
    return [values for table in tables for values in table.values()]


def has_children(module: nn.Module) -> bool:
    return any(child is not None for child in module._modules.values())


class AdaptsToWeights(nn.Module):
    """A module that may rebuild itself before a `state_dict` is loaded into it or its parent."""

    def adapt_to(self, weights: dict[str, Any], prefix: str) -> None:
        """Its own entries of `weights` start with `prefix`."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        self.adapt_to(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class RealModule(nn.Module):
    """`.to(torch.complex128)` makes its own parameters float64, where torch's would be complex."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keeping_real(values: Tensor) -> Tensor:
            moved = fn(values)
            return moved.real.clone() if moved.is_complex() and not values.is_complex() else moved

        for child in self.children() if recurse else ():
            child._apply(fn)
        return super()._apply(keeping_real, recurse=False)


def snapshot(module: nn.Module) -> nn.Module:
    """A copy with its present tensors as constants, which `functional_call` will not swap back."""
    copies = {part: copy.copy(part) for part in modules_of(module)}
    for part, own in copies.items():
        tables = constant(detached, (dict(part._parameters), dict(part._buffers)))
        children = {
            name: child if child is None else copies[child] for name, child in part._modules.items()
        }
        vars(own).update(_parameters=tables[0], _buffers=tables[1], _modules=children)
    return copies[module]
