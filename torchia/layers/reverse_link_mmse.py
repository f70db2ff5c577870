"""Step 2: the transmit directions, found by sending the receive filters back."""

from torch import Tensor, nn

from torchia.linalg import orthonormal_columns, shares, unit_columns
from torchia.problem.arguments import flag
from torchia.signals import Reception, Transmission, reverse_links, scale_columns
from torchia.system.transforms import entry_point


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
        self.orthonormalize = flag("orthonormalize", orthonormalize)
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
        sent = scale_columns(receivers, shares(previous.gates))
        echo = Reception.of(reverse_links(channels), sent)
        directions = echo.mmse_filters(None if self.loading is None else self.loading(echo))
        if self.relaxation is not None:
            change = directions - previous.precoders @ (previous.precoders.mH @ directions)
            amount = self.relaxation(echo).to(change.dtype)[..., None, None]
            directions = unit_columns(directions + amount * change)
        if self.orthonormalize:
            directions = orthonormal_columns(directions)
        return directions * previous.gates.unsqueeze(-2)

    def extra_repr(self) -> str:
        return f"orthonormalize={self.orthonormalize}"
