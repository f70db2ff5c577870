"""What the rounds cost in airtime."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    non_negative,
    real_number,
    require_entries,
    whole_number,
)


@dataclass(frozen=True)
class Overhead:
    """The cost of an `OverTheAirPrecoder`'s call to one network; its `overhead` returns one.

    Pilots and feedback are reserved for the streams at the start, so dropping one saves nothing.

    Attributes:
        rounds: how many.
        opening_symbols: the pilot symbols before the first round, for `init="svd"`.
        symbols_per_round: pilot symbols, in both directions together.
        feedback_per_round: the real numbers that all receivers together feed back.

    Example:
        >>> Overhead(10, 0, 48, 144).net_rate(30.0, coherence_time=6000)
        tensor(24., dtype=torch.float64)
    """

    rounds: int
    opening_symbols: int
    symbols_per_round: int
    feedback_per_round: int

    @property
    def symbols(self) -> int:
        """All pilot symbols."""
        return self.opening_symbols + self.rounds * self.symbols_per_round

    @property
    def feedback(self) -> int:
        """All real numbers that are fed back."""
        return self.rounds * self.feedback_per_round

    def after(self, rounds: int) -> "Overhead":
        """The cost of only so many rounds, which goes with `history[..., rounds - 1]`."""
        return replace(self, rounds=whole_number("rounds", rounds, 0, self.rounds))

    def airtime(self, symbols_per_number: float = 0.5) -> float:
        """`symbols + symbols_per_number * feedback`. By default a symbol carries two numbers."""
        cost = real_number("symbols_per_number", symbols_per_number, 0)
        return self.symbols + cost * self.feedback

    def net_rate(
        self, rate: ArrayLike, coherence_time: ArrayLike, symbols_per_number: float = 0.5
    ) -> Tensor:
        """`rate max(0, 1 - airtime / coherence_time)`. They broadcast, and time is in symbols."""
        rate = rate if isinstance(rate, Tensor) else as_tensor("rate", rate).double()
        time = non_negative("coherence_time", coherence_time)
        require_entries("coherence_time", time, time > 0, "positive")
        share = (1 - self.airtime(symbols_per_number) / time).clamp_min(0)
        try:
            torch.broadcast_shapes(rate.shape, share.shape)
        except RuntimeError:
            raise ValueError(
                f"coherence_time must broadcast with the rate {list(rate.shape)}, "
                f"got {list(share.shape)}"
            ) from None
        return rate * share.to(rate.device, rate.dtype if rate.is_floating_point() else share.dtype)
