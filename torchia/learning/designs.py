"""The two designs of an unfolded network's learned parts.

In the "basic" design, perceptrons see only received powers and rates. The "general" design adds
features of the interference graph, and fades its settings outside the range seen in training.
"""

import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import nn

_BASIC_FEATURES = 6  # the most that a basic perceptron takes


class Redesignable:
    """A module that can switch between the two designs."""

    def redesign(self, is_general: bool) -> None:
        raise NotImplementedError


def design_of(state_dict: Mapping[str, Any], prefix: str = "") -> str | None:
    """The design that the entries under `prefix` belong to, or `None` if they do not show it."""
    found = None
    for name, values in state_dict.items():
        if not name.startswith(prefix):
            continue
        is_wide = name.endswith("exponent.hidden_weight") and values.shape[-1] > _BASIC_FEATURES
        if is_wide or name.endswith((".trusted_range", ".messages.deciding")):
            return "general"
        found = "basic" if name.endswith(".hidden_weight") else found
    return found


@contextmanager
def warning_of_lost_parameters(
    network: nn.Module, state_dict: Mapping[str, Any], prefix: str
) -> Iterator[None]:
    """Warn if switching to the design of `state_dict` drops parameters or adds untrained ones."""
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
    if fresh := [name for name in after if name not in before and prefix + name not in state_dict]:
        warnings.warn(
            f"these weights are of the other design, and lack {fresh[0]} and {len(fresh) - 1} "
            "more, which now start untrained",
            stacklevel=2,
        )
