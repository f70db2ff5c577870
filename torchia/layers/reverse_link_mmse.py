"""Step 2: the transmit directions, found by sending the receive filters back."""

from torch import Tensor, nn

from torchia.arguments import flag
from torchia.linalg import orthonormal_columns, shares
from torchia.signals import Reception, reverse_links, scale_columns


class ReverseLinkMMSE(nn.Module):
    """`G_k = unit((I + sum_l H_lk^H U_l U_l^H H_lk / d_l)^-1 H_kk^H U_k)`, over live streams.

    Args:
        orthonormalize: return an orthonormal basis of the span of `G_k` instead.
    """

    def __init__(self, orthonormalize: bool = False) -> None:
        super().__init__()
        self.orthonormalize = flag("orthonormalize", orthonormalize)

    def forward(self, channels: Tensor, receivers: Tensor, gates: Tensor) -> Tensor:
        """Return `G` `[..., K, Nt, d]`, each column scaled by its gate.

        Args:
            channels: `[..., K, K, Nr, Nt]`.
            receivers: `U` `[..., K, Nr, d]`.
            gates: `[..., K, d]`, 1 for a live stream and 0 for a dropped one; `d_l` is their sum.
        """
        echo = Reception.of(reverse_links(channels), scale_columns(receivers, shares(gates)))
        directions = echo.mmse_filters()
        if self.orthonormalize:
            directions = orthonormal_columns(directions)
        return directions * gates.unsqueeze(-2)

    def extra_repr(self) -> str:
        return f"orthonormalize={self.orthonormalize}"
