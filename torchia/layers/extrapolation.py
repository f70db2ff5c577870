"""The learned extrapolation that follows each update of unfolded WMMSE."""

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
        beamformers: WMMSE's update `X` of the current `W`, in the order `X, X', W, W'`, where a
            prime marks the previous layer's. Each is `[B, K, Nt, d]`.
        amounts: `[B, K, 4]`: the extrapolation `e`, the relaxation `r`, the momentum `m`, and the
            sharpening `s`, which moves power towards a user's stronger streams.
        boost: `[B, K]`, a factor on each user's amplitude, or `None` for 1.
    """

    def reference(*inputs: Any) -> Sequence[Tensor]:
        X, last_X, W, last_W, amounts, boost = inputs
        e, r, m, s = amounts.to(X.dtype)[..., None, None].unbind(-3)
        Y = X + e * (X - last_X) + r * (X - W) + m * (W - last_W)
        Y = Y + s * (Y @ (Y.mH @ Y))
        Y = Y if boost is None else Y * boost.to(X.dtype)[..., None, None]
        return Transmission.of_beamformers(within_budget(Y, topology))[:3]

    inputs = (*beamformers, amounts, boost)
    found = fused("extrapolation", reference, *inputs, serving=topology.serving)
    precoders, powers, gates = found or reference(*inputs)
    return Transmission(precoders, powers, gates, (beamformers[0], beamformers[2]))
