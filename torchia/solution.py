"""The answer that every solver gives."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Precoders for a batch of networks, with their score, in the units of the input.

    Attributes:
        precoders: `[*batch, K, Nt, d]`, unit columns, zero where a stream is off.
        powers: `[*batch, K, d]`, linear.
        beamformers: `[*batch, K, Nt, d]`, `precoders * sqrt(powers)`.
        receivers: `[*batch, K, Nr, d]`, unit-column MMSE filters for these precoders.
        rates: `[*batch, K]`, bit/s/Hz.
        sum_rate: `[*batch]`, bit/s/Hz; the weighted sum if the solver was given `weights`.
        streams: `[*batch, K]`, how many streams have power.
        iterations: `[*batch]`, how many each channel ran.
        converged: `[*batch]`, whether its last iteration changed it by less than the tolerance.
        history: `[*batch, iterations]`, the sum rate after each iteration, or `None`. A channel
            that stopped before the others repeats its last value.
    """

    precoders: Tensor
    powers: Tensor
    beamformers: Tensor
    receivers: Tensor
    rates: Tensor
    sum_rate: Tensor
    streams: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor | None

    def __repr__(self) -> str:
        text = f"batch={list(self.sum_rate.shape)}, users={self.rates.shape[-1]}"
        if self.sum_rate.numel() and not self.sum_rate.is_meta:
            text += (
                f", mean sum_rate={self.sum_rate.mean().item():.4g}"
                f", converged={int(self.converged.sum())}/{self.converged.numel()}"
            )
        return f"Solution({text})"
