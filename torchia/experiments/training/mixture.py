"""Channel models to train on, each with ranges of its settings."""

from typing import Any

import torch
from torch import Tensor

from torchia.channels.drop import MAX_DB
from torchia.channels.models import preset_channels, require_settings
from torchia.experiments.sweeps.grid import KNOWLEDGE_AXES
from torchia.experiments.training.batch import Batch
from torchia.experiments.training.knowledge import Knowledge
from torchia.linalg.precision import DYNAMIC_RANGE, link_gains
from torchia.problem.arguments import drawn_seed, non_negative, real_number, whole_number
from torchia.problem.link_budget import decibels
from torchia.problem.serving import own_links, with_cross_links

_MAX_LINK_SNR_DB = decibels(DYNAMIC_RANGE[torch.complex64]) - 1  # 1 dB inside complex64's limit


class Family:
    """One entry of a mixture: a channel model and the ranges of its settings."""

    knowledge = Knowledge("", {}, "pilot_power_dbm")  # these two are for the oldest pickles
    batch_size: int | None = None

    def __init__(self, argument: str, entry: Any) -> None:
        if not isinstance(entry, dict) or "model" not in entry:
            raise ValueError(f"{argument} must be a mapping with a model, got {entry!r}")
        settings = dict(entry)
        self.model = settings.pop("model")
        self.share = real_number(f"{argument}.share", settings.pop("share", 1), 0)
        self.extra_db = checked_range(f"{argument}.extra_db", settings.pop("extra_db", (0, 0)))
        self.alpha = checked_choices(f"{argument}.alpha", settings.pop("alpha", 1))
        self.weights_db = checked_choices(f"{argument}.weights_db", settings.pop("weights_db", 0))
        known = {name: settings.pop(name) for name in KNOWLEDGE_AXES if name in settings}
        self.knowledge = Knowledge(f"{argument}.", known, "pilot_power_dbm")
        if (size := settings.pop("batch_size", None)) is not None:
            self.batch_size = whole_number(f"{argument}.batch_size", size, 1)
        try:
            require_settings(self.model, list(settings))
        except ValueError as error:
            own = ", ".join(
                ["share", "extra_db", "alpha", "weights_db", "batch_size", *KNOWLEDGE_AXES]
            )
            raise ValueError(f"{argument}: {error} (an entry also takes {own})") from None
        self.settings = {name: x if isinstance(x, list) else [x] for name, x in settings.items()}
        for name, values in self.settings.items():
            if not values:
                raise ValueError(f"{argument}.{name} must list at least one value, got none")
        for subcarriers in self.settings.get("subcarriers", [None]):
            require_blocks(f"{argument}.", subcarriers, self.knowledge)
        first = {name: values[0] for name, values in self.settings.items()}
        for name, values in self.settings.items():  # try each value now, so as not to fail mid-run
            for value in values[1:]:
                self._batch(1, torch.Generator(), first | {name: value})

    def training_batch(self, count: int, generator: torch.Generator) -> Batch:
        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, device="cpu")

        pairs = zip(self.settings.items(), uniform(len(self.settings)).tolist(), strict=True)
        settings = {name: values[int(pick * len(values))] for (name, values), pick in pairs}
        count = self.batch_size or count
        batch = self._batch(count, generator, settings)
        low, high = self.extra_db
        spreads = sample_from(self.weights_db, generator, count, 1)
        weights = 10 ** (-spreads * uniform(count, batch.channels.shape[-4]) / 10)
        batch = _with_cross_links(batch, sample_from(self.alpha, generator, count))
        snr_db = batch.snr_db + low + (high - low) * uniform(count)
        if low < high:  # cap the SNR, so that one extreme draw does not end a long run
            strongest = 10 * link_gains(batch.channels).flatten(1).amax(1).log10().to(snr_db)
            snr_db = snr_db.minimum(_MAX_LINK_SNR_DB - strongest)
        return batch._replace(snr_db=snr_db, weights=weights if self.weights_db.any() else None)

    def validation_batch(self, count: int, generator: torch.Generator) -> Batch:
        """A batch with each setting's first value, equal weights and the middle of `extra_db`."""
        first = {name: values[0] for name, values in self.settings.items()}
        batch = self._batch(count, generator, first, is_first=True)
        batch = batch._replace(snr_db=batch.snr_db + sum(self.extra_db) / 2)
        return _with_cross_links(batch, self.alpha[:1])

    def _batch(
        self,
        count: int,
        generator: torch.Generator,
        settings: dict[str, Any],
        is_first: bool = False,
    ) -> Batch:
        drop = preset_channels(self.model, count, generator=generator, **settings)
        uplink, drop = drop.uplink, drop.reversed() if drop.uplink else drop
        batch = Batch(
            drop.channels,
            torch.full((count,), decibels(drop.power / drop.noise), device="cpu"),
            drop.serving,
            drawn_seed(generator),
            uplink=uplink,
        )
        return self.knowledge.applied(batch, drop, generator, is_first)


def _with_cross_links(batch: Batch, alpha: Tensor) -> Batch:
    """Estimates and their errors are scaled with their links."""
    H, serving = batch.channels, batch.serving
    alpha = alpha.to(H.real.dtype).view(-1, *[1] * (H.ndim - 5))
    batch = batch._replace(channels=with_cross_links(H, serving, alpha))
    if batch.estimates is None or batch.error_variance is None:
        return batch
    factors = torch.where(own_links(serving, H), 1, alpha[..., None, None].square())
    return batch._replace(
        estimates=with_cross_links(batch.estimates, serving, alpha),
        error_variance=batch.error_variance * factors.flatten(0, -3),
    )


def require_blocks(prefix: str, subcarriers: int | None, knowledge: Knowledge) -> None:
    if (subcarriers is not None) != knowledge.has_blocks:
        raise ValueError(
            f"{prefix}subcarriers and {prefix}subcarriers_per_block must be given together, got "
            f"{subcarriers} and {knowledge.choices.get('subcarriers_per_block')}"
        )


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
