"""Trained networks: Lightning checkpoints with a `torchia` entry that says how to rebuild them."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchia.engine.user_code import behaves_like
from torchia.io.variables import require_format_version
from torchia.solvers.over_the_air import OverTheAirPrecoder, over_the_air, settings_of
from torchia.solvers.registry import build, unfolded
from torchia.solvers.unfolded import UnfoldedPrecoder, design_in_use, load_weights

# Version 2 adds user-defined modules, 3 the `design` argument, 4 replaced layers, 5 `streams`,
# 6 the robust design and its offsets, and 7 `over_the_air`. A checkpoint is written in the oldest
# version that can hold it.
FORMAT_VERSION = 7


def network_of(precoder: nn.Module) -> nn.Module:
    """The unfolded network that it runs over the air, or else itself."""
    return precoder.solver if isinstance(precoder, OverTheAirPrecoder) else precoder


def recipe_of(precoder: nn.Module) -> dict[str, Any]:
    """The arguments of `unfolded()` that rebuild it, or else the name of its class."""
    precoder = network_of(precoder)
    recipe = precoder.recipe if isinstance(precoder, UnfoldedPrecoder) else {}
    if "solver" in recipe:
        return recipe
    return {"class": f"{type(precoder).__module__}.{type(precoder).__qualname__}", **recipe}


def checkpoint_header(precoder: nn.Module, arguments: dict[str, Any]) -> dict[str, Any]:
    """The checkpoint's `torchia` entry. `arguments` are the constructor's, where known."""
    if isinstance(precoder, OverTheAirPrecoder):
        header = checkpoint_header(precoder.solver, arguments)
        return header | {"format_version": 7, "over_the_air": settings_of(precoder)}
    recipe = recipe_of(precoder)
    if isinstance(precoder, UnfoldedPrecoder) and "solver" in recipe:
        replaced = replaced_layers(precoder)
        version = 5 if "streams" in recipe else 4 if replaced else 3 if "design" in recipe else 1
        version = version if design_in_use(precoder) in ("basic", "general") else 6
        header = {"format_version": version, "recipe": recipe}
        return header | {"replaced": replaced} if replaced else header
    plain = {name: value for name, value in arguments.items() if _is_plain(value)}
    return {"format_version": 2, "recipe": recipe, "arguments": plain}


def replaced_layers(precoder: nn.Module) -> dict[str, str]:
    """The class name of each submodule that differs from what `unfolded(**recipe)` builds.

    The state dict cannot show this: a replacement may have no parameters, or the same ones.
    """
    precoder, recipe = network_of(precoder), recipe_of(precoder)
    if "solver" not in recipe:
        return {}

    def described(network: nn.Module) -> dict[str, tuple[type, str]]:
        modules = network.named_modules(remove_duplicate=False)
        return {name: (behaves_like(type(x)), x.extra_repr()) for name, x in modules if name}

    own, rebuilt = described(precoder), described(unfolded(**recipe))
    changed = [name for name in own | rebuilt if own.get(name) != rebuilt.get(name)]
    return {name: own[name][0].__name__ if name in own else "None" for name in changed}


def require_replaced_layers(header: dict[str, Any], precoder: nn.Module, source: str) -> None:
    """Refuse to put the weights of a network with replaced layers into one without them."""
    stored, present = header.get("replaced", {}), replaced_layers(precoder)
    if missing := [name for name in stored if name not in present]:
        raise ValueError(
            f"{source} was trained with {stored[missing[0]]} as {missing[0]}, and a checkpoint "
            "never imports code; build the network as it was trained, and use "
            "load_precoder(path, into=network), or name a function that builds it with --solver"
        )
    if others := [name for name in stored if stored[name] != present[name]]:
        warnings.warn(
            f"{source} was trained with {stored[others[0]]} as {others[0]}, but this network has "
            f"{present[others[0]]} there",
            stacklevel=4,
        )


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return "class_path" not in value and _is_plain([*value, *value.values()])
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"the checkpoint must be a file, but there is none at {str(path)!r}"
        )
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["torchia"]["format_version"]
    except Exception as error:  # damaged files fail in many ways
        kind = type(error).__name__
        raise ValueError(f"{path} is not a checkpoint of a torchia network ({kind})") from error
    require_format_version(path, version, FORMAT_VERSION)
    return checkpoint


def load_precoder(path: str | os.PathLike[str], into: nn.Module | None = None) -> Any:
    """The trained network in a checkpoint of `torchia fit`, read with `weights_only=True`.

    One that was trained over the air comes back as an `OverTheAirPrecoder`.

    Args:
        path: the checkpoint.
        into: if you trained your own module or layers, an instance to load the weights into.
    """
    return _restore(read_checkpoint(path), str(path), into)


def _restore(checkpoint: dict[str, Any], path: str, into: nn.Module | None) -> nn.Module:
    recipe = checkpoint["torchia"]["recipe"]
    if into is None and "class" in recipe:
        raise ValueError(
            f"{path} holds the weights of a {recipe['class']!r}, and a checkpoint never imports "
            "code; name that class with --solver or as the entry's solver in a sweep, or use "
            "load_precoder(path, into=module)"
        )
    if not isinstance(into, nn.Module | None):
        raise TypeError(f"into must be a torch.nn.Module instance, got {into!r}")
    precoder = unfolded(**recipe) if into is None else into
    require_replaced_layers(checkpoint["torchia"], precoder, path)
    weights = checkpoint["state_dict"]
    if settings := checkpoint["torchia"].get("over_the_air"):
        weights = {name.removeprefix("precoder.solver."): x for name, x in weights.items()}
    load_weights(network_of(precoder), weights, path)
    if settings and not isinstance(precoder, OverTheAirPrecoder):
        precoder = over_the_air(precoder, settings, f"over_the_air in {path}")
    return precoder.eval()


def load_solver(path: str, import_path: str | None, options: dict[str, Any]) -> nn.Module:
    """Load a checkpoint's precoder, for `torchia solve` and sweeps.

    `import_path` names a user's class, built from the stored arguments as updated by `options`.
    """
    if import_path is None:
        if options:
            raise ValueError(f"a checkpoint is the whole solver, but got {[*options]}")
        return load_precoder(path)
    if not (isinstance(import_path, str) and "." in import_path):
        raise ValueError(
            f"a checkpoint is the whole solver, and goes only with the import path of your own "
            f"class, got {import_path!r}"
        )
    checkpoint = read_checkpoint(path)
    stored = checkpoint["torchia"].get("arguments", {})
    return _restore(checkpoint, path, build(import_path, **stored | options))
