"""Frequency-selective fading, from a power delay profile."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.problem.arguments import as_tensor, real_number, require_entries, whole_number
from torchia.system.memory import require_memory

DelayProfile = Mapping[str, Sequence[float]]

_DEFAULT_SPREAD = 300e-9  # s
_LONGEST_DELAY = 16  # in delay spreads; an exponential profile has 1e-7 of its power beyond


class Taps(NamedTuple):
    """A tapped delay line: `delays` `[T]` times the subcarrier spacing, and `powers` of sum 1."""

    subcarriers: int
    delays: Tensor
    powers: Tensor

    def response(self) -> Tensor:
        """`sqrt(powers[t]) exp(-2 pi j n delays[t])` on subcarrier `n`, as `[subcarriers, T]`."""
        cycles = torch.arange(self.subcarriers, device="cpu").unsqueeze(-1) * self.delays
        return self.powers.sqrt() * (-2j * math.pi * cycles).exp()

    def draw(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        """CN(0, 1) entries `[subcarriers, *like.shape]`, correlated along the first axis."""
        source = like.device if generator is None else generator.device
        shape = (len(self.delays), *like.shape)
        taps = torch.randn(shape, dtype=torch.complex64, generator=generator, device=source)
        return torch.tensordot(self.response().to(like), taps.to(like), 1)


def checked_taps(
    subcarriers: int | None, spacing: float, spread: float | None, profile: DelayProfile | None
) -> Taps | None:
    """The taps that a model's arguments describe, or `None` for flat fading."""
    spacing = real_number("subcarrier_spacing", spacing, 1e-3)
    if subcarriers is None:
        if spread is not None or profile is not None:
            name = "delay_profile" if spread is None else "delay_spread"
            raise ValueError(f"subcarriers must be an integer when {name} is given, got None")
        return None
    subcarriers = whole_number("subcarriers", subcarriers, 1)
    if spread is not None:
        spread = real_number("delay_spread", spread, 0)
    if profile is None:
        spread = _DEFAULT_SPREAD if spread is None else spread
    else:
        delays, powers = _checked_profile(profile)
        lags = delays - delays[powers.argmax()]  # exactly zero if all delays are equal
        own_spread = float((powers @ (lags - powers @ lags).square()).sqrt())
        if spread is None:
            spread = own_spread
        elif own_spread > 0:
            delays = delays * (spread / own_spread)
        elif spread > 0:
            raise ValueError(f"delay_spread must be 0 for a profile of one delay, got {spread!r}")
    if spread * spacing > 1:  # most likely given in nanoseconds
        raise ValueError(
            f"delay_spread, or that of delay_profile, must be in seconds and at most "
            f"1 / subcarrier_spacing = {1 / spacing:g}, got {spread:g}"
        )
    if profile is None:
        return _exponential(subcarriers, spread * spacing)
    return Taps(subcarriers, delays * spacing, powers)


def _checked_profile(profile: Any) -> tuple[Tensor, Tensor]:
    """The delays, and the linear powers scaled to a sum of 1."""
    if isinstance(profile, Mapping) and set(profile) == {"delays", "powers_db"}:
        delays, levels = (
            as_tensor(f"delay_profile.{key}", profile[key]).cpu() for key in ("delays", "powers_db")
        )
        is_real = not (delays.is_complex() or levels.is_complex())
        if is_real and delays.ndim == 1 and len(delays) and delays.shape == levels.shape:
            is_delay = delays.isfinite() & (delays >= 0)
            require_entries("delay_profile.delays", delays, is_delay, "finite and non-negative")
            require_entries("delay_profile.powers_db", levels, levels.isfinite(), "finite")
            return delays.double(), (levels.double() * (math.log(10) / 10)).softmax(0)
    raise ValueError(
        "delay_profile must map 'delays' and 'powers_db' to real lists of one length, "
        f"got {reprlib.repr(profile)}"
    )


def _exponential(subcarriers: int, spread: float) -> Taps:
    """Taps with the correlation `1 / (1 + 2 pi j n spread)` at a distance of `n` subcarriers.

    They are the Gauss-Legendre nodes of the integral over `exp(-delay / spread)`. Delays count
    modulo one symbol, which folds the profile's tail back without changing its shape.
    """
    from scipy.special import roots_legendre  # slow to import

    longest = min(_LONGEST_DELAY * spread, 1)
    phase = math.pi * subcarriers * longest
    count = math.ceil(phase / 2 + 3 * phase ** (1 / 3)) + 12  # enough for an error below 1e-6
    require_memory(f"a delay profile on {subcarriers} subcarriers", 16 * subcarriers * count)
    nodes, weights = map(torch.from_numpy, roots_legendre(count))
    fractions = (nodes + 1) / 2
    powers = weights * (-fractions * (longest / spread if spread else 0)).exp()
    return Taps(subcarriers, longest * fractions, powers / powers.sum())
