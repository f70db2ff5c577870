"""Deep unfolding: a fixed number of a solver's iterations, each with trainable parameters."""

import copy
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchia.algorithms.base import Algorithm
from torchia.engine.iterative import IterativeSolver
from torchia.learning.designs import (
    WITH_OFFSETS,
    Redesignable,
    design_of,
    warning_of_lost_parameters,
    with_offsets,
)
from torchia.learning.neighbourhood import Neighbourhood, neighbourhood_of, using_neighbourhood
from torchia.problem.arguments import one_of, require_finite, true_or_false, whole_number
from torchia.problem.budget_checks import overspending
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import Topology, first
from torchia.signals import Reception, Transmission
from torchia.system.pytorch import AdaptsToWeights

DEFAULT_WEIGHTS = "general"
_WEIGHTS = Path(__file__).parents[1] / "weights"
NAMED_WEIGHTS = {  # of each solver, with their designs
    "reconfigurable": {"general": "general", "rayleigh": "basic", "over_the_air": "basic"},
    "wmmse": {"general": "general", "rayleigh": "basic", "robust": "robust"},
}
_MOST_LAYERS = 10_000  # building more would take minutes


class UnfoldedPrecoder(IterativeSolver, AdaptsToWeights):
    """A fixed number of steps with trainable parameters, called like a solver.

    It starts as a solver does, and its `history` holds the sum rate after each layer.

    Args:
        step: a module, of which each layer gets a copy; or a function that makes one. It is called
            as `step(problem, state, reception)`, with the records of `torchia.layers`, and returns
            beamformers `[B, K, Nt, d]` within the unit budgets, or a `Transmission`. It may also be
            an `IterativeSolver`, whose own `step` is then taken.
        layers: how many.
        shared: use that one module in all layers.
        backend: `"torch"` keeps torchia's layers from running fused, and `"fused"` raises if one
            cannot.
        streams: at most so many a user: one number, or one for each.

    Attributes:
        stages: the module of each layer, or a single shared one.
        recipe: for a solver's `unfolded()`, its name and the arguments that rebuild this network.

    Example:
        >>> from torchia import WMMSEPrecoder
        >>> UnfoldedPrecoder(WMMSEPrecoder(), 3, backend="torch")(torch.ones(1, 1, 1, 1)).history
        tensor([1., 1., 1.])
    """

    is_made_of_layers = True

    def __init__(
        self,
        step: nn.Module | Callable[[], nn.Module],
        layers: int = 10,
        *,
        shared: bool = False,
        backend: str = "auto",
        streams: int | Sequence[int] | None = None,
    ) -> None:
        layers, shared = whole_number("layers", layers, 1), true_or_false("shared", shared)
        if layers > _MOST_LAYERS and not shared:
            raise ValueError(f"layers must be at most {_MOST_LAYERS} unless shared, got {layers}")
        super().__init__(layers, tolerance=0, history=True, backend=backend, streams=streams)
        self.stages = nn.ModuleList(_stage(step, shared) for _ in range(1 if shared else layers))
        self.takes_serving = bool(getattr(self.stages[0], "takes_serving", True))
        self.takes_budgets = bool(getattr(self.stages[0], "takes_budgets", False))
        self.fills_budgets = bool(getattr(self.stages[0], "fills_budgets", False))
        self.recipe: dict[str, Any] = {"layers": layers, "shared": shared}
        if streams is not None:  # as plain numbers, which a checkpoint can hold
            self.recipe["streams"] = np.asarray(streams).tolist()

    @property
    def stays_in_span(self) -> bool:  # type: ignore[override]
        return all(getattr(stage, "stays_in_span", False) for stage in self.stages)

    @property
    def takes_link_models(self) -> bool:  # type: ignore[override]
        return all(getattr(stage, "takes_link_models", False) for stage in self.stages)

    def describe(self, solver: str, options: dict[str, Any]) -> None:
        """Note that `unfolded(**options)` of the solver with that name made this network."""
        # NumPy scalars would keep a checkpoint from loading with `weights_only=True`.
        plain = {name: getattr(x, "item", lambda x=x: x)() for name, x in options.items()}
        self.recipe = {"solver": solver, **self.recipe, **plain}

    def prepared(self, design: str | None, pretrained: bool | str) -> "UnfoldedPrecoder":
        """With what those arguments of `unfolded()` ask for."""
        solver = self.recipe["solver"]
        named = NAMED_WEIGHTS[solver]
        design = None if design is None else one_of("design", design, sorted({*named.values()}))
        if not isinstance(pretrained, str):
            if not true_or_false("pretrained", pretrained):
                return self._redesigned(design)
            if design in (None, "general") and "robust" in named:
                weights = with_offsets(self._shipped(DEFAULT_WEIGHTS), self._shipped("robust"))
                load_weights(self._redesigned(WITH_OFFSETS), weights, "pretrained=True")
                return self
            pretrained = next((name for name in named if named[name] == design), DEFAULT_WEIGHTS)
        own = named[one_of("pretrained", pretrained, list(named))]
        # These designs add to the one before, so training can go on from its weights.
        extends = (solver, own, design) in (
            ("reconfigurable", "basic", "general"),
            ("wmmse", "general", "robust"),
        )
        if design not in (None, own) and not extends:
            raise ValueError(f"pretrained={pretrained!r} needs design={own!r}, got {design!r}")
        return self._redesigned(own).load_pretrained(pretrained)._redesigned(design)

    def _differs_from(self, design: str | None) -> bool:
        return "solver" in self.recipe and design not in (None, design_in_use(self))

    def _redesigned(self, design: str | None) -> "UnfoldedPrecoder":
        if design is None or not self._differs_from(design):
            return self
        for module in list(self.modules()):
            if isinstance(module, Redesignable):
                module.redesign(design)
        for stage in self.stages[1:]:
            if hasattr(stage, "survey"):  # only the first layer needs it
                del stage.survey
        self.recipe = {name: x for name, x in self.recipe.items() if name != "design"}
        if design != "basic":
            self.recipe["design"] = "general" if design == WITH_OFFSETS else design
        return self

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        if strict and self._differs_from(design := design_of(state_dict)):
            # A misfit must show before the present weights are given up.
            copy.deepcopy(self)._redesigned(design).load_state_dict(state_dict)
        return super().load_state_dict(state_dict, strict, assign)

    def adapt_to(self, weights: dict[str, Any], prefix: str) -> None:
        # `unfolded()` has to take the weights of `unfolded(pretrained=True)`, and the reverse.
        if self._differs_from(design := design_of(weights, prefix)):
            with warning_of_lost_parameters(self, weights, prefix):
                self._redesigned(design)

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        stage = self.stages[0]
        own = stage.stream_limits(topology) if isinstance(stage, Algorithm) else None
        return tuple(map(min, own or topology.full_streams, topology.full_streams))

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        stage = self.stages[0]
        state = stage.begin(problem, state) if isinstance(stage, Algorithm) else state
        if self._needs_neighbourhood:
            return state._replace(memory=(*neighbourhood_of(problem), *state.memory))
        return state

    @property
    def _needs_neighbourhood(self) -> bool:
        return "design" in self.recipe and self.recipe["solver"] == "reconfigurable"

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        stage = self.stages[min(iteration, len(self.stages) - 1)]
        if not isinstance(stage, Algorithm):
            return _checked(stage(problem, state, reception), state, problem)
        if not self._needs_neighbourhood:
            return stage.step(problem, state, reception, iteration)
        place, state = Neighbourhood(*state.memory[:2]), state._replace(memory=state.memory[2:])
        with using_neighbourhood(place):
            sent = stage.step(problem, state, reception, iteration)
        return sent._replace(memory=(*place, *sent.memory))

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        stage = self.stages[-1]
        is_own_step = "solver" not in self.recipe
        if is_own_step and (complaint := overspending(problem, outcome.constant_beamformers)):
            raise ValueError(complaint)
        if isinstance(stage, Algorithm):
            return stage.finish(problem, outcome)
        return super().finish(problem, outcome)

    def load_pretrained(self, name: str = DEFAULT_WEIGHTS) -> "UnfoldedPrecoder":
        """Take the weights of that name that ship with torchia."""
        if "solver" not in self.recipe:
            raise ValueError(
                "weights ship only for a solver's unfolded(), not for a step of your own"
            )
        load_weights(self, self._shipped(name), f"pretrained={name!r}")
        return self

    def _shipped(self, name: str) -> dict[str, Tensor]:
        solver = self.recipe["solver"]
        file = f"{solver}_{one_of('name', name, list(NAMED_WEIGHTS[solver]))}.pt"
        stored = torch.load(_WEIGHTS / file, "cpu", weights_only=True)
        for key, value in stored["torchia"]["recipe"].items():
            if key != "design" and self.recipe[key] != value:
                raise ValueError(f"pretrained needs {key}={value}, got {self.recipe[key]}")
        return {key.removeprefix("precoder."): x for key, x in stored["state_dict"].items()}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.recipe.items())


