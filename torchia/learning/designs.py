"""The two designs of an unfolded network's learned parts: "basic", and "general"."""

import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import nn

_BASIC_FEATURES = 6  # the most that a basic perceptron takes


class Redesignable:
    """A module that has both."""

    def redesign(self, is_general: bool) -> None:
        raise NotImplementedError


def design_of(weights: Mapping[str, Any], prefix: str = "") -> str | None:
    """By the entries of a `state_dict` that start with `prefix`, if they tell."""
    found = None
    for name, values in weights.items():
        if not name.startswith(prefix):
            continue
        is_wide = name.endswith("exponent.hidden_weight") and values.shape[-1] > _BASIC_FEATURES
        if is_wide or name.endswith((".trusted_range", ".messages.deciding")):
            return "general"
        found = "basic" if name.endswith(".hidden_weight") else found
    return found


@contextmanager
def warning_of_lost_parameters(
    network: nn.Module, weights: Mapping[str, Any], prefix: str
) -> Iterator[None]:
    """Around a change of design to suit `weights`, which may replace the network's parameters."""
    before = {name: weakref.ref(x) for name, x in network.named_parameters()}
    yield
    after = dict(network.named_parameters())
    if any(name not in after and ref() is not None for name, ref in before.items()):
        warnings.warn(
            "these weights are of the other design, so the network has new parameters, and an "
            "optimizer that holds the old ones will not train it; build the optimizer after "
            "loading, or the network with that design",
            stacklevel=2,
        )
    if fresh := [name for name in after if name not in before and prefix + name not in weights]:
        warnings.warn(
            f"these weights are of the other design, and lack {fresh[0]} and {len(fresh) - 1} "
            "more, which now start untrained",
            stacklevel=2,
        )
