"""Pick the variable that holds the channels, or tell the user which ones to choose from."""

import os
import re
import warnings
from collections.abc import Sequence

from torchia.io.layouts import complex_variable
from torchia.io.listing import Variables, advice, is_named_like_channels, is_scalar, listing
from torchia.io.stacking import is_pattern, stack_matching
from torchia.io.variables import TEXT, Cell, Unreadable, Variable


def choose_variable(
    path: str | os.PathLike[str], variables: Variables, wanted: str | Sequence[str] | None
) -> tuple[str, Variable | Cell]:
    """`wanted` is one name, or those of the real and the imaginary part, such as `"Hr,Hi"`."""
    if wanted is None:
        names = [_only_candidate(path, variables)]
    elif isinstance(wanted, str) and wanted not in variables:
        names = re.split(r"\s*,\s*(?![^{]*})(?![^(]*\))", wanted)  # not at the comma of H{1,2}
    else:
        names = list(wanted) if isinstance(wanted, list | tuple) else [str(wanted)]
    names = [name if name in variables else str(name).removeprefix("/") for name in names]
    patterns = [name for name in names if name not in variables and is_pattern(name)]
    variables = variables | {name: x for name in patterns if (x := stack_matching(name, variables))}
    if len(names) not in (1, 2) or not all(name in variables for name in names):
        raise ValueError(f"variable must be in the file, got {wanted!r}: {advice(path, variables)}")
    found = []
    for name in names:
        if isinstance(entry := variables[name], Unreadable):
            raise ValueError(f"variable must hold numbers, but {path} has {name} {entry}")
        found.append(entry)
    if len(found) == 1:
        return names[0], found[0]
    real, imaginary = found
    if isinstance(real, Cell) or isinstance(imaginary, Cell) or real.shape != imaginary.shape:
        raise ValueError(f"variable must name two arrays of one shape, got {real} and {imaginary}")
    return ",".join(names), complex_variable(real, imaginary)


def sionna_rt_pair(variables: Variables) -> list[str] | None:
    """The names of a saved `(real, imaginary)` pair, as Sionna RT returns its channels."""
    arrays = {n: x for n, x in variables.items() if isinstance(x, Variable) and not is_scalar(x)}
    names = sorted(arrays)
    is_pair = re.fullmatch(r"arr_0 arr_1|(.*)\{1} \1\{2}", " ".join(names))
    return names if is_pair and all(x.dtype.kind == "f" for x in arrays.values()) else None


def _only_candidate(path: str | os.PathLike[str], variables: Variables) -> str:
    numeric = {name: x for name, x in variables.items() if not isinstance(x, Unreadable)}
    if not numeric:
        held = "; ".join(listing(variables))
        raise ValueError(f"{path} holds no numeric arrays" + f", only {held}" * bool(held))
    top_level = [name for name in numeric if "{" not in name] or list(numeric)
    # A scalar beside an array is a setting, such as the noise, and not a second candidate.
    candidates = [name for name in top_level if not is_scalar(numeric[name])] or top_level
    name = candidates[0]
    rest = {
        other: entry
        for other, entry in variables.items()
        if other != name and not other.startswith(f"{name}{{") and not is_scalar(entry)
    }
    hides_channels = any(is_named_like_channels(n) and x != TEXT for n, x in rest.items())
    if len(candidates) > 1 or (hides_channels and not is_named_like_channels(name)):
        raise ValueError(f"variable must be given: {advice(path, variables)}")
    if skipped := {
        n: x for n, x in rest.items() if not isinstance(x, Unreadable) or x.may_hide_channels
    }:
        warnings.warn(
            f"reading {name} from {path}, and passing over {'; '.join(listing(skipped))}. "
            "Name the variable to silence this",
            stacklevel=5,
        )
    return name
