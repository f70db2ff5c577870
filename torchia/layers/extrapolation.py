"""The learned extrapolation that follows each update of unfolded WMMSE."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchia.fusion import fused
from torchia.linalg import abs2
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.blocks import Blocks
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


def extrapolated_by_block(
    stacked: Sequence[Tensor],
    amounts: Tensor,
    boost: Tensor | None,
    topology: Topology,
    blocks: Blocks,
) -> Transmission:
    """The same on each block, for settings `[B, F, K, ...]`.

    A block's budget is the power that WMMSE's update gives it, plus its share of what is unspent.
    Long steps that also moved power between the blocks would be chaotic, and hard to train.
    """
    parts = [blocks.parts(x).transpose(1, 2) for x in stacked]
    spent = topology.per_transmitter(abs2(parts[0]).sum((-2, -1)))
    unspent = (1 - spent.sum(1, keepdim=True)).clamp_min(0)
    budgets = spent + blocks.shares(spent).unsqueeze(-1) * unspent
    amplitudes = budgets.clamp_min(1 / DYNAMIC_RANGE[stacked[0].dtype]).sqrt()[..., None, None]
    scales = amplitudes.reciprocal()
    sent = extrapolated([x * scales for x in parts], amounts, boost, topology).beamformers
    joined = blocks.joined((sent * amplitudes).transpose(1, 2))
    return Transmission.of_beamformers(joined)._replace(memory=(stacked[0], stacked[2]))
