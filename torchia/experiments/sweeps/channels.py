"""The channels, their estimates and the random starting points of a sweep.

Random numbers are drawn in fixed blocks of networks, each block with its own generator. So network
`i` is the same however the work is split, and at every SNR, alpha, kappa and estimation error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchia.channels.drop import Drop
from torchia.channels.models import preset_channels
from torchia.channels.ricean import ricean_channels
from torchia.experiments.seeds import stream
from torchia.experiments.sweeps.config import BLOCK_SIZE, Point, SweepConfig
from torchia.io.channels import ChannelFile
from torchia.linalg import abs2, unit_columns
from torchia.problem.joint import is_mask
from torchia.problem.link_budget import warn_of_absurd_snr
from torchia.problem.network import Network
from torchia.problem.serving import resolved, with_cross_links
from torchia.problem.topology import first
from torchia.system.memory import require_memory

_CHANNELS, _ERRORS, _STARTS = range(3)  # keys of independent random generators


class SweepChannels:
    def __init__(self, config: SweepConfig) -> None:
        self.config, self.dtype = config, getattr(torch, config.precision)
        is_file = config.channels is not None and config.model is None
        self.file = ChannelFile(**config.channels or {}) if is_file else None
        self.count = config.count or len(self.file or ())
        if self.file is not None and not 0 < self.count <= len(self.file):
            raise ValueError(
                f"count must be from 1 to the file's {len(self.file)} networks, got {self.count}"
            )
        config.require_few_pieces(self.count)
        for size in config.grid.get("size", []):
            users, nr, nt = map(int, size.split("x"))
            serving = resolved(config.serving, users, users)
            is_listed = serving is not None and not is_mask(serving)
            transmitters = max(serving, default=0) + 1 if is_listed else users
            what = f"grid.size {size}, of which {BLOCK_SIZE} networks are drawn at a time,"
            require_memory(what, 16 * BLOCK_SIZE * users * transmitters * nr * nt)
        if self.file is not None:
            serving, snrs = resolved(config.serving, *self.file.nodes), config.grid["snr_db"]
            sample = Network.without_clusters(self.file.read(self.file.chunks()[0]), serving)
            warn_of_absurd_snr(sample, serving, min(snrs), max(snrs))

    def power(self, point: Point) -> float:
        """The power budget over the noise power, linear."""
        if self.config.model is None:
            return 10 ** (point["snr_db"] / 10)
        drop = self._drop(point, 0, stream(0))
        return drop.power / drop.noise

    def first_block(self, point: Point) -> Drop:
        return self._drop(point, BLOCK_SIZE, stream(self.config.seed, _CHANNELS, 0))

    def _drop(self, point: Point, count: int, generator: torch.Generator) -> Drop:
        settings = {**(self.config.channels or {}), **point}
        name = settings.pop("model")
        del settings["estimation_error"]
        return preset_channels(name, count, generator=generator, dtype=self.dtype, **settings)

    def truth(self, point: Point, rows: slice) -> tuple[Network, Any]:
        """The true networks `rows` at a grid point, `without_clusters`, and their `serving`."""
        if self.config.model is not None:
            drops = [self._drop(point, BLOCK_SIZE, x) for x in self._generators(_CHANNELS, rows)]
            serving: Any = drops[0].serving
            if getattr(serving, "ndim", 0) > 2:
                serving = _select_rows([drop.serving for drop in drops], rows)
            return Network.without_clusters(
                _select_rows([x.channels for x in drops], rows), serving
            ), serving
        if self.file is not None:
            serving = resolved(self.config.serving, *self.file.nodes)
            network = Network.without_clusters(self.file.read(rows), serving)
            alpha = network.noise.new_tensor(point["alpha"])
            channels = with_cross_links(network.channels, serving, alpha).to(self.dtype)
            return dataclasses.replace(network, channels=channels), serving
        users, nr, nt = map(int, point["size"].split("x"))
        serving = resolved(self.config.serving, users, users)

        def draw(generator: torch.Generator) -> Any:
            model = (point["alpha"], point["kappa"], generator, self.dtype)
            return ricean_channels(BLOCK_SIZE, users, nr, nt, *model, serving=serving)

        return Network.without_clusters(self._draw_rows(_CHANNELS, rows, draw), serving), serving

    def estimate(self, truth: Network, error: float, rows: slice) -> Tensor:
        """`sqrt(1 - e) H + sqrt(e) N`, where `N` is Gaussian with each link's own mean power."""
        H = truth.channels
        if not error:
            return H
        exists = truth.antenna_mask()
        power = abs2(H).sum((-2, -1), keepdim=True) / exists.sum((-2, -1), keepdim=True)
        noise = self._gaussian(_ERRORS, rows, H.shape[1:]) * exists
        return (1 - error) ** 0.5 * H + (error * power).sqrt() * noise

    def random_start(self, truth: Network, serving: Any, rows: slice) -> Tensor:
        (nr, nt), device = truth.channels.shape[-2:], truth.device
        exists = first(truth.topology.tx_antennas, nt, device)
        if is_mask(serving):
            exists = (serving.unsqueeze(-1) & first(truth.tx_antennas, nt, device)).flatten(-2)
            nt = exists.shape[-1]
        drawn = self._gaussian(_STARTS, rows, (truth.users, nt, min(nr, nt)))
        return unit_columns(drawn * exists.unsqueeze(-1))

    def _gaussian(self, purpose: int, rows: slice, shape: tuple[int, ...]) -> Tensor:
        def draw(generator: torch.Generator) -> Tensor:
            return torch.randn(
                BLOCK_SIZE, *shape, dtype=torch.complex64, generator=generator, device="cpu"
            )

        return self._draw_rows(purpose, rows, draw).to(self.dtype)

    def _draw_rows(
        self, purpose: int, rows: slice, draw: Callable[[torch.Generator], Tensor]
    ) -> Tensor:
        return _select_rows(
            [draw(generator) for generator in self._generators(purpose, rows)], rows
        )

    def _generators(self, purpose: int, rows: slice) -> list[torch.Generator]:
        blocks = range(rows.start // BLOCK_SIZE, (rows.stop - 1) // BLOCK_SIZE + 1)
        return [stream(self.config.seed, purpose, block) for block in blocks]


def _select_rows(blocks: list[Any], rows: slice) -> Tensor:
    """Take `rows` from the consecutive blocks that cover them."""
    return torch.cat(blocks)[rows.start % BLOCK_SIZE :][: rows.stop - rows.start]
