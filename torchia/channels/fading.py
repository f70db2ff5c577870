"""Small-scale fading, which all models share, and its statistics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.channels.delays import Taps
from torchia.channels.scattering import correlate
from torchia.problem.arguments import one_of, random_device, real_number, whole_number
from torchia.system.memory import require_memory

_MAX_ANGULAR_SPREAD = 360  # degrees; by then, all directions are equally likely


class Statistics(NamedTuple):
    """What an estimator knows of the channels beforehand, per site and for every subcarrier.

    Attributes:
        variances: `[*batch, rx, sites]`, of each entry about its mean.
        mean: `[*batch, rx, sites, Nr, Nt]`, the line of sight, if any.
        angles: `[*batch, rx, sites]`, each user's direction in radians, with local scattering.
        angular_spread: the deviation of the scatterers' directions, in degrees.
        taps: the delay profile, if there are subcarriers.
    """

    variances: Tensor
    mean: Tensor | None = None
    angles: Tensor | None = None
    angular_spread: float = 0.0
    taps: Taps | None = None


class Fading(NamedTuple):
    """A model's fading, of which `draw_fading` has drawn the flat and uncorrelated part."""

    scattered: Tensor
    turns: Tensor
    is_phase: bool
    kappa: float
    taps: Taps | None
    generator: torch.Generator | None

    def channels(
        self,
        gains: Tensor,
        device: torch.device | str | None,
        angles: Tensor | None = None,
        angular_spread: float | None = None,
    ) -> tuple[Tensor, Statistics]:
        """Links of mean power `gains` `[*batch, rx, tx]`, with local scattering around `angles`."""
        # Taps are drawn last, so that a seed gives the same positions for every delay profile.
        H = self.scattered if self.taps is None else self.taps.draw(self.scattered, self.generator)
        arrival, departure = (2 * math.pi * self.turns.to(H.dtype.to_real())).unbind()
        if angles is None or angular_spread is None:
            angles, angular_spread = None, 0.0
        else:
            angular_spread = _checked_spread(angular_spread, self.is_phase)
            H, departure = correlate(H, angles, angular_spread), angles
        amplitudes, mean, variances = per_link(gains.sqrt(), H), None, gains
        if self.kappa:
            kappa = torch.tensor(self.kappa, dtype=torch.float64, device="cpu")
            direct = line_of_sight(arrival, departure, H)
            H = add_line_of_sight(H, direct, kappa)
            share = _phase_share(kappa) if self.is_phase else self.kappa / (self.kappa + 1)
            mean, variances = (direct * amplitudes * share**0.5).to(device), gains * (1 - share)
        H = (H.sgn() if self.is_phase else H) * amplitudes
        H = H if self.taps is None else H.movedim(0, -5).contiguous()
        angles = None if angles is None else angles.to(device)
        return H.to(device), Statistics(
            variances.to(device), mean, angles, angular_spread, self.taps
        )


def draw_fading(
    batch: int | Sequence[int],
    counts: tuple[int, int, int, int],
    fading: str,
    kappa: float,
    taps: Taps | None,
    generator: torch.Generator | None,
    dtype: torch.dtype,
) -> tuple[Fading, Tensor]:
    """The fading of `[*batch, rx, tx, Nr, Nt]` links, and N(0, 1) shadowing `[*batch, rx, tx]`.

    They are drawn before any position, so that a seed gives the same ones in every geometry.
    """
    rx, tx, nr, nt = counts
    nr, nt = whole_number("rx_antennas", nr, 1), whole_number("tx_antennas", nt, 1)
    sizes = [*batch] if isinstance(batch, Sequence) else [batch]
    links = (*(whole_number("batch", size, 0) for size in sizes), rx, tx)
    is_phase = one_of("fading", fading, ("rayleigh", "phase")) == "phase"
    kappa = real_number("kappa", kappa, 0)
    require_room((*links, nr, nt), f"{rx} users and {tx} transmitters", taps, generator)
    H, turns = draw_flat((*links, nr, nt), generator, dtype)
    normal = torch.randn(links, dtype=torch.float64, generator=generator, device=H.device)
    return Fading(H, turns, is_phase, kappa, taps, generator), normal


def require_room(
    shape: Sequence[int], nodes: str, taps: Taps | None, generator: torch.Generator | None
) -> None:
    """Refuse channels of the flat `shape` that cannot fit in memory."""
    *batch, rx, tx, nr, nt = shape
    copies = 2 if taps is None else taps.subcarriers + max(taps.subcarriers, len(taps.delays))
    band = "" if taps is None else f" on {taps.subcarriers} subcarriers"
    require_memory(
        f"drawing {math.prod(batch)} network(s) of {nodes} with {nr}x{nt} links{band}",
        8 * copies * math.prod(shape) + rx * tx,
        random_device(generator) or torch.get_default_device(),
    )


def draw_flat(
    shape: Sequence[int], generator: torch.Generator | None, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """CN(0, 1) entries, and each link's angles of arrival and departure `[2, ...]`, in turns."""
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
    source = random_device(generator)
    scattered = torch.randn(shape, dtype=torch.complex64, generator=generator, device=source)
    turns = torch.rand((2, *shape[:-2]), dtype=torch.float32, generator=generator, device=source)
    return scattered.to(dtype), turns


def per_link(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.device, like.dtype.to_real())[..., None, None]


def line_of_sight(arrival: Tensor, departure: Tensor, like: Tensor) -> Tensor:
    """`a(arrival) a(departure)^H`, with the antennas and the dtype of `like`."""
    nr, nt = like.shape[-2:]
    rx, tx = _array_response(arrival, nr), _array_response(departure, nt)
    return (rx[..., :, None] * tx[..., None, :].conj()).to(like.dtype)


def add_line_of_sight(scattered: Tensor, direct: Tensor, kappa: Tensor) -> Tensor:
    total = scattered + per_link(kappa.sqrt(), scattered) * direct
    return total * per_link((kappa + 1).rsqrt(), scattered)


def _array_response(angles: Tensor, antennas: int) -> Tensor:
    positions = torch.arange(antennas, device=angles.device)
    return torch.exp(1j * math.pi * positions * angles.sin().unsqueeze(-1))


def _phase_share(kappa: Tensor) -> float:
    """`|E h / |h||^2` of a Ricean `h`: the share of the mean in the power of its phase factor."""
    bessel = torch.special.i0e(kappa / 2) + torch.special.i1e(kappa / 2)
    return min(float(math.pi / 4 * kappa * bessel**2), 1.0)


def _checked_spread(spread: float, is_phase: bool) -> float:
    if is_phase:
        raise ValueError(f"angular_spread must be None with fading='phase', got {spread!r}")
    if real_number("angular_spread", spread, 0) > _MAX_ANGULAR_SPREAD:
        raise ValueError(
            f"angular_spread must be at most {_MAX_ANGULAR_SPREAD} degrees, got {spread!r}"
        )
    return float(spread)
