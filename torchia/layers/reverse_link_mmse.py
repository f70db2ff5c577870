"""Step 2 of Algorithm 1: the transmit directions, as MMSE filters of the reciprocal network."""

import functools
from typing import Any

from torch import Tensor, nn

from torchia.fusion import fused
from torchia.linalg import orthonormal_columns, unit_columns
from torchia.problem.arguments import true_or_false
from torchia.signals import Reception, Transmission
from torchia.system.pytorch import entry_point


class ReverseLinkMMSE(nn.Module):
    """`G_k = unit((I + sum_l H_lk^H U_l U_l^H H_lk / d_l)^-1 H_kk^H U_k)`, over live streams.

    Args:
        orthonormalize: return an orthonormal basis of the span of `G_k` instead.
        loading: as for `MMSEReceiver`, on the reverse link.
        relaxation: a module such as `LearnedRelaxation`, which maps the reverse link's `Reception`
            to `b` `[..., K]`. `G` then overshoots to `unit(G + b (G - V V^H G))`, away from the
            span of the previous precoders `V`.
    """

    def __init__(
        self,
        orthonormalize: bool = False,
        loading: nn.Module | None = None,
        relaxation: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.orthonormalize = true_or_false("orthonormalize", orthonormalize)
        self.loading = loading
        self.relaxation = relaxation

    @entry_point
    def forward(self, channels: Tensor, receivers: Tensor, previous: Transmission) -> Tensor:
        """Return `G` `[..., K, Nt, d]`, each column scaled by its gate.

        Args:
            channels: `[..., K, K, Nr, Nt]`.
            receivers: `U` `[..., K, Nr, d]`.
            previous: what was sent. Its gates say which streams are live; `d_l` is their sum.
        """
        return self.directions(Reception.of_reverse(channels, receivers, previous.gates), previous)

    @entry_point
    def directions(self, reverse: Reception, previous: Transmission) -> Tensor:
        """The same, from what the transmitters receive on the `reverse` link."""
        loading = None if self.loading is None else self.loading(reverse)
        b = None if self.relaxation is None else self.relaxation(reverse)
        V = None if self.relaxation is None else previous.precoders
        inputs = (reverse.signal, reverse.interference, loading, b, V, previous.gates)
        directions = functools.partial(_directions, self.orthonormalize)
        found = fused("mmse_filters", directions, *inputs, option=self.orthonormalize)
        return (found or directions(*inputs))[0]

    def extra_repr(self) -> str:
        return f"orthonormalize={self.orthonormalize}"


def _directions(orthonormalize: bool, *inputs: Any) -> tuple[Tensor]:
    signal, interference, loading, relaxation, previous, gates = inputs
    directions = Reception(signal, interference).mmse_filters(loading)
    if relaxation is not None:
        change = directions - previous @ (previous.mH @ directions)
        directions = unit_columns(
            directions + relaxation.to(change.dtype)[..., None, None] * change
        )
    if orthonormalize:
        directions = orthonormal_columns(directions)
    return (directions * gates.unsqueeze(-2),)
