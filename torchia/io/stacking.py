"""Stack arrays whose names differ only in their indices, as in `bs{:}.user{:}.channel`."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from torchia.io.variables import Box, Entry, Variable

_WILDCARD = re.compile(r"(?<=[{(,]):(?=[,)}])|\*")
_INDEX = re.compile(r"(?<=[{(,])\d+(?=[,)}])")
_RECEIVER = re.compile(r"(user|ue|ut|rx|receiver)s?\W*$", re.IGNORECASE)
_TRANSMITTER = re.compile(r"(bs|ap|tx|transmitter|cell|site)s?\W*$", re.IGNORECASE)


def is_pattern(name: str) -> bool:
    return bool(_WILDCARD.search(name))


def stack_matching(pattern: str, variables: Mapping[str, Entry]) -> Variable | None:
    """One array with a leading axis for each `:` or `*` in `pattern`; `None` if no name fits."""
    regex = re.compile(r"(\d+)".join(map(re.escape, _WILDCARD.split(pattern))))
    matches = filter(None, map(regex.fullmatch, variables))
    names = {tuple(map(int, match.groups())): match[0] for match in matches}
    if not names:
        return None
    axes = [sorted(set(numbers)) for numbers in zip(*names, strict=True)]
    parts: dict[tuple[int, ...], Variable] = {}
    first = variables[names[min(names)]]
    for index in itertools.product(*axes):
        entry = variables[names[index]] if index in names else None
        if not isinstance(entry, Variable) or entry.shape != getattr(first, "shape", None):
            raise ValueError(
                f"variable {pattern!r} must gather arrays of one shape, like {names[min(names)]} "
                f"{first}, but for the numbers {list(index)} the file has {entry or 'nothing'}"
            )
        parts[index] = entry
    dtype = np.result_type(*{part.dtype for part in parts.values()})

    def fetch(box: Box) -> np.ndarray:
        wanted = [axis[span] for axis, span in zip(axes, box, strict=False)]
        arrays = [parts[index].fetch(box[len(axes) :]) for index in itertools.product(*wanted)]
        return np.stack(arrays, dtype=dtype).reshape(*map(len, wanted), *arrays[0].shape)

    sample, sources = parts[min(parts)], {path for x in parts.values() for path in x.sources}
    sizes = (*map(len, axes), *sample.shape)
    return Variable(sizes, dtype, fetch, sample.from_matlab, tuple(sorted(sources)))


def stackable_fields(variables: Mapping[str, Entry]) -> dict[str, Variable]:
    """Stack each field that repeats across a cell or struct array, by patterns like `user{:}.H`."""
    members = defaultdict(list)
    for name, entry in variables.items():
        if isinstance(entry, Variable) and "." in name and _INDEX.search(name):
            members[pattern_of(name)].append(name)
    found = {}
    for pattern, names in members.items():
        try:
            stacked = stack_matching(pattern, {name: variables[name] for name in names})
        except ValueError:  # they are still listed one by one
            continue
        if stacked is not None and len(names) > 1:
            found[pattern] = stacked
    return found


def pattern_of(name: str) -> str:
    return _INDEX.sub(":", name)


def likely_layout(pattern: str, ndim: int) -> str | None:
    """Guess the layout from names in `pattern` such as `user` and `bs`, if each array is a link."""
    before, axes = _WILDCARD.split(pattern)[:-1], []
    for i, text in enumerate(before):
        is_last = i == len(before) - 1
        holds_users = not is_last and _RECEIVER.search(before[i + 1]) and "drop" not in text.lower()
        is_transmitter = _TRANSMITTER.search(text) or holds_users
        role = "rx" if _RECEIVER.search(text) else "tx" if is_transmitter else ""
        axes.append(role if role and role not in axes else f"drop{i or ''}")
    link = {2: "nr nt", 3: "nr nt freq", 4: "nr nt freq time"}.get(ndim - len(axes))
    return " ".join([*axes, link]) if link and "rx" in axes else None
