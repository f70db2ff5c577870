"""Say what a file holds, likeliest channels first, and give a command that reads it."""

import math
import os
import re

from torchia.io.layout_guesses import LayoutGuess, guess_layouts
from torchia.io.layouts import NATIVE, Layout, complex_variable, is_clearly_native
from torchia.io.stacking import likely_layout, pattern_of, stackable_fields
from torchia.io.variables import PART_NAMES, Cell, Entry, Unreadable, Variable
from torchia.system.shell import command_line

Variables = dict[str, Entry]
_MAX_LISTED, _MAX_GUESSES = 20, 4
_CHANNEL_NAME = re.compile(r"[HhGg](_?[A-Z0-9_].*)?|H[a-z]{1,3}|(?i:.*(chan|gain|coef|cfr|csi).*)")


def is_named_like_channels(name: str) -> bool:
    return bool(_CHANNEL_NAME.fullmatch(re.split(r"[./]", name.partition("{")[0])[-1]))


def is_scalar(entry: Entry) -> bool:
    return isinstance(entry, Variable) and math.prod(entry.shape) == 1


def ranked(variables: Variables) -> list[str]:
    """The names, likeliest channels first. Ties keep the file's order."""

    def likelihood(name: str) -> tuple[int, ...]:
        entry = variables[name]
        if isinstance(entry, Unreadable):
            return (2 * entry.may_hide_channels,)
        if is_scalar(entry) or not entry.complex_bytes:
            return (1,)
        sample = entry.rows[0][0] if isinstance(entry, Cell) else entry
        is_matrix = isinstance(entry, Cell) or sum(size > 1 for size in entry.shape) > 1
        hints = 2 * (sample.dtype.kind == "c") + 2 * is_named_like_channels(name) + is_matrix
        return 3, hints, entry.complex_bytes

    return sorted(variables, key=likelihood, reverse=True)


def listing(variables: Variables, everything: bool = False) -> list[str]:
    """A line per entry. Those that a cell or a pattern such as `user{:}.H` covers are left out."""
    variables = _with_stacked_fields(variables, everything)
    cells = tuple(f"{name}{{" for name, entry in variables.items() if _is_network(entry))
    names = [name for name in ranked(variables) if everything or not name.startswith(cells)]
    lines = [f"{name} {variables[name]}" for name in names]
    hidden = 0 if everything else len(lines) - _MAX_LISTED
    more = [f"and {hidden} more, which torchia inspect --all lists"]
    return lines[:_MAX_LISTED] + more if hidden > 0 else lines


def _with_stacked_fields(variables: Variables, keeps_members: bool) -> Variables:
    found = stackable_fields(variables)
    kept = [n for n in variables if keeps_members or pattern_of(n) not in found or n in found]
    return {**found, **{name: variables[name] for name in kept}}


def default_layout(variable: Variable | Cell) -> str | None:
    """The layout to use if none is given; `None` if ambiguous. For a cell, that of its entries."""
    if isinstance(variable, Variable):
        return NATIVE if is_clearly_native(variable.shape, variable.from_matlab) else None
    entries = [entry for row in variable.rows for entry in row]
    if not entries[0].from_matlab:
        return "... nr nt"
    return "nr nt" if all(len(entry.shape) == 2 for entry in entries) else None


def suggestions(
    path: str | os.PathLike[str], variables: Variables, name: str | None = None
) -> list[str]:
    """Lines that suggest layouts for `name`, or the likeliest variable. The last has a command."""
    has_choice = len(variables) > 1
    variables = _with_stacked_fields(variables, keeps_members=True)
    usable = ranked(
        {n: x for n, x in variables.items() if isinstance(x, Variable) or _is_network(x)}
    )
    if not usable:
        return []
    name = name if name in usable else usable[0]
    variable, words, others = variables[name], ["torchia", "solve", os.fspath(path)], []
    assert not isinstance(variable, Unreadable)
    parts = next((pair for pair in part_pairs(variables) if name in pair), None)
    if has_choice:
        words += ["--variable", ",".join(parts or [name])]
    if isinstance(variable, Cell):
        words += [] if default_layout(variable) else ["--layout", "nr nt ..."]
        meaning = f"{len(variable.rows)} user(s)"
    elif layout := likely_layout(name, len(variable.shape)):
        fitted = Layout(layout, variable.shape, {}, variable.from_matlab)
        best = LayoutGuess(layout, {}, fitted.batch_shape, fitted.link_shape)
        words, meaning = words + best.options, best.meaning
    elif default_layout(variable):
        meaning = LayoutGuess(NATIVE, {}, variable.shape[:-4], variable.shape[-4:]).meaning
    else:
        as_read = complex_variable(variable, variable) if parts else variable
        best, *others = guess_layouts(as_read)[:_MAX_GUESSES]
        words, meaning = words + best.options, best.meaning
    return [
        *(f"{name} could be {guess}." for guess in others),
        f"Only you know the axes; if they are those of {meaning}, "
        f"run: {command_line([*words, '--snr-db', '20'])}",
    ]


def advice(path: str | os.PathLike[str], variables: Variables, name: str | None = None) -> str:
    held = "; ".join(listing(variables)) or "nothing"
    return " ".join([f"{path} holds {held}.", *suggestions(path, variables, name)])


def part_pairs(variables: Variables) -> list[tuple[str, str]]:
    """Real arrays of one shape that are named like a real and an imaginary part, as `Hr`, `Hi`."""
    arrays = {name: x for name, x in variables.items() if isinstance(x, Variable)}
    real = {name: x.shape for name, x in arrays.items() if x.dtype.kind == "f"}
    spelled = {name.lower(): name for name in real}
    pairs = []
    for name, shape in real.items():
        for first, second in PART_NAMES:
            other = spelled.get(name.lower().removesuffix(first) + second, "")
            if name.lower().endswith(first) and real.get(other) == shape:
                pairs.append((name, other))
    return pairs


def _is_network(entry: Entry) -> bool:
    return isinstance(entry, Cell) and len(entry.rows) == len(entry.rows[0])
