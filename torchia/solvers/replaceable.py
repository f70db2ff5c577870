"""What solvers that are made of replaceable layers have in common."""

from collections.abc import Mapping

from torch import nn

from torchia.system.pytorch import has_children, is_hooked


def layer_or(name: str, replacement: nn.Module | None, default: nn.Module) -> nn.Module:
    if replacement is not None and not isinstance(replacement, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module instance, got {replacement!r}")
    return default if replacement is None else replacement


def are_stock(solver: nn.Module, kinds: Mapping[str, type[nn.Module]]) -> bool:
    """Whether those layers are the plain ones, without settings or hooks, as a kernel has them."""
    for name, kind in kinds.items():
        layer = getattr(solver, name)
        if type(layer) is not kind or has_children(layer) or is_hooked(layer):
            return False
    return True
