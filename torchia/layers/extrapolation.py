"""The step beyond WMMSE's update that its unfolded networks learn."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchia.fusion import fused
from torchia.problem.topology import Topology
from torchia.signals import Transmission, within_budget


def extrapolated(
    beamformers: Sequence[Tensor], amounts: Tensor, boost: Tensor | None, topology: Topology
) -> Transmission:
    """`boost (Y + s Y Y^H Y)` within the budgets, where `Y = X + e (X-X') + r (X-W) + m (W-W')`.

    Args:
        beamformers: the update `X`, the one before it `X'`, the current `W` and the earlier `W'`,
            each `[B, K, Nt, d]`.
        amounts: `[B, K, 4]`: the extrapolation `e`, the relaxation `r`, the memory `m`, and the
            sharpening `s`, which moves power towards a user's stronger streams.
        boost: `[B, K]`, or `None` for 1.
    """

    def advance(*inputs: Any) -> Sequence[Tensor]:
        plain, previous, current, earlier, amounts, boost = inputs
        e, r, m, s = amounts.to(plain.dtype)[..., None, None].unbind(-3)
        ahead = plain + e * (plain - previous) + r * (plain - current) + m * (current - earlier)
        ahead = ahead + s * (ahead @ (ahead.mH @ ahead))
        ahead = ahead if boost is None else ahead * boost.to(plain.dtype)[..., None, None]
        return Transmission.of_beamformers(within_budget(ahead, topology))[:3]

    inputs = (*beamformers, amounts, boost)
    found = fused("extrapolation", advance, *inputs, serving=topology.serving)
    precoders, powers, gates = found or advance(*inputs)
    return Transmission(precoders, powers, gates, (beamformers[0], beamformers[2]))
