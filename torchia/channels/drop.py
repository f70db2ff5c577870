"""`Drop`, a batch of random networks, and the steps that the path-loss models share."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchia.channels.fading import Fading, Statistics
from torchia.problem.arguments import as_tensor, one_of, real_number
from torchia.problem.joint import is_mask

MAX_DB = 300  # the limit of a level in dB or dBm: 1e30 and 1e-30 still fit single precision
_MAX_REDRAWS = 10_000


class SolverArguments:
    """Lets `**record` pass the fields named in `keys()` to a solver, with `channels` as `H`."""

    def keys(self) -> tuple[str, ...]:
        return "H", "power", "noise", "serving"

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        return getattr(self, {"H": "channels"}.get(one_of("key", name, self.keys()), name))


@dataclass(frozen=True, eq=False, repr=False)
class Drop(SolverArguments):
    """A batch of networks in physical units. `solver(**drop)` designs precoders for it.

    Attributes:
        channels: `[*batch, rx, tx, Nr, Nt]` or `[*batch, subcarriers, rx, tx, Nr, Nt]`, path loss
            included.
        serving: each user's transmitter; `None` if transmitter `k` serves user `k`; or a mask
            `[rx, tx]` or `[*batch, rx, tx]` for joint transmission. With subcarriers, the latter
            is `[*batch, 1, rx, tx]`.
        power, noise: each transmitter's budget and each receiver's noise, in milliwatts.
        gains: `[*batch, rx, sites]`, linear: the mean `|h|^2` after path loss and shadowing.
        rx_positions, tx_positions: `[*batch, rx, 2]` and `[*batch, sites, 2]`, in metres.
        subcarriers: the length of the frequency axis, or `None` if there is none.
        statistics: the fading's mean and covariance, for `estimate_channels`. They are
            those of the downlink in any case.
        uplink: whether the users transmit. Then `serving` names their receivers, and `rx` and
            `sites` have changed places in all shapes above.

    Models without a geometry have `None` for the gains and the positions.
    """

    channels: Tensor
    serving: tuple[int, ...] | Tensor | None
    power: float
    noise: float
    gains: Tensor | None = None
    rx_positions: Tensor | None = None
    tx_positions: Tensor | None = None
    subcarriers: int | None = None
    statistics: Statistics | None = None
    uplink: bool = False

    def keys(self) -> tuple[str, ...]:
        return *super().keys(), *["uplink"] * self.uplink

    def reversed(self) -> "Drop":
        """The same network in the other direction, with transposed links and the same `power`."""
        return replace(
            self,
            channels=reversed_links(self.channels),
            serving=reversed_serving(self.serving),
            gains=None if self.gains is None else self.gains.mT,
            rx_positions=self.tx_positions,
            tx_positions=self.rx_positions,
            uplink=not self.uplink,
        )

    def __repr__(self) -> str:
        *batch, rx, tx, nr, nt = self.channels.shape
        axes = f"{batch[:-1]}, subcarriers={self.subcarriers}" if self.subcarriers else f"{batch}"
        nodes = f"users={tx}, receivers={rx}" if self.uplink else f"users={rx}, transmitters={tx}"
        return f"Drop(batch={axes}, {nodes}, links={nr}x{nt})"


def reversed_links(channels: Any) -> Any:
    """`H_lk^T` for each `H_kl`, of a tensor or a nested list."""
    if isinstance(channels, Tensor):
        return channels.transpose(-4, -3).mT
    return [[link.mT for link in column] for column in zip(*channels, strict=True)]


def reversed_serving(serving: Any) -> Any:
    """A list names each user's site in both directions, but a mask is transposed."""
    return as_tensor("serving", serving).mT if is_mask(serving) else serving


def pool(channels: Tensor) -> Tensor:
    """Make the transmitters of `[..., rx, tx, Nr, Nt]` one: `[..., rx, 1, Nr, tx Nt]`."""
    return channels.transpose(-3, -2).flatten(-2).unsqueeze(-3)


def milliwatts(name: str, dbm: float) -> float:
    if real_number(name, dbm, -MAX_DB) > MAX_DB:
        raise ValueError(f"{name} must be at most {MAX_DB}, got {dbm!r}")
    return 10 ** (dbm / 10)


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


def directions(receivers: Tensor, transmitters: Tensor, shifts: Sequence[complex]) -> Tensor:
    """The receivers' angles `[..., rx, tx]` from the x axis, seen from the nearest copy."""
    nearest = offsets = receivers.unsqueeze(-1) - transmitters.unsqueeze(-2)
    for shift in shifts:
        nearest = torch.where((offsets - shift).abs() < nearest.abs(), offsets - shift, nearest)
    return nearest.angle()


def make_drop(
    fading: Fading,
    gains_db: Tensor,
    positions: tuple[Tensor, Tensor],
    serving: tuple[int, ...] | Tensor | None,
    power_dbm: float,
    noise_dbm: float,
    device: torch.device | str | None,
    angles: Tensor | None = None,
    angular_spread: float | None = None,
) -> Drop:
    """Scale the fading by the large-scale gains: `H = 10^(gains_db / 20) fading`."""
    gains = (gains_db * (math.log(10) / 10)).exp()
    channels, statistics = fading.channels(gains, device, angles, angular_spread)
    rx, tx = (torch.view_as_real(points.contiguous()).to(device) for points in positions)
    power, noise = milliwatts("power_dbm", power_dbm), milliwatts("noise_dbm", noise_dbm)
    subcarriers = None if fading.taps is None else fading.taps.subcarriers
    return Drop(channels, serving, power, noise, gains.to(device), rx, tx, subcarriers, statistics)
