"""The channels, their estimates and the random starting points of a sweep.

Networks are drawn a fixed number at a time, each such draw with its own generator. So network `i`,
its errors and its start are the same however the work is split, and at every grid point of a size.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.channels.drop import Drop, reversed_links, reversed_serving
from torchia.channels.estimation import estimate_channels
from torchia.channels.models import preset_channels
from torchia.channels.ricean import ricean_channels
from torchia.experiments.estimation_error import with_estimation_error
from torchia.experiments.seeds import keyed_rng
from torchia.experiments.sweeps.config import Point, SweepConfig
from torchia.experiments.sweeps.grid import FREQUENCY_SETTINGS, PILOT_SETTINGS, SWEEP_AXES
from torchia.io.channels import ChannelFile
from torchia.linalg import unit_columns
from torchia.problem.joint import is_mask
from torchia.problem.link_budget import warn_of_absurd_snr
from torchia.problem.network import Network
from torchia.problem.parsing import without_clusters
from torchia.problem.serving import downlink_serving, own_links, with_cross_links
from torchia.problem.topology import first
from torchia.system.memory import require_memory

_CHANNELS, _ERRORS, _STARTS, _PILOTS, _SOUNDINGS = range(5)  # keys of independent random generators


class Truth(NamedTuple):
    """Some of a sweep's true networks. An uplink is kept as its downlink until it is solved."""

    network: Network  # `without_clusters`; its batch is `[B]` or `[B, subcarriers]`
    serving: Any  # a mask has no frequency axis
    drops: list[Drop]  # a model's draws that hold them

    @property
    def has_subcarriers(self) -> bool:
        return len(self.network.batch_shape) == 2

    def reversed(self) -> "Truth":
        H = reversed_links(self.network.as_given(self.network.channels))
        network = without_clusters(H, [0] * len(self.network.tx_antennas))
        return Truth(network, reversed_serving(self.serving), self.drops)


