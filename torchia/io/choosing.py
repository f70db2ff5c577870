"""Pick a file's variable and layout, or explain the choice that the user has to make."""

import math
import os
import re
import shlex
from collections.abc import Sequence

import numpy as np

from torchia.io.layouts import NATIVE, Layout, example_layout, is_plainly_native, joined
from torchia.io.variables import Cell, Variable

Variables = dict[str, Variable | Cell]
_MOST_LISTED = 20


def chosen_variable(
    path: str | os.PathLike[str], variables: Variables, wanted: str | Sequence[str] | None
) -> tuple[str, Variable | Cell]:
    """`wanted` is one name, or those of the real and the imaginary part, such as `"Hr,Hi"`."""
    if wanted is None:
        whole = [name for name in variables if "{" not in name] or list(variables)
        # A scalar beside an array is a setting, such as the noise, and not a second candidate.
        candidates = [name for name in whole if not _is_scalar(variables[name])] or whole
        if len(candidates) != 1:
            raise ValueError(f"variable must be given: {advice(path, variables)}")
        return candidates[0], variables[candidates[0]]
    if isinstance(wanted, str) and wanted in variables:
        return wanted, variables[wanted]
    names = re.split(r"\s*,\s*(?![^{]*})", wanted) if isinstance(wanted, str) else list(wanted)
    if len(names) != 2 or not all(name in variables for name in names):
        raise ValueError(f"variable must be in the file, got {wanted!r}: {advice(path, variables)}")
    real, imaginary = (variables[name] for name in names)
    if isinstance(real, Cell) or isinstance(imaginary, Cell) or real.shape != imaginary.shape:
        raise ValueError(f"variable must name two arrays of one shape, got {real} and {imaginary}")
    dtype = joined(np.empty(0, real.dtype), np.empty(0, imaginary.dtype)).dtype
    return ",".join(names), Variable(
        real.shape,
        dtype,
        lambda box: joined(real.fetch(box), imaginary.fetch(box)),
        real.from_matlab,
    )


def default_layout(variable: Variable | Cell) -> str | None:
    """The layout that needs no saying, if there is one. A cell's layout is that of its entries."""
    if isinstance(variable, Variable):
        return NATIVE if is_plainly_native(variable.shape, variable.from_matlab) else None
    entries = [entry for row in variable.rows for entry in row]
    if not entries[0].from_matlab:
        return "... nr nt"
    return "nr nt" if all(len(entry.shape) == 2 for entry in entries) else None


def listing(variables: Variables) -> list[str]:
    """A line per variable. The entries of a cell are left out where it reads as one network."""
    cells = tuple(
        f"{name}{{" for name, x in variables.items() if isinstance(x, Cell) and _is_network(x)
    )
    lines = [f"{name} {x}" for name, x in variables.items() if not name.startswith(cells)]
    hidden = len(lines) - _MOST_LISTED
    return lines[:_MOST_LISTED] + [f"and {hidden} more"] * (hidden > 0)


def example_command(
    path: str | os.PathLike[str], variables: Variables, name: str | None = None
) -> str:
    """A command that runs on that variable, or else the largest, and how it would read it."""
    usable = {n: x for n, x in variables.items() if isinstance(x, Variable) or _is_network(x)}
    if name not in usable:
        name = max(usable, key=lambda n: usable[n].complex_bytes)
    variable, words = variables[name], ["torchia", "solve", os.fspath(path)]
    if len(variables) > 1:
        words += ["--variable", name]
    layout, sizes = default_layout(variable), dict[str, int]()
    if layout is None:
        layout, sizes = (
            ("nr nt ...", {})
            if isinstance(variable, Cell)
            else example_layout(variable.shape, variable.from_matlab)
        )
        words += ["--layout", layout]
        words += ["--axes", ",".join(f"{n}={size}" for n, size in sizes.items())] if sizes else []
    if isinstance(variable, Cell):
        reading = f"{len(variable.rows)} user(s)"
    else:
        users, _, nr, nt = Layout(layout, variable.shape, sizes, variable.from_matlab).link_shape
        reading = f"{users} user(s) with {nr}x{nt} links"
    command = shlex.join([*words, "--snr-db", "20"])
    return f"Only you know the axes; if they are those of {reading}, run: {command}"


def advice(path: str | os.PathLike[str], variables: Variables, name: str | None = None) -> str:
    if not variables:
        return f"{path} holds no numeric arrays (pickled objects are never opened)"
    return f"{path} holds {'; '.join(listing(variables))}. " + example_command(
        path, variables, name
    )


def _is_scalar(variable: Variable | Cell) -> bool:
    return isinstance(variable, Variable) and math.prod(variable.shape) == 1


def _is_network(cell: Cell) -> bool:
    return len(cell.rows) == len(cell.rows[0])
