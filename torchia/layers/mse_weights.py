"""WMMSE's step 2: the MSE weights."""

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.linalg import gram
from torchia.signals import Reception
from torchia.system.pytorch import entry_point


class MSEWeights(nn.Module):
    """`M_k = I + S_k^H Q_k^-1 S_k`, the inverse of the MMSE estimate's error covariance."""

    @entry_point
    def forward(self, reception: Reception, noise: Tensor | None = None) -> Tensor:
        """Return `M` `[..., K, d, d]` in complex128, as if the noise were `noise` `[..., K]`."""

        def reference(signal: Tensor, interference: Tensor, noise: Tensor | None) -> tuple[Tensor]:
            return (_mse_weights(Reception(signal, interference), noise),)

        found = fused("mse_weights", reference, reception.signal, reception.interference, noise)
        return found[0] if found else _mse_weights(reception, noise)


def _mse_weights(reception: Reception, noise: Tensor | None) -> Tensor:
    whitened = reception.whiten(reception.signal.to(torch.complex128), noise)
    return gram(whitened.mH) + torch.eye(whitened.shape[-1], device=whitened.device)
