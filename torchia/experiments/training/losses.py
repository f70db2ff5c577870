"""What training lowers: a number per network, from the users' rates."""

import math
from collections.abc import Callable

from torch import Tensor

from torchia.experiments.training.mixture import Batch
from torchia.linalg import abs2
from torchia.problem.arguments import one_of
from torchia.problem.normalized import weighted_sum
from torchia.problem.objectives import MaxMinFairness, ProportionalFairness
from torchia.problem.serving import own_links
from torchia.solvers.registry import imported

Loss = Callable[[Tensor, Batch], Tensor]


def loss_of(loss: str | Callable[[Tensor], Tensor]) -> Loss:
    """From the rates `[B, K]` on a batch to `[B]`, or to one number for all."""
    if isinstance(loss, str) and "." in loss:
        loss = imported("loss", loss)
    if callable(loss):
        return lambda rates, batch: _checked(loss(rates), rates)
    return LOSSES[one_of("loss", loss, list(LOSSES))]


def _sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    return -weighted_sum(rates, batch.weights)


def _relative_sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    return _sum_rate(rates, batch) / weighted_sum(_offered(batch), batch.weights).clamp_min(1e-12)


def _log_sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    """A percent counts the same on every network, however strong its interference."""
    return -(weighted_sum(rates, batch.weights) + 1e-3).log()


def _max_min(rates: Tensor, batch: Batch) -> Tensor:
    return -MaxMinFairness().score(rates, _served(batch))


def _proportional_fair(rates: Tensor, batch: Batch) -> Tensor:
    """The offset keeps a user whose rate is zero from making it infinite."""
    return -(ProportionalFairness().score(rates + 1e-3, _served(batch)) + 1e-300).log()


def _served(batch: Batch) -> Tensor:
    counts = (_offered(batch) > 0).double()
    return counts if batch.weights is None else counts * batch.weights


LOSSES: dict[str, Loss] = {
    "relative_sum_rate": _relative_sum_rate,
    "sum_rate": _sum_rate,
    "log_sum_rate": _log_sum_rate,
    "max_min": _max_min,
    "proportional_fair": _proportional_fair,
}


def _offered(batch: Batch) -> Tensor:
    """`log2(1 + SNR)` `[B, K]` of each direct link. Without it, high SNR would rule the loss."""
    gains = abs2(batch.channels).sum((-2, -1)) * own_links(batch.serving, batch.channels)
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