class SweepChannels:
    def __init__(self, config: SweepConfig) -> None:
        self.config, self.dtype = config, getattr(torch, config.precision)
        self.draw_size = config.draw_size
        is_file = config.channels is not None and config.model is None
        self.file = ChannelFile(**config.channels or {}) if is_file else None
        if self.file is not None and (
            config.has_blocks or (config.has_pilots and self.file.frequency_axes)
        ):
            self.file.keep_subcarriers_together(
                "grid.subcarriers_per_block" if config.has_blocks else "a pilot power"
            )
        self.count = config.count or len(self.file or ())
        if self.file is not None and not 0 < self.count <= len(self.file):
            raise ValueError(
                f"count must be from 1 to the file's {len(self.file)} networks, got {self.count}"
            )
        config.require_few_pieces(self.count)
        for size in config.grid.get("size", []):
            users, nr, nt = map(int, size.split("x"))
            serving = self._serving(users, users)
            is_listed = serving is not None and not is_mask(serving)
            transmitters = max(serving, default=0) + 1 if is_listed else users
            what = f"grid.size {size}, of which {self.draw_size} networks are drawn at a time,"
            require_memory(what, 16 * self.draw_size * users * transmitters * nr * nt)
        if self.file is not None:
            serving, snrs = self._serving(*self.file.nodes), config.grid["snr_db"]
            sample = without_clusters(self._read(self.file, self.file.chunks()[0]), serving)
            warn_of_absurd_snr(sample, serving, min(snrs), max(snrs))

    def _serving(self, rx: int, tx: int) -> Any:
        return downlink_serving(self.config.serving, rx, tx, self.config.uplink)

    def _read(self, file: ChannelFile, rows: slice) -> Any:
        return reversed_links(file.read(rows)) if self.config.uplink else file.read(rows)

    def noise(self, point: Point) -> float:
        """In milliwatts where the config has physical units, and otherwise 1."""
        if self.config.model is None:
            return 10 ** ((self.config.noise_dbm or 0) / 10)
        return self._drop(point, 0, keyed_rng(0)).noise

    def power(self, point: Point) -> float:
        """The power budget over the noise power, linear."""
        if self.config.model is None:
            return 10 ** (point["snr_db"] / 10)
        drop = self._drop(point, 0, keyed_rng(0))
        return drop.power / drop.noise

    def _drop(self, point: Point, count: int, generator: torch.Generator) -> Drop:
        given = {**(self.config.channels or {}), **point}
        settings = {name: x for name, x in given.items() if name not in ("model", *SWEEP_AXES)}
        drop = preset_channels(
            given["model"], count, generator=generator, dtype=self.dtype, **settings
        )
        return drop.reversed() if drop.uplink else drop

    def truth(self, point: Point, rows: slice) -> Truth:
        """The true networks `rows` at a grid point."""
        if self.config.model is not None:
            generators = self._generators(_CHANNELS, rows)
            drops = [self._drop(point, self.draw_size, x) for x in generators]
            H, serving = self._rows([drop.channels for drop in drops], rows), drops[0].serving
            if isinstance(serving, Tensor) and serving.ndim > 2:
                masks = self._rows([drop.serving for drop in drops], rows)
                return Truth(without_clusters(H, masks), masks.flatten(0, -3), drops)
            return Truth(without_clusters(H, serving), serving, drops)
        if self.file is not None:
            serving = self._serving(*self.file.nodes)
            network = without_clusters(self._read(self.file, rows), serving)
            alpha = network.noise.new_tensor(point["alpha"])
            channels = with_cross_links(network.channels, serving, alpha).to(self.dtype)
            return Truth(dataclasses.replace(network, channels=channels), serving, [])
        users, nr, nt = map(int, point["size"].split("x"))
        serving, (nr, nt) = (
            self._serving(users, users),
            (nt, nr) if self.config.uplink else (nr, nt),
        )
        model = (self.draw_size, users, nr, nt, point["alpha"], point["kappa"])
        band = {name: point[name] for name in FREQUENCY_SETTINGS if name in point}
        draws = [
            ricean_channels(*model, generator, self.dtype, serving=serving, **band)
            for generator in self._generators(_CHANNELS, rows)
        ]
        return Truth(without_clusters(self._rows(draws, rows), serving), serving, [])

    def estimate(
        self, truth: Truth, point: Point, rows: slice, is_told: bool
    ) -> tuple[Tensor, Tensor]:
        """The channels that a solver designs on, and the error variance `[B, rx, tx]`.

        With an `estimation_error`, only a solver that is told gets the conditional mean.
        """
        if self.config.has_pilots:
            return self._from_pilots(truth, point, rows)
        H, error = truth.network.channels, point["estimation_error"]
        if not error:
            return H, H.real.new_zeros(len(H), *H.shape[-4:-2])
        noise = self._gaussian(_ERRORS, rows, H.shape[1:])
        X, variance = with_estimation_error(truth.network, error, noise)
        return (1 - error) ** 0.5 * X if is_told else X, variance

    def _from_pilots(self, truth: Truth, point: Point, rows: slice) -> tuple[Tensor, Tensor]:
        network, draws = truth.network, list[Any](truth.drops)
        settings = {name: point[name] for name in PILOT_SETTINGS if name in point}
        if draws:
            settings["pilot_power_dbm"] = point["pilot_power_dbm"]
        else:
            settings["pilot_power"] = 10 ** (point["pilot_snr_db"] / 10)
            settings |= {"serving": truth.serving, "frequency_axis": truth.has_subcarriers}
            H, size = network.channels, self.draw_size
            if self.file is None:  # the Ricean model's mean gains are known
                cross = network.noise.new_tensor(point["alpha"] ** 2)
                settings["gains"] = torch.where(own_links(truth.serving, H), 1, cross)
            # Only whole draws give each network the same noise whatever the `rows`.
            before, after = (H.new_zeros(n % size, *H.shape[1:]) for n in (rows.start, -rows.stop))
            draws = [network.as_given(x) for x in torch.cat([before, H, after]).split(size)]
        channels, variances = [], []
        for draw, generator in zip(draws, self._generators(_PILOTS, rows), strict=True):
            found = estimate_channels(draw, generator=generator, **settings)
            channels.append(without_clusters(found.channels, found.serving).channels)
            variance = found.error_variance
            variances.append(variance[:, 0] if truth.has_subcarriers else variance)
        return self._rows(channels, rows), self._rows(variances, rows)

    def random_start(self, truth: Truth, rows: slice) -> Tensor:
        """Unit columns `[B, K, Nt, d]`."""
        network, serving, _ = truth
        (nr, nt), device = network.channels.shape[-2:], network.device
        counts = network.tx_antennas if self.config.is_uplink else network.topology.tx_antennas
        exists = first(counts, nt, device)
        if is_mask(serving) and not self.config.is_uplink:
            exists = (serving.unsqueeze(-1) & first(network.tx_antennas, nt, device)).flatten(-2)
            nt = exists.shape[-1]
        drawn = self._gaussian(_STARTS, rows, (len(counts), nt, min(nr, nt)))
        return unit_columns(drawn * exists.unsqueeze(-1))

    def soundings(self, rows: slice) -> torch.Generator:
        """For the pilots and the noise of a solver over the air, on `rows` of one draw."""
        return self._generators(_SOUNDINGS, rows)[0]

    def _gaussian(self, purpose: int, rows: slice, shape: tuple[int, ...]) -> Tensor:
        draws = [
            torch.randn(self.draw_size, *shape, dtype=torch.complex64, generator=x, device="cpu")
            for x in self._generators(purpose, rows)
        ]
        return self._rows(draws, rows).to(self.dtype)

    def _generators(self, purpose: int, rows: slice) -> list[torch.Generator]:
        """One for each draw that `rows` reaches into."""
        draws = range(rows.start // self.draw_size, (rows.stop - 1) // self.draw_size + 1)
        return [keyed_rng(self.config.seed, purpose, draw) for draw in draws]

    def _rows(self, draws: list[Any], rows: slice) -> Tensor:
        """Take `rows` from the consecutive draws that cover them."""
        return torch.cat(draws)[rows.start % self.draw_size :][: rows.stop - rows.start]
