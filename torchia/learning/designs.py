"""The designs of an unfolded network's learned parts.

In the "basic" design, perceptrons see only received powers and rates. The "general" design adds
features of the interference graph, and fades its settings outside the range seen in training.
WMMSE's "robust" design adds features of the estimation errors and of the blocks of subcarriers.

`WMMSEPrecoder.unfolded(pretrained=True)` is general on exact, flat channels and robust on others.
It has the general parameters, and holds what the robust ones differ by as buffers, the offsets. So
every parameter has a gradient on every channel, which optimizers and DDP rely on.
"""

import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from torch import Tensor, nn

from torchia.problem.links import ExactLinks
from torchia.system.pytorch import RealModule

_BASIC_FEATURES = 6  # the most that a basic perceptron takes
WITH_OFFSETS = "general, with offsets"


class Redesignable:
    """A module that can switch between the designs."""

    def redesign(self, design: str) -> None:
        raise NotImplementedError


class RobustModule(RealModule, Redesignable):
    """A part of the general design that can become robust, or take offsets."""

    general_tensors: ClassVar[tuple[str, ...]]  # their names
    robust_parameters: ClassVar[dict[str, tuple[int, ...]]] = {}  # those it adds, with their shapes

    def redesign(self, design: str) -> None:
        """What is new starts at 0, so the output stays."""
        like = getattr(self, self.general_tensors[0])
        for name, shape in self.robust_parameters.items():
            if design == "robust" and not hasattr(self, name):
                self.register_parameter(
                    name, nn.Parameter(like.new_zeros(shape), like.requires_grad)
                )
            elif design != "robust" and hasattr(self, name):
                delattr(self, name)
        shapes = {name: getattr(self, name).shape for name in self.general_tensors}
        for name, shape in (shapes | self.robust_parameters).items():
            if design == WITH_OFFSETS and not hasattr(self, f"{name}_offset"):
                self.register_buffer(f"{name}_offset", like.new_zeros(shape))
            elif design != WITH_OFFSETS and hasattr(self, f"{name}_offset"):
                delattr(self, f"{name}_offset")

    def tensor_for(self, name: str, link_model: ExactLinks) -> Any:
        """The tensor of that name for such channels, or `None` if this design has none."""
        own = getattr(self, name, None)
        offset = None if link_model.is_simplest else getattr(self, f"{name}_offset", None)
        return own if offset is None else offset if own is None else own + offset


def with_offsets(general: Mapping[str, Tensor], robust: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The state dict of the design `WITH_OFFSETS`, from those of the two others."""
    offsets = {f"{name}_offset": x - general.get(name, 0) for name, x in robust.items()}
    return {**general, **offsets}


def design_of(state_dict: Mapping[str, Any], prefix: str = "") -> str | None:
    """The design that the entries under `prefix` belong to, or `None` if they do not show it."""
    own = {name: x for name, x in state_dict.items() if name.startswith(prefix)}
    for ending, design in (("error_readout", "robust"), ("error_readout_offset", WITH_OFFSETS)):
        if any(name.endswith(f".messages.{ending}") for name in own):
            return design
    found = None
    for name, values in own.items():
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
            "these weights are of another design, so the network has new parameters, and an "
            "optimizer that holds the old ones will not train it; build the optimizer after "
            "loading, or the network with that design",
            stacklevel=2,
        )
    if fresh := [name for name in after if name not in before and prefix + name not in state_dict]:
        warnings.warn(
            f"these weights are of another design, and lack {fresh[0]} and {len(fresh) - 1} "
            "more, which now start untrained",
            stacklevel=2,
        )
