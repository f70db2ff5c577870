"""`Drop`, a batch of random networks, and the steps that the path-loss models share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchia.channels.ricean import ricean_channels
from torchia.problem.arguments import one_of, random_device, real_number, whole_number
from torchia.system.memory import require_memory

_MAX_REDRAWS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Drop:
    """A batch of networks in physical units. `solver(**drop)` designs precoders for it.

    Attributes:
        channels: `[*batch, rx, tx, Nr, Nt]`, path loss included.
        serving: each user's transmitter; `None` if transmitter `k` serves user `k`; or a mask
            `[rx, tx]` or `[*batch, rx, tx]` for joint transmission.
        power, noise: each transmitter's budget and each receiver's noise, in milliwatts.
        gains: `[*batch, rx, sites]`, linear: the mean `|h|^2` after path loss and shadowing.
        rx_positions, tx_positions: `[*batch, rx, 2]` and `[*batch, sites, 2]`, in metres.

    Models without a geometry have `None` for the last three.
    """

    channels: Tensor
    serving: tuple[int, ...] | Tensor | None
    power: float
    noise: float
    gains: Tensor | None = None
    rx_positions: Tensor | None = None
    tx_positions: Tensor | None = None

    def keys(self) -> tuple[str, ...]:
        return "H", "power", "noise", "serving"

    def __getitem__(self, name: str) -> Any:
        return getattr(self, {"H": "channels"}.get(one_of("key", name, self.keys()), name))

    def __repr__(self) -> str:
        *batch, rx, tx, nr, nt = self.channels.shape
        return f"Drop(batch={batch}, users={rx}, transmitters={tx}, links={nr}x{nt})"


def milliwatts(name: str, dbm: float) -> float:
    if real_number(name, dbm, -300) > 300:
        raise ValueError(f"{name} must be at most 300, got {dbm!r}")
    return 10 ** (dbm / 10)


def draw_fading(
    batch: int | Sequence[int],
    counts: tuple[int, int, int, int],
    fading: str,
    kappa: float,
    generator: torch.Generator | None,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Unit-power fading `[*batch, rx, tx, Nr, Nt]`, and N(0, 1) shadowing `[*batch, rx, tx]`.

    They are drawn before any position, so that a seed gives the same ones in every geometry.
    """
    rx, tx, nr, nt = counts
    nr, nt = whole_number("rx_antennas", nr, 1), whole_number("tx_antennas", nt, 1)
    sizes = [*batch] if isinstance(batch, Sequence) else [batch]
    count = math.prod(whole_number("batch", size, 0) for size in sizes)
    require_memory(
        f"drawing {count} network(s) of {rx} users and {tx} transmitters with {nr}x{nt} links",
        16 * count * rx * tx * nr * nt,
        random_device(generator) or torch.get_default_device(),
    )
    links = ricean_channels(
        [*sizes, rx, tx], 1, nr, nt, 1.0, real_number("kappa", kappa, 0), generator, dtype
    )
    assert isinstance(links, Tensor)
    H = links[..., 0, 0, :, :]
    normal = torch.randn(H.shape[:-2], dtype=torch.float64, generator=generator, device=H.device)
    return H.sgn() if one_of("fading", fading, ("rayleigh", "phase")) == "phase" else H, normal


def uniform(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(like.shape, dtype=torch.float64, generator=generator, device=like.device)


def in_square(like: Tensor, side: float, generator: torch.Generator | None) -> Tensor:
    """Positions `x + jy` that are uniform in a square, with the shape of `like`."""
    return side * torch.complex(uniform(like, generator), uniform(like, generator))


def rejection_sample(draw: Callable[[], Tensor], is_valid: Callable[[Tensor], Tensor]) -> Tensor:
    """Draw points, and draw each invalid one again until all are valid."""
    points = draw()
    for _ in range(_MAX_REDRAWS):
        valid = is_valid(points)
        if valid.is_meta or valid.all():
            return points
        points = torch.where(valid, points, draw())
    raise ValueError("the distances must leave room for a user, but hardly any place is allowed")


def distances(receivers: Tensor, transmitters: Tensor, shifts: Sequence[complex] = ()) -> Tensor:
    """Distances `[..., rx, tx]`. With wrap-around, to the nearest copy among the `shifts`."""
    offsets = receivers.unsqueeze(-1) - transmitters.unsqueeze(-2)
    nearest = offsets.abs()
    for shift in shifts:
        nearest = torch.minimum(nearest, (offsets - shift).abs())
    return nearest


def make_drop(
    fading: Tensor,
    gains_db: Tensor,
    positions: tuple[Tensor, Tensor],
    serving: tuple[int, ...] | Tensor | None,
    power_dbm: float,
    noise_dbm: float,
    device: torch.device | str | None,
) -> Drop:
    """Scale the fading by the large-scale gains: `H = 10^(gains_db / 20) fading`."""
    gains = (gains_db * (math.log(10) / 10)).exp()
    channels = (fading * gains.sqrt().to(fading.dtype.to_real())[..., None, None]).to(device)
    rx, tx = (torch.view_as_real(points.contiguous()).to(device) for points in positions)
    power, noise = milliwatts("power_dbm", power_dbm), milliwatts("noise_dbm", noise_dbm)
    return Drop(channels, serving, power, noise, gains.to(device), rx, tx)
