"""Rearrange an array from the axis order of a file into `[*batch, rx, tx, Nr, Nt]`."""

import math
import re
from collections.abc import Mapping, Sequence

import einops
from torch import Tensor

from torchia.arguments import whole_number

LINK_AXES = ("rx", "tx", "nr", "nt")
NATIVE = "... rx tx nr nt"
_NAME = r"[A-Za-z](?:\w*[A-Za-z0-9])?|1"
_GROUP = rf"\(\s*(?:(?:{_NAME})\b\s*)+\)|(?:{_NAME})\b|\.\.\."


def arrange(array: Tensor, layout: str, sizes: Mapping[str, int]) -> Tensor:
    """`layout` is an einops pattern. A link axis that it omits has size 1."""
    groups = _groups(layout)
    names = [name for group in groups for name in group if name != "1"]
    for name, size in sizes.items():
        if name not in names:
            raise ValueError(f"a size was given for {name!r}, which is not in layout {layout!r}")
        whole_number(f"the size of {name}", size, 1)
    _require_fit(array.shape, groups, sizes, layout)
    batch = [name for name in names if name not in LINK_AXES]
    links = [name if name in names else "1" for name in LINK_AXES]
    return einops.rearrange(array, f"{layout} -> {' '.join(batch + links)}", **sizes)


def _groups(layout: str) -> list[list[str]]:
    """The names on each axis: `"rx (tx nt)"` gives `[["rx"], ["tx", "nt"]]`."""
    if not isinstance(layout, str) or not re.fullmatch(rf"\s*(?:(?:{_GROUP})\s*)+", layout):
        raise ValueError(f"layout must be axis names, as in '(rx nr) (tx nt)', got {layout!r}")
    groups = [group.strip("()").split() for group in re.findall(_GROUP, layout)]
    names = [name for group in groups for name in group if name != "1"]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"layout must name each axis once, but {layout!r} repeats {name!r}")
        if name not in LINK_AXES and name.lower() in LINK_AXES:
            raise ValueError(f"layout must spell {name!r} as {name.lower()!r}, got {layout!r}")
    if not set(names) & set(LINK_AXES):
        raise ValueError(f"layout must use some of {', '.join(LINK_AXES)}, got {layout!r}")
    return groups


def _require_fit(
    shape: Sequence[int], groups: list[list[str]], sizes: Mapping[str, int], layout: str
) -> None:
    problem = f"layout {layout!r} does not fit shape {list(shape)}"
    if ["..."] in groups:
        at, spare = groups.index(["..."]), max(len(shape) - len(groups) + 1, 0)
        groups = groups[:at] + [["..."]] * spare + groups[at + 1 :]
    if len(groups) != len(shape):
        raise ValueError(f"{problem}: it has {len(groups)} axes, and the array {len(shape)}")
    known = {"1": 1, **sizes}
    for length, group in zip(shape, groups, strict=True):
        unknown = [name for name in group if name not in known]
        if len(unknown) > 1:
            raise ValueError(
                f"{problem}: to split {length} into ({' '.join(group)}), "
                f"give the size of {' or '.join(unknown)}"
            )
        product = math.prod(known.get(name, 1) for name in group)
        if length % product or (not unknown and length != product):
            given = ", ".join(f"{name}={known[name]}" for name in group if name in known)
            raise ValueError(f"{problem}: an axis of {length} cannot have {given}")
