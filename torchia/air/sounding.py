"""What a node receives in one sounding, and what it can estimate from that alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchia.linalg import abs2, link_modes
from torchia.problem.topology import as_numbers, first
from torchia.signals import Reception


class Sounding(NamedTuple):
    """The samples `Y = S X + interference + noise` of `N` nodes with `m` antennas each.

    All that follows treats `[B, N]` as a batch, so no node's estimate depends on another's samples.

    Attributes:
        samples: `Y` `[B, N, m, T]`.
        pilots: the node's own, `X` `[B or 1, N, c, T]`: orthonormal rows, or zeros.
        antennas: how many of the `m` each node has.
        length: of a pilot, `tau` symbols.
        is_orthogonal: whether the pilots of all nodes are.
        noise: its variance for each symbol.
    """

    samples: Tensor
    pilots: Tensor
    antennas: tuple[int, ...]
    length: int
    is_orthogonal: bool
    noise: float = 1.0

    def effective_channel(self) -> Tensor:
        """The least-squares estimate `S = Y X^H` `[B, N, m, c]`."""
        return torch.einsum("bnmt,bnct->bnmc", self.samples, self.pilots.conj())

    def reception(self, may_load: bool = True) -> Reception:
        """`S`, and the interference covariance from the residual `R = Y - S X`.

        The fit takes `c` of the `tau` dimensions from the noise, and from interference that has
        random pilots. With the share `s = 1 - c / tau` that is left, the estimate is
        `R R^H - s noise I` for orthogonal pilots, and `R R^H / s - noise I` for random ones.
        Negative eigenvalues are set to 0.

        With random pilots and no more spare symbols than antennas, some directions only seem free
        of interference. If it `may_load`, the mean eigenvalue is then added to the diagonal.
        """
        signal, size = self.effective_channel(), self.samples.shape[-2]
        residual = self.samples - torch.einsum("bnmc,bnct->bnmt", signal, self.pilots)
        spare = self.length - abs2(self.pilots).sum((-2, -1)).double().round().unsqueeze(-1)
        vectors, levels = link_modes(residual.mH)
        vectors, levels = vectors.to(torch.complex128), levels.double()
        if self.is_orthogonal:
            levels = levels - self.noise * spare / self.length
        else:
            levels = levels * (self.length / spare.clamp_min(1)) - self.noise
        levels = levels.clamp_min(0)
        interference = (vectors * levels.unsqueeze(-2)) @ vectors.mH
        if self.is_orthogonal or not may_load:
            return Reception(signal, interference)
        antennas = as_numbers(self.antennas, levels).unsqueeze(-1)
        loading = (spare <= antennas) * levels.sum(-1, True) / antennas
        exists = first(self.antennas, size, levels.device)
        return Reception(signal, interference + (loading * exists).diag_embed())
