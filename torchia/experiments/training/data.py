"""Channels to train on."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchia.channels.drop import MAX_DB, reversed_links
from torchia.channels.ricean import ricean_channels
from torchia.experiments.seeds import keyed_rng
from torchia.experiments.sweeps.grid import PILOT_SETTINGS
from torchia.experiments.training.batch import Batch
from torchia.experiments.training.knowledge import Knowledge
from torchia.experiments.training.mixture import (
    Family,
    checked_choices,
    checked_range,
    require_blocks,
    sample_from,
)
from torchia.io.channels import ChannelFile
from torchia.io.drops import drop_numbers
from torchia.io.variables import MAX_BYTES
from torchia.problem.arguments import drawn_seed, real_number, true_or_false, whole_number
from torchia.problem.link_budget import warn_of_absurd_snr
from torchia.problem.network import Network
from torchia.problem.parsing import without_clusters
from torchia.problem.serving import downlink_serving, own_links, plain_serving
from torchia.system.memory import require_memory

_TRAINING, _VALIDATION, _ESTIMATES = range(3)  # keys of independent random generators


class ChannelDataModule(LightningDataModule):
    """Fresh channels at every step, or channels from a file, and a fixed validation set.

    A batch depends only on the seed, the step and the rank. So ranks see different data, and a
    resumed run sees what it would have seen.

    Args:
        users: transmitter-receiver pairs.
        rx_antennas: one count for all users, or one per user.
        tx_antennas: one count for all users, or one per user.
        alpha: cross-link amplitudes; each network takes one of them at random.
        kappa: Ricean factors; each network takes one of them at random.
        serving: each user's transmitter, where users share one; or for joint transmission "all",
            or a row of 0 and 1 for each user.
        snr_db: each network's SNR is uniform between these two.
        file: take channels from this file instead. Its last drops are held out for validation.
        layout: the file's axes, as for `load_channels`.
        variable: which array of the file.
        axes: the sizes that the layout needs.
        power_gains: the file holds `|h|^2`.
        max_bytes: refuse a larger variable. The file is held in memory.
        noise_dbm: the noise power; `snr_db` and `validation_snr_db` are then budgets in dBm.
        batch_size: networks per step and rank.
        steps_per_epoch: steps between validations and checkpoints.
        validation_size: the most networks to validate on. Of a file, at most a fifth of the drops
            is held out, or one drop if it has 2 to 4.
        validation_snr_db: the SNRs at which all of them are scored.
        seed: the seed of all random draws.
        model: take channels, `serving` and SNR from this model or preset instead.
        model_settings: its arguments. Each step takes one value of any list at random, and
            validation the first.
        mixture: several such models by name, each `{model: ..., share: ..., **its arguments}`. A
            step takes one of them, and validation each.
        per_antenna: the budget is that of each antenna.
        estimation_error: the precoder designs on estimates with this share of error, and is scored
            on the true channels. This and the next five are as in a sweep's grid. Each may be a
            list, as in `model_settings`, and a mixture's entry may have its own.
        pilot_snr_db: estimate from pilots instead; with `noise_dbm`, it is their power in dBm.
        pilot_power_dbm: the same for a `model` or `mixture`.
        pilots: how many orthogonal pilots; by default one per user.
        time_correlation: between the channels as they were sounded and as they are.
        subcarriers_per_block: so many share their precoders. A file's `layout` must name `freq`.
        subcarriers: how many a channel model draws.
        subcarrier_spacing: theirs, in hertz; by default 30 kHz.
        delay_spread: the model's, in seconds; by default 300 ns.
        uplink: the users are the transmitters, as in a solver's call.
    """

    knowledge = Knowledge("", {}, "pilot_snr_db")  # these are for the oldest pickles
    band: tuple[tuple[str, Any], ...] = ()
    file_network: Network | None = None
    uplink = False

    def __init__(
        self,
        users: int = 3,
        rx_antennas: int | list[int] = 4,
        tx_antennas: int | list[int] = 4,
        alpha: float | list[float] = 1.0,
        kappa: float | list[float] = 0.0,
        serving: list[int] | list[list[int]] | list[list[bool]] | str | None = None,
        snr_db: tuple[float, float] = (-5.0, 40.0),
        file: str | None = None,
        layout: str | None = None,
        variable: str | None = None,
        axes: dict[str, int] | None = None,
        power_gains: bool = False,
        max_bytes: float = MAX_BYTES,
        noise_dbm: float = 0.0,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        validation_size: int = 256,
        validation_snr_db: Sequence[float] = (0.0, 10.0, 20.0, 30.0),
        seed: int = 0,
        model: str | None = None,
        model_settings: dict[str, Any] | None = None,
        mixture: dict[str, Any] | None = None,
        per_antenna: bool = False,
        estimation_error: float | list[float] | None = None,
        pilot_snr_db: float | list[float] | None = None,
        pilot_power_dbm: float | list[float] | None = None,
        pilots: int | list[int] | None = None,
        time_correlation: float | list[float] | None = None,
        subcarriers_per_block: int | list[int] | None = None,
        subcarriers: int | None = None,
        subcarrier_spacing: float | None = None,
        delay_spread: float | None = None,
        uplink: bool = False,
    ) -> None:
        super().__init__()
        serving = plain_serving(serving)
        self.per_antenna = true_or_false("per_antenna", per_antenna)
        given = (users, rx_antennas, tx_antennas, alpha, kappa, serving, file, noise_dbm)
        known = _given(
            estimation_error=estimation_error,
            pilot_snr_db=pilot_snr_db,
            pilot_power_dbm=pilot_power_dbm,
            pilots=pilots,
            time_correlation=time_correlation,
            subcarriers_per_block=subcarriers_per_block,
        )
        band = _given(
            subcarriers=subcarriers,
            subcarrier_spacing=subcarrier_spacing,
            delay_spread=delay_spread,
        )
        if band and file is not None:
            raise ValueError(f"{next(iter(band))} must be unset with a file, got {band}")
        if model or mixture:  # so that a message names the key as it was given
            Knowledge("", {x: known[x] for x in known.keys() - PILOT_SETTINGS}, "pilot_power_dbm")
        self.band = tuple(band.items())
        self.uplink = true_or_false("uplink", uplink)
        defaults = known | band | _given(uplink=uplink or None)
        self.families = _families(model, model_settings or {}, mixture, defaults)
        has_defaults = given == (3, 4, 4, 1, 0, None, None, 0) and tuple(snr_db) == (-5, 40)
        if self.families and not (has_defaults and tuple(validation_snr_db) == (0, 10, 20, 30)):
            name, source = (f"model={model!r}", "model_settings") if model else ("mixture", "there")
            raise ValueError(f"{name} takes its sizes and powers from {source} only")
        self.sizes = (
            (users, tx_antennas, rx_antennas) if uplink else (users, rx_antennas, tx_antennas)
        )
        self.alpha, self.kappa = checked_choices("alpha", alpha), checked_choices("kappa", kappa)
        noise_dbm = real_number("noise_dbm", noise_dbm, -MAX_DB)
        if not self.families:
            self.knowledge = Knowledge("", known, "pilot_snr_db", noise_dbm)
        self.snr_db = [value - noise_dbm for value in checked_range("snr_db", snr_db)]
        self.validation_snr_db = [
            real_number("validation_snr_db", x, -MAX_DB) - noise_dbm for x in validation_snr_db
        ]
        if not self.validation_snr_db:
            raise ValueError("validation_snr_db must list at least one SNR, got none")
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch, 1)
        self.seed = whole_number("seed", seed, 0)
        validation_size = whole_number("validation_size", validation_size, 1)

        self.stored: Tensor | None = None
        self.validation = [
            family.validation_batch(validation_size, keyed_rng(seed, _VALIDATION))._replace(
                name=name
            )
            for name, family in self.families.items()
        ]
        if self.families:
            self.held_out, self.serving = self.validation[0].channels, self.validation[0].serving
            self.snr_db = self.validation_snr_db = [self.validation[0].snr_db[0].item()]
        elif file is None:
            self.serving = _resolve_serving(serving, users, users, uplink)
            require_memory(f"validation_size={validation_size}", 32 * validation_size)
            require_blocks("", subcarriers, self.knowledge)
            self._hold_out(*self._draw(validation_size, keyed_rng(seed, _VALIDATION)))
        else:
            opened = ChannelFile(file, layout, variable, axes, power_gains, int(max_bytes))
            if self.knowledge.has_blocks:
                opened.keep_subcarriers_together("subcarriers_per_block")
            rx, tx = opened.nodes
            self.serving = _resolve_serving(serving, rx, tx, uplink)
            given_channels = opened.read(slice(None))
            network = without_clusters(
                reversed_links(given_channels) if uplink else given_channels, self.serving
            )
            warn_of_absurd_snr(network, self.serving, *self.snr_db)
            channels = network.channels
            if len(channels) < 2:
                raise ValueError(f"file must hold at least 2 networks, got {len(channels)}")
            self.stored, held = _train_validation_split(
                channels, opened.batch_axes, validation_size
            )
            self.file_network = without_clusters(network.as_given(held), self.serving)
            self._hold_out(self.file_network, None)
        require_memory(f"batch_size={batch_size}", batch_size * self.held_out[0].nbytes)
        origin = file or (model and f"{model} {model_settings or ''}") or mixture
        self.settings = {  # logged as hyperparameters
            "channels": str(origin or f"ricean, alpha {alpha}, kappa {kappa}"),
            "shape": str(list(self.held_out.shape[1:])),
            "snr_db": str(self.snr_db),
            "batch_size": self.batch_size,
            "seed": self.seed,
            **{name: str(value) for name, value in defaults.items()},
        }

    def _hold_out(self, truth: Network, gains: Tensor | None) -> None:
        """One batch per SNR, all with the same estimates."""
        self.held_out, generator = truth.channels, keyed_rng(self.seed, _ESTIMATES)
        batch = Batch(self.held_out, torch.zeros(len(self.held_out), device="cpu"), self.serving)
        batch = batch._replace(uplink=self.uplink)
        batch = self.knowledge.applied(batch, truth, generator, is_first=True, gains=gains)
        self.validation = [batch._replace(snr_db=batch.snr_db + x) for x in self.validation_snr_db]

    def training_batch(self, step: int, index: int, rank: int) -> Batch:
        """Batch `index` of the epoch that began at that `step`."""
        generator = keyed_rng(self.seed, _TRAINING, step, index, rank)
        if families := list(self.families.values()):
            shares = torch.tensor([family.share for family in families], device="cpu")
            family = families[int(torch.multinomial(shares.double(), 1, generator=generator))]
            batch = family.training_batch(self.batch_size, generator)
            return batch._replace(per_antenna=self.per_antenna)
        low, high = self.snr_db
        snr_db = low + (high - low) * torch.rand(self.batch_size, generator=generator, device="cpu")
        seed = drawn_seed(generator)
        truth, gains = self._draw(self.batch_size, generator)
        batch = Batch(truth.channels, snr_db, self.serving, seed, per_antenna=self.per_antenna)
        return self.knowledge.applied(
            batch._replace(uplink=self.uplink), truth, generator, gains=gains
        )

    def train_dataloader(self) -> "_Epoch":
        def batches() -> Iterator[Batch]:
            trainer = self.trainer
            step, rank = (trainer.global_step, trainer.global_rank) if trainer else (0, 0)
            return (self.training_batch(step, i, rank) for i in range(self.steps_per_epoch))

        return _Epoch(batches, self.steps_per_epoch)

    def val_dataloader(self) -> "_Epoch":
        """One batch per SNR or mixture entry. They are small, so every rank scores them all."""
        if not self.validation:  # in the oldest pickles
            self._hold_out(without_clusters(self.held_out, self.serving), None)
        batches = [batch._replace(per_antenna=self.per_antenna) for batch in self.validation]
        return _Epoch(batches.__iter__, len(batches))

    def _draw(self, count: int, generator: torch.Generator) -> tuple[Network, Tensor | None]:
        """True networks, and their links' mean gains where those are known."""
        if self.stored is not None:
            drawn, like = sample_from(self.stored, generator, count), self.file_network
            return without_clusters(like.as_given(drawn) if like else drawn, self.serving), None
        alpha, kappa = (sample_from(x, generator, count, 1, 1) for x in (self.alpha, self.kappa))
        options = {"serving": self.serving, **dict(self.band)}
        H = ricean_channels(count, *self.sizes, alpha, kappa, generator, **options)
        truth = without_clusters(H, self.serving)
        return truth, torch.where(own_links(self.serving, truth.channels), 1, alpha.square())


