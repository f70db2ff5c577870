"""WMMSE's step 1: the receive filters."""

import torch
from torch import Tensor, nn

from torchia.fusion import fused
from torchia.signals import Reception
from torchia.system.pytorch import entry_point


class MMSEEstimator(nn.Module):
    """`U_k = (Q_k + S_k S_k^H)^-1 S_k`. Unlike `MMSEReceiver`, it keeps the filters' length."""

    @entry_point
    def forward(self, reception: Reception, noise: Tensor | None = None) -> Tensor:
        """Return `U` `[..., K, Nr, d]` in complex128, as if the noise were `noise` `[..., K]`."""
        inputs = (reception.signal, reception.interference, noise)
        found = fused("mmse_estimator", _estimators, *inputs)
        return found[0] if found else reception.estimators(noise).to(torch.complex128)


def _estimators(signal: Tensor, interference: Tensor, noise: Tensor | None) -> tuple[Tensor]:
    return (Reception(signal, interference).estimators(noise).to(torch.complex128),)
