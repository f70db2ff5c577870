"""The answer that every solver gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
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
        objective: `[*batch]`, bit/s/Hz: what a fair solver maximises, which its `history` follows
            too. Other solvers have `None`.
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
    objective: Tensor | None = None

    def to(self, *arguments: Any, **keywords: Any) -> "Solution":
        """Like `Tensor.to`. A dtype sets only the precision, of real and complex fields."""
        like = self.rates.new_empty(0).to(*arguments, **keywords)
        if like.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be of single or double precision, got {like.dtype}")
        options = {name: keywords[name] for name in ("non_blocking", "copy") if name in keywords}

        def moved(values: Tensor) -> Tensor:
            dtype = like.dtype.to_real() if values.is_floating_point() else values.dtype
            dtype = like.dtype.to_complex() if values.is_complex() else dtype
            return values.to(like.device, dtype, **options)

        return self._mapped(moved)

    def detach(self) -> "Solution":
        return self._mapped(Tensor.detach)

    def __getitem__(self, index: Any) -> "Solution":
        """Some of the networks: `index` applies to the batch axes, as it would to `sum_rate`."""
        batch, index = self.sum_rate.shape, index if isinstance(index, tuple) else (index,)
        try:
            self.sum_rate[index]
        except IndexError as error:
            raise IndexError(f"index must fit the batch {list(batch)}: {error}") from None
        return self._mapped(lambda x: x[(*index, *[slice(None)] * (x.ndim - len(batch)))])

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Solution":
        fields: dict[str, Any] = {
            name: x if x is None else function(x) for name, x in vars(self).items()
        }
        return Solution(**fields)

    def __repr__(self) -> str:
        text = f"batch={list(self.sum_rate.shape)}, users={self.rates.shape[-1]}"
        if self.sum_rate.numel() and not self.sum_rate.is_meta:
            value = self.objective
            objective = "" if value is None else f", mean objective={value.mean().item():.4g}"
            text += (
                f", mean sum_rate={self.sum_rate.mean().item():.4g}"
                f"{objective}, converged={int(self.converged.sum())}/{self.converged.numel()}"
            )
        return f"Solution({text})"