class _Epoch:
    """Ready-made batches with a length, which is all that Lightning needs of a data loader."""

    def __init__(self, batches: Callable[[], Iterator[Batch]], length: int) -> None:
        self.batches, self.length = batches, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        yield from self.batches()  # lazily, so that a resumed run has restored its step first


def _train_validation_split(
    channels: Tensor, batch_axes: dict[str, int], size: int
) -> tuple[Tensor, Tensor]:
    """Hold out the last drops (one, or up to a fifth), and validate on `size` networks at most.

    A drop is never split, or validation would see the users that training has seen.
    """
    drops = torch.from_numpy(drop_numbers(batch_axes, len(channels)))
    if not drops.any():
        warnings.warn(
            "the file is a single drop, so validation sees the users that training sees, at other "
            "times or frequencies",
            stacklevel=3,
        )
        drops = torch.arange(len(channels), device="cpu")
    count = int(drops.max()) + 1
    is_held = drops >= count - min(size, max(count // 5, 1))
    held = is_held.nonzero().flatten()
    held = held[drops[held].argsort(stable=True)]
    size = min(size, len(held))
    return channels[~is_held], channels[held[torch.arange(size, device="cpu") * len(held) // size]]


def _resolve_serving(serving: Any, rx: int, tx: int, uplink: bool) -> Any:
    found = downlink_serving(serving, rx, tx, uplink)
    return tuple(found) if isinstance(found, list) else found


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _families(
    model: str | None,
    settings: dict[str, Any],
    mixture: dict[str, Any] | None,
    defaults: dict[str, Any],
) -> dict[str | None, Family]:
    """The mixture's entries by name. A single `model` has the name `None`."""
    if model is None and settings:
        raise ValueError(f"model_settings must go with a model, got {settings} without one")
    if mixture is None:
        entry = {**defaults, **settings, "model": model}
        return {} if model is None else {None: Family("model_settings", entry)}
    if model is not None:
        raise ValueError(f"mixture must be the only source of channels, got model={model!r} too")
    entries = mixture.items() if isinstance(mixture, dict) else ()
    found: dict[str | None, Family] = {
        str(name): Family(f"mixture.{name}", defaults | x if isinstance(x, dict) else x)
        for name, x in entries
    }
    if not sum(family.share for family in found.values()):
        raise ValueError(f"mixture must name at least one model with a share, got {mixture!r}")
    return found
