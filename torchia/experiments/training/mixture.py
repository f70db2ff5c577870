"""Channel models to train on, each with ranges of its settings."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.channels.models import preset_channels, require_settings
from torchia.linalg.precision import DYNAMIC_RANGE, link_gains
from torchia.problem.arguments import drawn_seed, non_negative, real_number
from torchia.problem.link_budget import decibels
from torchia.problem.serving import with_cross_links

_STRONGEST_DB = decibels(DYNAMIC_RANGE[torch.complex64]) - 1


class Batch(NamedTuple):
    """What one step of training or validation works on."""

    channels: Tensor  # [B, K, K, Nr, Nt]
    snr_db: Tensor  # [B], each budget over the noise
    serving: tuple[int, ...] | Tensor | None = None
    seed: int = 0  # for whatever else the step draws
    weights: Tensor | None = None  # [B, K], of the users' rates
    name: str | None = None  # what validation logs it as, if not by its SNR
    per_antenna: bool = False

    @property
    def power(self) -> Tensor:
        return 10 ** (self.snr_db.unsqueeze(-1) / 10)


class Family:
    """A model or preset, and what varies in it. docs/training.md lists the keys of `entry`."""

    def __init__(self, argument: str, entry: Any) -> None:
        if not isinstance(entry, dict) or "model" not in entry:
            raise ValueError(f"{argument} must be a mapping with a model, got {entry!r}")
        settings = dict(entry)
        self.model = settings.pop("model")
        self.share = real_number(f"{argument}.share", settings.pop("share", 1), 0)
        self.extra_db = span(f"{argument}.extra_db", settings.pop("extra_db", (0, 0)))
        self.alpha = choices(f"{argument}.alpha", settings.pop("alpha", 1))
        self.weights_db = choices(f"{argument}.weights_db", settings.pop("weights_db", 0))
        try:
            require_settings(self.model, list(settings))
        except ValueError as error:
            own = "an entry also takes share, extra_db, alpha and weights_db"
            raise ValueError(f"{argument}: {error} ({own})") from None
        self.settings = {name: x if isinstance(x, list) else [x] for name, x in settings.items()}
        for name, values in self.settings.items():
            if not values:
                raise ValueError(f"{argument}.{name} must list at least one value, got none")
        first = {name: values[0] for name, values in self.settings.items()}
        for name, values in self.settings.items():  # or a mistake would show in the middle of a run
            for value in values[1:]:
                self._batch(1, torch.Generator(), first | {name: value})

    def training_batch(self, count: int, generator: torch.Generator) -> Batch:
        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, device="cpu")

        pairs = zip(self.settings.items(), uniform(len(self.settings)).tolist(), strict=True)
        settings = {name: values[int(pick * len(values))] for (name, values), pick in pairs}
        batch, (low, high) = self._batch(count, generator, settings), self.extra_db
        spreads = picked(self.weights_db, generator, count, 1)
        weights = 10 ** (-spreads * uniform(count, batch.channels.shape[1]) / 10)
        batch = _with_cross_links(batch, picked(self.alpha, generator, count))
        snr_db = batch.snr_db + low + (high - low) * uniform(count)
        if low < high:  # one freak draw must not end a long run
            strongest = 10 * link_gains(batch.channels).amax((1, 2)).log10().to(snr_db)
            snr_db = snr_db.minimum(_STRONGEST_DB - strongest)
        return batch._replace(snr_db=snr_db, weights=weights if self.weights_db.any() else None)

    def validation_batch(self, count: int, generator: torch.Generator) -> Batch:
        """With the first value of each list, equal weights, and the middle of the powers."""
        batch = self._batch(count, generator, {name: x[0] for name, x in self.settings.items()})
        batch = batch._replace(snr_db=batch.snr_db + sum(self.extra_db) / 2)
        return _with_cross_links(batch, self.alpha[:1])

    def _batch(self, count: int, generator: torch.Generator, settings: dict[str, Any]) -> Batch:
        drop = preset_channels(self.model, count, generator=generator, **settings)
        return Batch(
            drop.channels,
            torch.full((count,), decibels(drop.power / drop.noise), device="cpu"),
            drop.serving,
            drawn_seed(generator),
        )


def _with_cross_links(batch: Batch, alpha: Tensor) -> Batch:
    H = batch.channels
    return batch._replace(channels=with_cross_links(H, batch.serving, alpha.to(H.real.dtype)))


def picked(values: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    return values[torch.randint(len(values), shape, generator=generator, device="cpu")]


def choices(name: str, values: float | list[float]) -> Tensor:
    listed = non_negative(name, values).flatten()
    if not len(listed):
        raise ValueError(f"{name} must list at least one value, got none")
    return listed


def span(name: str, given: Any) -> list[float]:
    """The lowest and the highest of a range in dB."""
    if isinstance(given, list | tuple) and len(given) == 2:
        low, high = (real_number(name, value, -300) for value in given)
        if low <= high:
            return [low, high]
    raise ValueError(f"{name} must be the lowest and the highest value, got {given!r}")
