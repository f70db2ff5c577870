"""The answer that every solver gives."""

import warnings
from collections.abc import Callable, Mapping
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
            too. For `MinPowerPrecoder` it is the total power, and for `EnergyEfficiencyPrecoder`
            the efficiency. Other solvers have `None`.
        feasible: `[*batch]`, whether `rates` meet the call's `min_rates`; without those, `None`.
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
    feasible: Tensor | None = None

    def to(self, *arguments: Any, **keywords: Any) -> "Solution":
        """Like `Tensor.to`. A dtype sets only the precision, of real and complex fields."""
        like = vars(self)["rates"].new_empty(0).to(*arguments, **keywords)
        if like.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be of single or double precision, got {like.dtype}")
        options = {name: keywords[name] for name in ("non_blocking", "copy") if name in keywords}

        def moved(values: Tensor) -> Tensor:
            dtype = like.dtype.to_real() if values.is_floating_point() else values.dtype
            dtype = like.dtype.to_complex() if values.is_complex() else dtype
            return values.to(like.device, dtype, **options)

        return self._mapped(moved)

    def detach(self) -> "Solution":
        """The same numbers, all as constants. Reading them never warns."""
        return Solution(**vars(self._mapped(Tensor.detach)))

    def __getitem__(self, index: Any) -> "Solution":
        """Some of the networks: `index` applies to the batch axes, as it would to `sum_rate`."""
        batch, index = self.converged.shape, index if isinstance(index, tuple) else (index,)
        try:
            self.converged[index]
        except IndexError as error:
            raise IndexError(f"index must fit the batch {list(batch)}: {error}") from None
        return self._mapped(lambda x: x[(*index, *[slice(None)] * (x.ndim - len(batch)))])

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Solution":
        fields = {name: x if x is None else function(x) for name, x in vars(self).items()}
        return with_fields(self, fields)

    def __repr__(self) -> str:
        text = f"batch={list(self.sum_rate.shape)}, users={self.rates.shape[-1]}"
        if self.sum_rate.numel() and not self.sum_rate.is_meta:
            value = self.objective
            if value is not None and self.feasible is not None and self.feasible.any():
                value = value[self.feasible]
            objective = "" if value is None else f", mean objective={value.mean().item():.4g}"
            text += (
                f", mean sum_rate={self.sum_rate.mean().item():.4g}"
                f"{objective}, converged={int(self.converged.sum())}/{self.converged.numel()}"
            )
            if self.feasible is not None:
                text += f", feasible={int(self.feasible.sum())}/{self.feasible.numel()}"
        return f"Solution({text})"


class _PartlyConstant(Solution):
    """A solution whose inputs need a gradient, though some of its fields have none.

    Autograd would silently leave those out of a loss, so reading one gives a warning.
    """

    __slots__ = ("warnings",)  # by field; in a slot, so that `vars` lists only the fields

    def __getattribute__(self, name: str) -> Any:
        is_constant = name in Solution.__dataclass_fields__ and name in _warnings_of(self)
        if is_constant and torch.is_grad_enabled():
            warnings.warn(_warnings_of(self)[name], stacklevel=2)
        return super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, tuple(vars(self).values())

    def __repr__(self) -> str:
        return repr(self.detach())


def _warnings_of(solution: Solution) -> Mapping[str, str]:
    return getattr(solution, "warnings", {})


def warning_when_read(solution: Solution, messages: Mapping[str, str]) -> Solution:
    """The same solution, with a warning for each of the fields that `messages` names."""
    if not messages:
        return solution
    watched = _PartlyConstant(**vars(solution))
    object.__setattr__(watched, "warnings", messages)
    return watched


def with_fields(solution: Solution, fields: Mapping[str, Any]) -> Solution:
    """Like `dataclasses.replace`, but it gives no warning and keeps those that are due."""
    return warning_when_read(Solution(**{**vars(solution), **fields}), _warnings_of(solution))
