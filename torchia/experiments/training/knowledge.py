"""What the precoder knows of the channels in training, under the names that sweeps use."""

from typing import Any

import torch
from torch import Tensor

from torchia.channels.drop import Drop
from torchia.channels.estimation import estimate_channels
from torchia.experiments.estimation_error import with_estimation_error
from torchia.experiments.sweeps.grid import PILOT_POWERS, PILOT_SETTINGS, checked_setting
from torchia.experiments.training.batch import Batch
from torchia.problem.network import Network
from torchia.problem.parsing import without_clusters


class Knowledge:
    """The settings of `KNOWLEDGE_AXES` that are `given`, each a value or a list to draw from.

    Args:
        prefix: of their names in messages.
        pilot_key: the one of `PILOT_POWERS` that suits the source of the channels.
        noise_dbm: what `pilot_snr_db` is measured from.
    """

    def __init__(
        self, prefix: str, given: dict[str, Any], pilot_key: str, noise_dbm: float = 0.0
    ) -> None:
        self.choices, self.noise_dbm = dict[str, list[Any]](), noise_dbm
        for name, values in given.items():
            listed = values if isinstance(values, list | tuple) else [values]
            if not listed:
                raise ValueError(f"{prefix}{name} must list at least one value, got none")
            if values is not None:
                self.choices[name] = [checked_setting(prefix, name, x) for x in listed]
        if wrong := [name for name in PILOT_POWERS if name in self.choices and name != pilot_key]:
            raise ValueError(
                f"the pilot power of these channels must be {prefix}{pilot_key}, "
                f"got {prefix}{wrong[0]}"
            )
        if pilot_key in self.choices and any(errors := self.choices.get("estimation_error", ())):
            raise ValueError(f"{prefix}estimation_error must be 0 with a pilot power, got {errors}")
        alone = [name for name in PILOT_SETTINGS if name in self.choices]
        if alone and pilot_key not in self.choices:
            raise ValueError(f"{prefix}{alone[0]} must go with {prefix}{pilot_key}, got none")

    @property
    def has_blocks(self) -> bool:
        return "subcarriers_per_block" in self.choices

    def applied(
        self,
        batch: Batch,
        truth: Drop | Network,
        generator: torch.Generator,
        is_first: bool = False,
        gains: Tensor | None = None,
    ) -> Batch:
        """`batch` with its estimates and blocks, for a random value of each setting or the first.

        `truth` holds its channels. `gains` are as for `estimate_channels`.
        """
        if not self.choices:
            return batch
        picks = torch.rand(len(self.choices), generator=generator, device="cpu") * (not is_first)
        pairs = zip(self.choices.items(), picks.tolist(), strict=True)
        settings = {name: values[int(pick * len(values))] for (name, values), pick in pairs}
        batch = batch._replace(subcarriers_per_block=settings.pop("subcarriers_per_block", None))
        H, error = batch.channels, settings.pop("estimation_error", 0)
        if error:
            network = without_clusters(H, batch.serving) if isinstance(truth, Drop) else truth
            noise = torch.randn(H.shape, dtype=H.dtype, generator=generator, device="cpu")
            X, variance = with_estimation_error(network, error, noise)
            return batch._replace(
                estimates=X, error_variance=variance, shrinkage=(1 - error) ** 0.5
            )
        if not settings:
            return batch
        if isinstance(truth, Drop):
            found = estimate_channels(truth, generator=generator, **settings)
        else:
            settings["pilot_power"] = 10 ** ((settings.pop("pilot_snr_db") - self.noise_dbm) / 10)
            settings |= {"serving": batch.serving, "frequency_axis": self.has_blocks}
            found = estimate_channels(
                truth.as_given(H), generator=generator, gains=gains, **settings
            )
        return batch._replace(
            estimates=without_clusters(found.channels, found.serving).channels,
            error_variance=found.error_variance[:, 0] if self.has_blocks else found.error_variance,
        )
