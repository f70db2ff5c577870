"""Load channels from a researcher's file."""

import os
from pathlib import Path

from torch import Tensor

from torchia.arguments import as_tensor, complex_dtype
from torchia.io.layouts import NATIVE, arrange
from torchia.io.readers import read_arrays


def load_channels(
    path: str | os.PathLike[str],
    layout: str | None = None,
    variable: str | None = None,
    **axis_sizes: int,
) -> Tensor:
    """Read a `.npy`, `.npz` or `.mat` file as complex channels `[*batch, rx, tx, Nr, Nt]`.

    Args:
        path: the file.
        layout: its axes, as an einops pattern over `rx tx nr nt`; any other name is a batch axis.
            By default the array must already be `[*batch, rx, tx, Nr, Nt]`.
        variable: which array to read, if the file holds several.
        axis_sizes: the sizes needed to split an axis, such as `rx=3, tx=3` for `"(rx nr) (tx nt)"`.
    """
    arrays = read_arrays(Path(path))
    held = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
    if variable is None and len(arrays) == 1:
        (variable,) = arrays
    if variable not in arrays:
        raise ValueError(
            f"variable must name a numeric array of {path} ({held or 'it has none'}), "
            f"got {variable!r}"
        )
    array = as_tensor(variable, arrays[variable])
    if layout is None and (array.ndim < 4 or array.shape[-4] != array.shape[-3]):
        raise ValueError(
            f"{variable} has shape {list(array.shape)}, not [*batch, K, K, Nr, Nt]; "
            "give its layout, such as '(rx nr) (tx nt)' with rx=3, tx=3"
        )
    channels = arrange(array, NATIVE if layout is None else layout, axis_sizes)
    return channels.to(complex_dtype(channels.dtype)).contiguous()


class ChannelFile:
    """The networks in a file, counted along one flattened batch axis and read a range at a time."""

    def __init__(
        self,
        file: str | os.PathLike[str],
        layout: str | None = None,
        variable: str | None = None,
        axes: dict[str, int] | None = None,
    ) -> None:
        channels = load_channels(file, layout, variable, **axes or {})
        self.batch_shape = tuple(channels.shape[:-4])
        self._channels = channels.reshape(-1, *channels.shape[-4:])

    def __len__(self) -> int:
        return len(self._channels)

    def read(self, rows: slice) -> Tensor:
        return self._channels[rows]
