"""Deep unfolding: a fixed number of a solver's iterations, each with trainable parameters."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchia.engine.iterative import IterativeSolver
from torchia.problem.arguments import flag, whole_number
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.signals import Reception, Transmission

_WEIGHTS = Path(__file__).parents[1] / "weights"
_MOST_LAYERS = 10_000  # building more would take minutes


class UnfoldedPrecoder(IterativeSolver):
    """What a solver's `unfolded()` returns. `history` holds the sum rate after each layer.

    Attributes:
        stages: one solver per layer, or a single shared one, whose step is that layer.
        recipe: the solver's name and the arguments of `unfolded()` that rebuild this network.
    """

    def __init__(
        self,
        solver: str,
        stage: Callable[[], IterativeSolver],
        layers: int,
        shared: bool,
        options: dict[str, Any],
    ) -> None:
        layers, shared = whole_number("layers", layers, 1), flag("shared", shared)
        if layers > _MOST_LAYERS and not shared:
            raise ValueError(f"layers must be at most {_MOST_LAYERS} unless shared, got {layers}")
        super().__init__(layers, tolerance=0, history=True, backend="torch")
        self.stages = nn.ModuleList(stage() for _ in range(1 if shared else layers))
        self.takes_serving = bool(self.stages[0].takes_serving)
        self.fills_budgets = bool(self.stages[0].fills_budgets)
        # NumPy scalars would keep a checkpoint from loading with `weights_only=True`.
        plain = {name: getattr(x, "item", lambda x=x: x)() for name, x in options.items()}
        self.recipe = {"solver": solver, "layers": layers, "shared": shared, **plain}

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        stage = self.stages[min(iteration, len(self.stages) - 1)]
        assert isinstance(stage, IterativeSolver)
        return stage.step(problem, state, reception, iteration)

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        stage = self.stages[-1]
        assert isinstance(stage, IterativeSolver)
        return stage.finish(problem, outcome)

    def load_pretrained(self) -> "UnfoldedPrecoder":
        """Take the weights that ship with torchia."""
        stored = torch.load(_WEIGHTS / f"{self.recipe['solver']}.pt", "cpu", weights_only=True)
        for name, value in stored["torchia"]["recipe"].items():
            if self.recipe[name] != value:
                raise ValueError(f"pretrained=True needs {name}={value}, got {self.recipe[name]}")
        self.load_weights(stored["state_dict"], "pretrained=True")
        return self

    def load_weights(self, weights: dict[str, Tensor], source: str) -> None:
        """Load a training checkpoint's `state_dict`, or change nothing if it does not fit."""
        weights = {name.removeprefix("precoder."): value for name, value in weights.items()}
        ours, theirs = (
            {(name, value.shape) for name, value in state.items()}
            for state in (self.state_dict(), weights)
        )
        if ours != theirs:
            raise ValueError(
                f"{source} has weights for other layers than this network's, "
                f"the first being {min(ours ^ theirs)[0]}; for a network with layers of your own, "
                "use load_precoder(path, into=network)"
            )
        self.load_state_dict(weights)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.recipe.items())
