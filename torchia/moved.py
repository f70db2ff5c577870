"""Modules that released manuals or pickles name, though they have since moved or been split.

Importing one gives a module with the names of its new homes.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

NEW_HOMES = {
    "experiments.data": ["experiments.training.data"],
    "layers.learned": ["learning.settings"],
    "layers.message_passing": ["learning.message_passing"],
    "solvers.fair": ["solvers.max_min", "solvers.proportional_fair"],
    "solvers.iterative": ["engine.iterative"],
    "solvers.linear": ["solvers.maximum_ratio", "solvers.zero_forcing"],
}


class _Forwarder:
    """A finder and loader for Python's import system."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "torchia" and module in NEW_HOMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default will do."""

    def exec_module(self, module: ModuleType) -> None:
        for home in NEW_HOMES[module.__name__.removeprefix("torchia.")]:
            names = vars(importlib.import_module(f"torchia.{home}"))
            vars(module).update({name: x for name, x in names.items() if not name.startswith("__")})


finder: Any = _Forwarder()
sys.meta_path.append(finder)
