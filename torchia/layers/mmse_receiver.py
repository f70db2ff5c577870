"""Step 1 of Algorithm 1 (`ReconfigurablePrecoder`): the receive filters."""

from torch import Tensor, nn

from torchia.signals import Reception
from torchia.system.pytorch import entry_point


class MMSEReceiver(nn.Module):
    """`U_k = unit(B_k^-1 H_kk V_k)`, where `B_k = I + sum_l H_kl V_l P_l V_l^H H_kl^H`.

    Args:
        loading: a module such as `LearnedLoading`, which maps a `Reception` to a number `[..., K]`
            that takes the place of the noise variance, 1.
    """

    def __init__(self, loading: nn.Module | None = None) -> None:
        super().__init__()
        self.loading = loading

    @entry_point
    def forward(self, reception: Reception) -> Tensor:
        """Return `U` `[..., K, Nr, d]`: unit columns, zero where a stream is off."""
        return reception.mmse_filters(None if self.loading is None else self.loading(reception))
