"""What one step of training or validation works on."""

from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    """Networks with unit noise. With blocks, `channels` and `estimates` have subcarriers after `B`.

    Attributes:
        channels: `[B, rx, tx, Nr, Nt]`, the true ones.
        snr_db: `[B]`, each power budget over the noise power.
        seed: for the step's other random numbers.
        weights: `[B, K]`, of the users' rates.
        name: its label in validation logs; by default its SNR.
        estimates: what the precoder designs on, if not the true channels.
        error_variance: `[B, rx, tx]`, around the conditional mean `shrinkage * estimates`.
        uplink: the users transmit. The fields are still those of the reversed links.
    """

    channels: Tensor
    snr_db: Tensor
    serving: tuple[int, ...] | Tensor | None = None
    seed: int = 0
    weights: Tensor | None = None
    name: str | None = None
    per_antenna: bool = False
    estimates: Tensor | None = None
    error_variance: Tensor | None = None
    shrinkage: float = 1.0
    subcarriers_per_block: int | None = None
    uplink: bool = False

    @property
    def power(self) -> Tensor:
        return 10 ** (self.snr_db.unsqueeze(-1) / 10)
