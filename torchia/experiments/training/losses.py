"""Training losses: each maps the users' rates `[B, K]` to one number per network."""

import math
from collections.abc import Callable

from torch import Tensor

from torchia.experiments.training.batch import Batch
from torchia.linalg import abs2
from torchia.problem.arguments import one_of
from torchia.problem.normalized import weighted_sum
from torchia.problem.objectives import MaxMinFairness, ProportionalFairness
from torchia.problem.serving import own_links
from torchia.solvers.registry import imported

Loss = Callable[[Tensor, Batch], Tensor]
_RATE_OFFSET = 1e-3  # bit/s/Hz; keeps the logarithm of a zero rate finite


def loss_of(loss: str | Callable[[Tensor], Tensor]) -> Loss:
    """The loss for a name, an import path, or a function of the rates."""
    if isinstance(loss, str) and "." in loss:
        loss = imported("loss", loss)
    if callable(loss):
        return lambda rates, batch: _checked(loss(rates), rates)
    return LOSSES[one_of("loss", loss, list(LOSSES))]


def _sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    return -weighted_sum(rates, batch.weights)


def _relative_sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    """Normalized by the direct links' rates, or networks at high SNR would dominate the loss."""
    reference = weighted_sum(_direct_link_rates(batch), batch.weights)
    return _sum_rate(rates, batch) / reference.clamp_min(1e-12)


def _log_sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    """A gain of 1% counts the same on every network, however strong its interference."""
    return -(weighted_sum(rates, batch.weights) + _RATE_OFFSET).log()


def _max_min(rates: Tensor, batch: Batch) -> Tensor:
    return -MaxMinFairness().score(rates, _served_weights(batch))


def _proportional_fair(rates: Tensor, batch: Batch) -> Tensor:
    geometric_mean = ProportionalFairness().score(rates + _RATE_OFFSET, _served_weights(batch))
    return -(geometric_mean + 1e-300).log()  # the mean is 0 if no user is served


def _served_weights(batch: Batch) -> Tensor:
    """The users' weights `[B, K]`, with 0 for a user whose direct link is zero."""
    is_served = (_direct_link_rates(batch) > 0).double()
    return is_served if batch.weights is None else is_served * batch.weights


LOSSES: dict[str, Loss] = {
    "relative_sum_rate": _relative_sum_rate,
    "sum_rate": _sum_rate,
    "log_sum_rate": _log_sum_rate,
    "max_min": _max_min,
    "proportional_fair": _proportional_fair,
}


def _direct_link_rates(batch: Batch) -> Tensor:
    """`log2(1 + P ||H_kk||_F^2)` `[B, K]`: a measure of each user's rate without interference."""
    gains = abs2(batch.channels).sum((-2, -1)) * own_links(batch.serving, batch.channels)
    gains = gains if batch.subcarriers_per_block is None else gains.mean(1)
    return (gains.sum(-1) * batch.power).log1p() / math.log(2)


def _checked(values: Tensor, rates: Tensor) -> Tensor:
    if not isinstance(values, Tensor) or values.shape not in ((), rates.shape[:1]):
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"loss must map the rates {list(rates.shape)} to one number per network, got {found}"
        )
    if not values.isfinite().all():
        raise ValueError(
            "loss must be finite, but is not; a user's rate can be exactly 0, so add a little to "
            "it before a logarithm"
        )
    return values
