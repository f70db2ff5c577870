"""Channel models to train on, each with ranges of its settings."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.channels.drop import MAX_DB
from torchia.channels.models import preset_channels, require_settings
from torchia.linalg.precision import DYNAMIC_RANGE, link_gains
from torchia.problem.arguments import drawn_seed, non_negative, real_number
from torchia.problem.link_budget import decibels
from torchia.problem.serving import with_cross_links

_MAX_LINK_SNR_DB = decibels(DYNAMIC_RANGE[torch.complex64]) - 1  # 1 dB inside complex64's limit


class Batch(NamedTuple):
    """What one step of training or validation works on."""

    channels: Tensor  # [B, K, K, Nr, Nt]
    snr_db: Tensor  # [B], each power budget over the noise power
    serving: tuple[int, ...] | Tensor | None = None
    seed: int = 0  # for the step's other random numbers
    weights: Tensor | None = None  # [B, K], the weights of the users' rates
    name: str | None = None  # its label in validation logs; by default its SNR
    per_antenna: bool = False

    @property
    def power(self) -> Tensor:
        return 10 ** (self.snr_db.unsqueeze(-1) / 10)


class Family:
    """One entry of a mixture: a channel model and the ranges of its settings."""

    def __init__(self, argument: str, entry: Any) -> None:
        if not isinstance(entry, dict) or "model" not in entry:
            raise ValueError(f"{argument} must be a mapping with a model, got {entry!r}")
        settings = dict(entry)
        self.model = settings.pop("model")
        self.share = real_number(f"{argument}.share", settings.pop("share", 1), 0)
        self.extra_db = checked_range(f"{argument}.extra_db", settings.pop("extra_db", (0, 0)))
        self.alpha = checked_choices(f"{argument}.alpha", settings.pop("alpha", 1))
        self.weights_db = checked_choices(f"{argument}.weights_db", settings.pop("weights_db", 0))
        try:
            require_settings(self.model, list(settings))
        except ValueError as error:
            own = "an entry also takes share, extra_db, alpha and weights_db"
            raise ValueError(f"{argument}: {error} ({own})") from None
        self.settings = {name: x if isinstance(x, list) else [x] for name, x in settings.items()}
        for name, values in self.settings.items():
            if not values:
                raise ValueError(f"{argument}.{name} must list at least one value, got none")
        if any(value is not None for value in self.settings.get("subcarriers", ())):
            raise ValueError(
                f"{argument}.subcarriers must be unset, since training takes only flat channels, "
                f"got {settings['subcarriers']!r}"
            )
        first = {name: values[0] for name, values in self.settings.items()}
        for name, values in self.settings.items():  # try each value now, so as not to fail mid-run
            for value in values[1:]:
                self._batch(1, torch.Generator(), first | {name: value})

    def training_batch(self, count: int, generator: torch.Generator) -> Batch:
        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, device="cpu")

        pairs = zip(self.settings.items(), uniform(len(self.settings)).tolist(), strict=True)
        settings = {name: values[int(pick * len(values))] for (name, values), pick in pairs}
        batch = self._batch(count, generator, settings)
        low, high = self.extra_db
        spreads = sample_from(self.weights_db, generator, count, 1)
        weights = 10 ** (-spreads * uniform(count, batch.channels.shape[1]) / 10)
        batch = _with_cross_links(batch, sample_from(self.alpha, generator, count))
        snr_db = batch.snr_db + low + (high - low) * uniform(count)
        if low < high:  # cap the SNR, so that one extreme draw does not end a long run
            strongest = 10 * link_gains(batch.channels).amax((1, 2)).log10().to(snr_db)
            snr_db = snr_db.minimum(_MAX_LINK_SNR_DB - strongest)
        return batch._replace(snr_db=snr_db, weights=weights if self.weights_db.any() else None)

    def validation_batch(self, count: int, generator: torch.Generator) -> Batch:
        """A batch with each setting's first value, equal weights and the middle of `extra_db`."""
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


def sample_from(values: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    return values[torch.randint(len(values), shape, generator=generator, device="cpu")]


def checked_choices(name: str, values: float | list[float]) -> Tensor:
    listed = non_negative(name, values).flatten()
    if not len(listed):
        raise ValueError(f"{name} must list at least one value, got none")
    return listed


def checked_range(name: str, given: Any) -> list[float]:
    """Check that `given` is a range `[low, high]` in dB."""
    if isinstance(given, list | tuple) and len(given) == 2:
        low, high = (real_number(name, value, -MAX_DB) for value in given)
        if low <= high:
            return [low, high]
    raise ValueError(f"{name} must be the lowest and the highest value, got {given!r}")