def design_in_use(network: UnfoldedPrecoder) -> str:
    """That of its `recipe`, which does not tell of offsets."""
    has_offsets = hasattr(getattr(network.stages[0], "messages", None), "deciding_offset")
    return WITH_OFFSETS if has_offsets else network.recipe.get("design", "basic")


def load_weights(network: nn.Module, weights: dict[str, Any], source: str) -> None:
    """Load a training checkpoint's `state_dict`, or change nothing if it does not fit."""
    weights = {name.removeprefix("precoder."): value for name, value in weights.items()}
    own = network.state_dict()
    for name, part in network.named_modules():
        prefix = name and f"{name}."
        if isinstance(part, UnfoldedPrecoder) and part._differs_from(design_of(weights, prefix)):
            own = {key: x for key, x in own.items() if not key.startswith(prefix)}
            trial = copy.deepcopy(part)._redesigned(design_of(weights, prefix))
            own |= trial.state_dict(prefix=prefix)
    for name in sorted(own.keys() | weights.keys()):
        shapes = [
            getattr(x[name], "shape", ())
            for x in (own, weights)
            if name in x and not is_lazy(x[name])
        ]
        if name not in own or name not in weights or len(set(shapes)) > 1:
            raise ValueError(
                f"{source} has weights for other layers than this network's, the first being "
                f"{name}; for a network with layers of your own, build it as it was trained, and "
                "use load_precoder(path, into=network)"
            )
    network.load_state_dict(weights)


