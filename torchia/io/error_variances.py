"""The variances of the estimation errors, stored beside the channels in their file."""

import os

import torch
from torch import Tensor

from torchia.io.channels import ChannelFile
from torchia.problem.arguments import non_negative


class ErrorVariances:
    """A `variable` with a number per link, whose batch axes match those of `channels` by name."""

    def __init__(
        self, path: str | os.PathLike[str], variable: str, layout: str, channels: ChannelFile
    ) -> None:
        stored = ChannelFile(path, layout, variable)
        values, self.axes, self.channels = stored.whole(), stored.batch_axes, channels
        known = channels.batch_axes
        if channels.subcarriers:
            known[channels.frequency_axes[0]] = channels.subcarriers
        rx, tx = channels.nodes
        links = values.shape[-4:] if isinstance(values, Tensor) else None
        if links != (rx, tx, 1, 1) or not self.axes.items() <= known.items():
            found = self.axes | dict(zip(("rx", "tx", "nr", "nt"), links or (), strict=False))
            raise ValueError(
                f"{variable} must have rx = {rx}, tx = {tx} and no other axes than the channels' "
                f"{known}, got {found}"
            )
        unnamed = [sum(name.startswith("ellipsis_") for name in x) for x in (self.axes, known)]
        if 0 < unnamed[0] < unnamed[1]:  # which of them it has would be a guess
            raise ValueError(
                f"... must stand for {unnamed[1]} axes, as for the channels, got {unnamed[0]}"
            )
        values = torch.as_tensor(values).reshape(*self.axes.values(), rx, tx)
        self.values = non_negative(variable, values if values.imag.any() else values.real)

    def read(self, rows: slice) -> Tensor:
        """The `error_variance` that goes with `channels.read(rows)`."""
        indices = self.channels.indices(rows)
        return self.values[tuple(torch.from_numpy(indices[name]) for name in self.axes)]
