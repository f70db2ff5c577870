"""Find a user's code in a solver, and check what it does to the channels and the budgets."""

import functools
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from torchia.algorithms.base import Algorithm
from torchia.engine.loop import Residual
from torchia.kernels.step import FusedStep
from torchia.problem.arguments import is_validated
from torchia.problem.budget_checks import overspending
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.system import pytorch

# The methods whose work a kernel does, so that it would ignore an override.
_DONE_BY_KERNELS = ("begin", "step", "update", "split", "objective", "residual", "finish")


def is_from_torchia(definition: Any) -> bool:
    """For a class or a function."""
    return str(getattr(definition, "__module__", "")).startswith("torchia.")


def behaves_like(kind: type) -> type:
    """The class of torchia's that `kind` inherits every method from, or else `kind` itself."""
    base = next(filter(is_from_torchia, kind.__mro__), kind)
    if base is kind:
        return kind
    methods = (name for name, _ in inspect.getmembers(base, inspect.isfunction))
    is_same = all(x.startswith("__") or getattr(kind, x) is getattr(base, x) for x in methods)
    return base if is_same else kind


def has_user_code(solver: nn.Module | Algorithm, overrides_only: bool = False) -> bool:
    """Whether it or any module within it is of a user's class, or has been given another `step`.

    With `overrides_only`, a subclass that overrides no method does not count.
    """
    parts = _parts(solver)
    kinds = {*map(type, parts)} - {nn.ModuleList}
    is_stock = all(map(is_from_torchia, map(behaves_like, kinds) if overrides_only else kinds))
    return not is_stock or any("step" in vars(part) for part in parts)


def _parts(solver: nn.Module | Algorithm) -> list[nn.Module]:
    return pytorch.modules_of(solver) if isinstance(solver, nn.Module) else []


def is_watched(algorithm: Algorithm) -> bool:
    """Whether a user's class, method or hook may see the channels and beamformers.

    Training hooks the learned parts, which work on powers.
    """
    for part in _parts(algorithm):
        is_hooked = pytorch.is_hooked(part) and part is not algorithm
        if is_hooked and not type(part).__module__.startswith("torchia.learning."):
            return True
        if not vars(part).keys().isdisjoint(("forward", *_DONE_BY_KERNELS)):
            return True
    return has_user_code(algorithm, overrides_only=True)


def has_own_step(solver: nn.Module) -> bool:
    """Whether a user's code gets the links, in a step or in a replaced layer."""
    methods = (getattr(solver, name) for name in _DONE_BY_KERNELS if hasattr(solver, name))
    return not all(map(is_from_torchia, methods)) or any(map(has_user_code, solver.children()))


def fused_step_of(algorithm: Algorithm) -> FusedStep | None:
    """Its `fused_step()`, unless it overrides a method that the kernel would replace."""
    is_stock = _are_inherited_with(algorithm, "fused_step", _DONE_BY_KERNELS)
    return algorithm.fused_step() if is_stock else None


def residual_of(algorithm: Algorithm) -> Residual | None:
    """Its `residual`, unless a user's step has replaced the one that computes it."""
    return algorithm.residual if _are_inherited_with(algorithm, "residual", ("step",)) else None


def _are_inherited_with(algorithm: Algorithm, hook: str, methods: tuple[str, ...]) -> bool:
    is_patched = not vars(algorithm).keys().isdisjoint(methods)
    kind: type = type(algorithm)
    return not is_patched and not _overrides(kind, hook, methods)


@functools.lru_cache(256)
def _overrides(kind: Any, hook: str, methods: tuple[str, ...]) -> bool:
    """Whether `kind` has other `methods` than the class that it takes `hook` from."""
    owner = next(base for base in kind.__mro__ if hook in vars(base))
    return any(getattr(kind, name, None) is not getattr(owner, name, None) for name in methods)


@contextmanager
def leaving_links_alone(problem: Problem) -> Iterator[None]:
    """Raise if the block writes into the channels that its result is scored on."""
    given = (problem.links, problem.weights)
    watched = [x.detach() for x in given if _can_be_compared(x)]
    before = [x.clone() for x in watched]
    yield
    if not all(map(torch.equal, watched, before)):
        raise ValueError(
            "a step or layer must leave the channels and weights as they are, but changed them "
            "in place; write H = 3 * H for H *= 3"
        )


def _can_be_compared(values: Tensor | None) -> TypeGuard[Tensor]:
    return values is not None and is_validated(values) and not pytorch.is_functional()


def check_budgets(problem: Problem, outcome: Outcome) -> None:
    if complaint := overspending(problem, outcome.constant_beamformers):
        if not problem.budgets.is_per_transmitter:
            raise ValueError(complaint)
        # Only a warning, since released programs that overspend have to keep running.
        warnings.warn(complaint, stacklevel=2)
