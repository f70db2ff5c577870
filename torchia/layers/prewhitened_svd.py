"""Step 3 of Algorithm 1: the best precoders within the span of the transmit directions."""

from torch import Tensor, nn

from torchia.linalg import Modes, link_modes_within
from torchia.problem.arguments import true_or_false
from torchia.problem.links import direct_links
from torchia.signals import Reception
from torchia.system.pytorch import entry_point


class PrewhitenedSVD(nn.Module):
    """`Q_k^-1/2 H_kk G_k = W_k Lambda_k F_k^H`, giving `V_k = unit(G_k F_k)` and gains `Lambda^2`.

    Args:
        myopic: leave out `Q_k`, as the paper's Algorithm 2 does.
        loading: as for `MMSEReceiver`, in `Q_k`.
    """

    def __init__(self, myopic: bool = False, loading: nn.Module | None = None) -> None:
        super().__init__()
        self.myopic = true_or_false("myopic", myopic)
        self.loading = loading

    @entry_point
    def forward(self, channels: Tensor, directions: Tensor, reception: Reception) -> Modes:
        """Return `V` `[..., K, Nt, d]` and the gains `[..., K, d]`, strongest first.

        Args:
            channels: `[..., K, K, Nr, Nt]`.
            directions: `G` `[..., K, Nt, d]`.
            reception: of the previous precoders; it gives `Q_k`.
        """
        loading = None if self.loading is None else self.loading(reception)
        interference = None if self.myopic else reception.interference
        return link_modes_within(direct_links(channels), directions, interference, loading)

    def extra_repr(self) -> str:
        return f"myopic={self.myopic}"
