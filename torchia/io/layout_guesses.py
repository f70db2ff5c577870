"""Guess layouts from an array's shape. They are suggested to the user, and never applied."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torchia.io.layouts import Layout
from torchia.io.variables import Variable
from torchia.system.shell import command_line

# How networks get stored, commonest first. MATLAB's users put the batch last, and Python's first.
_MATLAB = [
    "nr nt rx tx ...",
    "rx tx nr nt ...",
    "nt user cell tx ... -> ... (cell user) tx 1 nt",
    "nr nt user cell tx ... -> ... (cell user) tx nr nt",
    "nt rx tx ...",
    "(rx nr) (tx nt) ...",
    "nr nt (rx tx) ...",
    "rx tx ...",
    "nr nt rx ...",
    "nt rx ...",
]
_PYTHON = [
    "... rx tx nr nt",
    "... rx nr tx nt",
    "... rx nr tx nt time freq",
    "... rx tx nt",
    "... (rx nr) (tx nt)",
    "... rx tx",
    "... rx nr nt",
    "... rx nt",
]
_MAX_USERS, _MAX_TX_ANTENNAS, _MAX_RX_ANTENNAS = 64, 256, 16  # in a typical file


class LayoutGuess(NamedTuple):
    """A layout, the sizes that it needs, and the `[*batch]` and `[rx, tx, Nr, Nt]` it gives."""

    layout: str
    sizes: dict[str, int]
    batch_shape: tuple[int, ...]
    link_shape: tuple[int, ...]

    @property
    def options(self) -> list[str]:
        """The options of `torchia solve`, if users are listed transmitter by transmitter."""
        words, (rx, tx, _, _) = ["--layout", self.layout], self.link_shape
        if self.sizes:
            words += ["--axes", ",".join(f"{name}={size}" for name, size in self.sizes.items())]
        if 1 < tx < rx <= _MAX_USERS:
            words += ["--serving", ",".join(str(k * tx // rx) for k in range(rx))]
        return words

    @property
    def meaning(self) -> str:
        rx, tx, nr, nt = self.link_shape
        shared = f" of {tx} transmitter(s)" if tx != rx else ""
        count = math.prod(self.batch_shape)
        return f"{count} network(s) of {rx} user(s){shared} with {nr}x{nt} links"

    def __str__(self) -> str:
        return f"{command_line(self.options)} ({self.meaning})"


def guess_layouts(variable: Variable) -> list[LayoutGuess]:
    """The plausible layouts, likeliest first. If none fits, the array is read as a single link."""
    found = sorted(_fitting(variable), key=lambda guess: _implausibility(guess, variable))
    if found:
        limit = _implausibility(found[0], variable) + 2
        return [guess for guess in found if _implausibility(guess, variable) <= limit]
    layout = ["nt", "nt", "... nr nt"][min(len(variable.shape), 2)]
    return [LayoutGuess(layout, {}, variable.shape[:-2], (1, 1, *(1, 1, *variable.shape)[-2:]))]


def _fitting(variable: Variable) -> Iterator[LayoutGuess]:
    shape, is_real = variable.shape, variable.dtype.kind != "c"
    patterns = _MATLAB + _PYTHON if variable.from_matlab else _PYTHON + _MATLAB
    if is_real and len(shape) > 2:  # one axis may hold the real and imaginary parts
        plain = [pattern for pattern in patterns if "->" not in pattern]
        ends = [f"complex {x}" for x in plain if shape[0] == 2]
        patterns = ends + [f"{x} complex" for x in plain if shape[-1] == 2] + patterns
    seen = set()
    for pattern in patterns:
        for users in (3, 2, 4, 5, 7) if "(rx" in pattern else [0]:
            sizes = {"rx": users, "tx": users} if users else {}
            try:
                fitted = Layout(pattern, shape, sizes, from_matlab=False)
            except ValueError:
                continue
            rx, tx, _, _ = fitted.link_shape
            one_tx_per_cell = fitted.sizes.get("cell", tx) == tx
            order = str(fitted.groups)
            is_network = rx >= max(tx, 2) and (rx == tx or rx <= _MAX_USERS)
            if is_network and one_tx_per_cell and order not in seen:
                seen.add(order)
                has_batch = any("ellipsis" in name for name in fitted.batch)
                layout = pattern if has_batch else " ".join(pattern.replace("...", "").split())
                yield LayoutGuess(layout, sizes, fitted.batch_shape, fitted.link_shape)


def _implausibility(guess: LayoutGuess, variable: Variable) -> int:
    """Penalty points for features that real networks rarely have, such as `Nr > Nt`."""
    rx, tx, nr, nt = guess.link_shape
    is_real = variable.dtype.kind != "c" and "complex" not in guess.layout
    return sum(
        [
            2 * (rx % tx != 0),
            1 < tx < rx,
            2 * (tx == 1),
            (nr > nt) + (nr > 2 * nt),
            nt > _MAX_TX_ANTENNAS,
            bool(guess.sizes),
            2 * (rx > tx * nt),
            3 * (nr > _MAX_RX_ANTENNAS or (rx > _MAX_USERS and nr * nt > 1)),
            len([size for size in guess.batch_shape if size > 1]) > 1,
            (nr * nt == 1) != is_real,  # single-antenna networks are mostly stored as gains
        ]
    )