def needs_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _stage(step: Any, shared: bool) -> nn.Module:
    if isinstance(step, nn.Module):
        return step if shared else copy.deepcopy(step)
    made = step() if needs_no_arguments(step) else step
    if not isinstance(made, nn.Module):
        raise TypeError(
            f"step must be a torch.nn.Module, or make one without arguments, got {made!r}"
        )
    return made


def _checked(sent: Any, before: Transmission, problem: Problem) -> Transmission:
    """What a step of the user's own returned, as a state."""
    columns = sent.precoders if isinstance(sent, Transmission) else sent
    shape = before.precoders.shape
    if not isinstance(columns, Tensor) or columns.shape != shape:
        found = list(columns.shape) if isinstance(columns, Tensor) else type(sent).__name__
        raise ValueError(
            f"step must return beamformers [B, K, Nt, d] = {list(shape)} or a Transmission, "
            f"got {found}"
        )
    require_finite("the beamformers of step", columns)
    columns = columns.to(problem.links.dtype)
    if problem.topology.is_capped:  # a step may fill the columns that only other users have
        allowed = first(problem.topology.full_streams, shape[-1], columns.device)
        columns = columns * allowed.unsqueeze(-2)
        sent = (
            sent._replace(powers=sent.powers * allowed) if isinstance(sent, Transmission) else sent
        )
    if not isinstance(sent, Transmission):
        return Transmission.of_beamformers(columns)
    real = columns.dtype.to_real()
    return Transmission(columns, sent.powers.to(real), sent.gates.to(real), sent.memory)
