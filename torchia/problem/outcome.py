"""What a back end is asked to respect, and what it returns, for one chunk of the batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Progress = Callable[[int], object]


class Stopping(NamedTuple):
    """When a channel is finished.

    Attributes:
        limits: the most iterations that it may run: one number, or `[B]`.
        tolerance: it stops once an iteration changes its sum rate by less than this.
        history: whether to record the sum rate after each iteration.
    """

    limits: Tensor | int
    tolerance: float
    history: bool

    def limit_of_each(self, channels: Tensor) -> Tensor:
        if isinstance(self.limits, Tensor):
            return self.limits
        return torch.full((len(channels),), self.limits, device=channels.device)


class Outcome(NamedTuple):
    """The solved fields of `Solution`, on the normalised network and with one batch axis."""

    precoders: Tensor
    powers: Tensor
    receivers: Tensor
    rates: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor | None

    @property
    def constant_beamformers(self) -> Tensor:
        """`[B, K, Nt, d]`, without a gradient."""
        return self.precoders.detach() * self.powers.detach().clamp_min(0).sqrt().unsqueeze(-2)

    def where(self, rows: Tensor, other: "Outcome") -> "Outcome":
        """This one in the `rows` of a mask `[B]`, and `other` in the rest."""
        return mapped(lambda x, y: where_rows(rows, x, y), self, other)

    def merged(self, other: "Outcome", rows: Tensor) -> "Outcome":
        """One batch: the networks of `other` in the `rows` of a mask, and these in the rest."""
        order = rows.to(torch.uint8).argsort(stable=True).argsort()
        joined = mapped(lambda *parts: torch.cat(parts), self._replace(history=None), other)
        if self.history is not None and other.history is not None:
            joined = joined._replace(history=joined_histories([self.history, other.history]))
        return joined.take(order)

    def continued(self, later: "Outcome", after: Tensor) -> "Outcome":
        """`later`, counted as going on from the first `after` `[B]` iterations of this one."""
        iterations, history = after + later.iterations, None
        if self.history is not None and later.history is not None:
            columns = torch.arange(int(iterations.max()), device=after.device).expand(
                len(after), -1
            )
            old, new = (
                values.gather(1, places.clamp(0, values.shape[1] - 1))
                for values, places in (
                    (self.history, columns),
                    (later.history, columns - after[:, None]),
                )
            )
            history = old.where(columns < after[:, None], new)
        return later._replace(iterations=iterations, history=history)

    def take(self, rows: Tensor) -> "Outcome":
        return mapped(lambda x: x[rows], self)

    def in_single_precision(self) -> "Outcome":
        single = {torch.complex128: torch.complex64, torch.float64: torch.float32}
        return mapped(lambda x: x.to(single.get(x.dtype, x.dtype)), self)


def no_progress(count: int) -> None:
    pass


def joined_histories(histories: list[Tensor]) -> Tensor:
    """Stack histories `[B, iterations]`. Those that stopped sooner repeat their last value."""
    histories = [part for part in histories if len(part)] or histories
    columns = torch.arange(max(part.shape[1] for part in histories), device=histories[0].device)
    return torch.cat([part[:, columns.clamp(max=part.shape[1] - 1)] for part in histories])


def mapped(function: Callable[..., Tensor], *records: Any) -> Any:
    """Apply `function` field by field to tensors, or to nested tuples of them. `None` stays."""
    first = records[0]
    if not isinstance(first, tuple):
        return None if any(x is None for x in records) else function(*records)
    fields = [mapped(function, *column) for column in zip(*records, strict=True)]
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)


def where_rows(rows: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` `[B, ...]` in the `rows` of a mask `[B]`, and `other` in the rest."""
    return torch.where(rows.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
