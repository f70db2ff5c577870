"""Load channels from a researcher's file."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchia.io.drops import is_frequency
from torchia.io.formats import open_variables
from torchia.io.layouts import COMPLEX_AXIS, NAMED_LAYOUTS, Layout
from torchia.io.listing import advice, default_layout
from torchia.io.selection import choose_variable, sionna_rt_pair
from torchia.io.variables import MAX_BYTES, Cell, Variable, require_max_bytes
from torchia.problem.arguments import (
    complex_dtype,
    entry_name,
    real_number,
    true_or_false,
    whole_number,
)

Channels = Tensor | list[list[Tensor]]


def load_channels(
    path: str | os.PathLike[str],
    layout: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    power_gains: bool = False,
    max_bytes: int = MAX_BYTES,
    **axis_sizes: int,
) -> Channels:
    """Read a `.npy`, `.npz`, `.mat`, HDF5 or `.pt` file as complex channels.

    Args:
        path: the file.
        layout: its axes, as an einops pattern over `rx tx nr nt`; `complex` is an axis of real and
            imaginary parts, and any other name is a batch axis. With an arrow, the right side is
            `[*batch] rx tx nr nt`, and may merge axes. Or `"sionna"`, `"sionna-rt"`,
            `"deepmimo"`, `"quadriga"` or `"block"`. For a cell array, the axes of each entry.
        variable: which array, such as `"H"`, `"data.H"` or `"H{2}"`, if the file holds several; or
            the real and the imaginary part, as `"Hr,Hi"`. `"bs{:}.user{:}.H"` gathers all such
            arrays, with a new leading axis for each `:`.
        power_gains: the file holds `|h|^2`, so take square roots.
        max_bytes: refuse, unread, a variable that would take more memory than this (16 GiB).
        axis_sizes: the sizes needed to split an axis, such as `rx=3, tx=3` for `"(rx nr) (tx nt)"`.

    Returns:
        `[*batch, rx, tx, Nr, Nt]`; or from a cell array `H{rx,tx}` with unequal sizes, a nested
        list `H[k][l]` of `[*batch, Nr_k, Nt_l]`.
    """
    return ChannelFile(path, layout, variable, axis_sizes, power_gains, max_bytes).whole()


class _Array(NamedTuple):
    """A variable, or one entry of a cell array, and what its axes mean."""

    variable: Variable
    layout: Layout

    def whole(self) -> np.ndarray:
        shape = (*self.layout.batch_shape, *self.layout.link_shape)
        return self.layout.arrange(self.variable.read()).reshape(shape)


class ChannelFile:
    """The networks in a file, counted along one flattened batch axis and read a range at a time."""

    def __init__(
        self,
        file: str | os.PathLike[str],
        layout: str | None = None,
        variable: str | Sequence[str] | None = None,
        axes: dict[str, int] | None = None,
        power_gains: bool = False,
        max_bytes: int = MAX_BYTES,
    ) -> None:
        self.subcarriers: int | None = None  # of each network, once they are kept together
        self.power_gains = true_or_false("power_gains", power_gains)
        max_bytes = int(real_number("max_bytes", max_bytes, 1))
        if not isinstance(axes, Mapping | None):
            raise ValueError(
                f"axes must give sizes by name, such as {{rx: 3, tx: 3}}, got {axes!r}"
            )
        variables = open_variables(file, max_bytes)
        if layout == "sionna-rt" and variable is None:
            variable = sionna_rt_pair(variables)
        self.name, found = choose_variable(file, variables, variable)
        if layout == "sionna-rt" and isinstance(found, Variable) and len(found.shape) == 7:
            layout = f"{COMPLEX_AXIS} {NAMED_LAYOUTS[layout]}"  # the pair, saved as one array
        require_max_bytes(f"{self.name} in {file}", found.complex_bytes, max_bytes)
        self.layout = default_layout(found) if layout is None else layout
        self.is_cell = isinstance(found, Cell)
        try:
            if self.layout is None:
                raise ValueError(f"layout must be given, since {self.name} {found} is ambiguous")
            self._grid = [  # the entries of a cell array; a plain array is a 1x1 grid
                [_Array(x, Layout(self.layout, x.shape, axes or {}, x.from_matlab)) for x in row]
                for row in (found.rows if isinstance(found, Cell) else [[found]])
            ]
            self.batch_shape = self._grid[0][0].layout.batch_shape
            if self.is_cell:
                self._require_one_network()
        except ValueError as error:
            raise ValueError(f"{error}. {advice(file, variables, self.name)}") from None

    def _require_one_network(self) -> None:
        """Each cell entry `H{k,l}` must be one `Nr_k x Nt_l` link, with a common batch shape."""
        for k, row in enumerate(self._grid):
            for l, (variable, layout) in enumerate(row):
                nr, nt = row[0].layout.link_shape[2], self._grid[0][l].layout.link_shape[3]
                if (layout.batch_shape, layout.link_shape) != (self.batch_shape, (1, 1, nr, nt)):
                    raise ValueError(
                        f"{self.name} is not one network H{{rx,tx}}: beside the entries before it, "
                        f"entry {{{k + 1},{l + 1}}} should be one {nr}x{nt} link, "
                        f"but is {variable}"
                    )

    @property
    def sources(self) -> list[Path]:
        """The other files that hold its data, as for a virtual HDF5 data set."""
        return sorted({path for row in self._grid for x, _ in row for path in x.sources})

    @property
    def batch_axes(self) -> dict[str, int]:
        """The name and size of each batch axis, outermost first."""
        layout, hidden = self._grid[0][0].layout, self.frequency_axes if self.subcarriers else []
        return {name: layout.sizes[name] for name in layout.batch if name not in hidden}

    @property
    def frequency_axes(self) -> list[str]:
        return [*filter(is_frequency, self._grid[0][0].layout.batch)]

    def keep_subcarriers_together(self, purpose: str) -> None:
        """Take frequency out of the batch, so that `read` gives `[B, subcarriers, ...]`."""
        if len(self.frequency_axes) != 1:
            raise ValueError(
                f"layout must name one axis freq, frequency or subcarrier for {purpose}, "
                f"got {self.layout!r}"
            )
        size = self._grid[0][0].layout.sizes[self.frequency_axes[0]]
        self.subcarriers = whole_number("the length of the frequency axis", size, 1)
        self.batch_shape = tuple(self.batch_axes.values())

    def indices(self, rows: slice) -> dict[str, np.ndarray]:
        """Where `rows` lie on each of the file's batch axes: `[B]`, or `[B, subcarriers]`."""
        flat, axes = np.arange(*rows.indices(len(self)), dtype=np.int64), self.batch_axes
        found = dict(zip(axes, np.unravel_index(flat, [*axes.values(), 1]), strict=False))
        if self.subcarriers:
            found = {name: index[:, None] for name, index in found.items()}
            found[self.frequency_axes[0]] = np.arange(self.subcarriers)[None]
        return found

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def nodes(self) -> tuple[int, ...]:
        """The numbers of receivers and of transmitters."""
        cell = (len(self._grid), len(self._grid[0]))
        return cell if self.is_cell else self._grid[0][0].layout.link_shape[:2]

    def whole(self) -> Channels:
        return self._assemble([[array.whole() for array in row] for row in self._grid])

    def chunks(self, entries: int = 2**22) -> list[slice]:
        """Split the batch into ranges of about `entries` channel coefficients each."""
        per_network = sum(math.prod(layout.link_shape) for row in self._grid for _, layout in row)
        size = max(entries // max(per_network * (self.subcarriers or 1), 1), 1)
        return [slice(start, min(start + size, len(self))) for start in range(0, len(self), size)]

    def read(self, rows: slice) -> Channels:
        """Read the networks `rows` of the flattened batch, and check that they are finite."""
        flat, stored = np.arange(*rows.indices(len(self)), dtype=np.int64), self._grid[0][0].layout
        if self.subcarriers:
            index, sizes = self.indices(rows), [stored.sizes[name] for name in stored.batch]
            flat = np.ravel_multi_index([index[name] for name in stored.batch], sizes).flatten()
        arrays = [[_read_networks(x, layout, flat) for x, layout in row] for row in self._grid]
        for k, row in enumerate(arrays):
            for l, values in enumerate(row):
                if not np.isfinite(values).all():
                    first, *link = np.argwhere(~np.isfinite(values))[0]
                    batch_index = np.unravel_index(flat[first], stored.batch_shape)
                    entry = [*batch_index, link[0] + k, link[1] + l, *link[2:]]
                    found = values[(first, *link)]
                    raise ValueError(f"H must be finite, but {entry_name('H', entry)} is {found}")
        if size := self.subcarriers:
            arrays = [[x.reshape(-1, size, *x.shape[1:]) for x in row] for row in arrays]
        return self._assemble(arrays)

    def _assemble(self, arrays: list[list[np.ndarray]]) -> Channels:
        parts = [[self._amplitudes(values) for values in row] for row in arrays]
        if not self.is_cell:
            return parts[0][0]
        if len({part.shape for row in parts for part in row}) == 1:
            return torch.cat([torch.cat(row, -3) for row in parts], -4)
        return [[part[..., 0, 0, :, :] for part in row] for row in parts]

    def _amplitudes(self, values: np.ndarray) -> Tensor:
        if self.power_gains:
            if np.iscomplexobj(values) or (values < 0).any():
                found = "complex numbers" if np.iscomplexobj(values) else f"{values.min()}"
                raise ValueError(f"power_gains needs linear, non-negative gains, got {found}")
            values = np.sqrt(values if values.dtype.kind == "f" else values.astype(np.float64))
        tensor = torch.from_numpy(np.ascontiguousarray(values))
        return tensor.to(complex_dtype(tensor.dtype))


def _read_networks(variable: Variable, layout: Layout, flat: np.ndarray) -> np.ndarray:
    """Read the networks at the batch indices `flat`, and little else of the file."""
    if not layout.batch or not len(flat):
        return layout.arrange(variable.read()).reshape(-1, *layout.link_shape)[flat]
    sizes = [layout.sizes[name] for name in layout.batch]
    index: dict[str, Any] = dict(zip(layout.batch, np.unravel_index(flat, sizes), strict=True))
    spans = {n: slice(i.min(), i.max() + 1) for n, i in index.items() if [n] in layout.groups}
    if math.prod(span.stop - span.start for span in spans.values()) > 4 * len(flat):
        halves = np.array_split(flat, 2)  # the range wraps around a long axis
        return np.concatenate([_read_networks(variable, layout, half) for half in halves])
    box = layout.arrange(variable.fetch(layout.box(spans)))
    return box[tuple(i - spans[n].start if n in spans else i for n, i in index.items())]
