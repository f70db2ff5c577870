"""Step 1: the receive filters."""

from torch import Tensor, nn

from torchia.signals import Reception


class MMSEReceiver(nn.Module):
    """`U_k = unit(B_k^-1 H_kk V_k)`, where `B_k = I + sum_l H_kl V_l P_l V_l^H H_kl^H`."""

    def forward(self, reception: Reception) -> Tensor:
        """Return `U` `[..., K, Nr, d]`: unit columns, zero where a stream is off."""
        return reception.mmse_filters()
