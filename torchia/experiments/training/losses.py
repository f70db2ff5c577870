"""What training lowers: a number per network, from the users' rates."""

import math
from collections.abc import Callable

from torch import Tensor

from torchia.experiments.training.mixture import Batch
from torchia.linalg import abs2
from torchia.problem.arguments import one_of
from torchia.problem.normalized import weighted_sum
from torchia.solvers.registry import imported

Loss = Callable[[Tensor, Batch], Tensor]


def loss_of(loss: str | Callable[[Tensor], Tensor]) -> Loss:
    """From the rates `[B, K]` on a batch to `[B]`, or to one number for all."""
    if isinstance(loss, str) and "." in loss:
        loss = imported("loss", loss)
    if callable(loss):
        return lambda rates, batch: _checked(loss(rates), rates)
    return _LOSSES[one_of("loss", loss, list(_LOSSES))]


def _sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    return -weighted_sum(rates, batch.weights)


def _relative_sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    return _sum_rate(rates, batch) / weighted_sum(_offered(batch), batch.weights).clamp_min(1e-12)


def _log_sum_rate(rates: Tensor, batch: Batch) -> Tensor:
    """A percent counts the same on every network, however strong its interference."""
    return -(weighted_sum(rates, batch.weights) + 1e-3).log()


_LOSSES: dict[str, Loss] = {
    "relative_sum_rate": _relative_sum_rate,
    "sum_rate": _sum_rate,
    "log_sum_rate": _log_sum_rate,
}


def _offered(batch: Batch) -> Tensor:
    """`log2(1 + SNR)` `[B, K]` of each direct link. Without it, high SNR would rule the loss."""
    users = list(range(batch.channels.shape[1]))
    links = batch.channels[:, users, list(batch.serving or users)]
    return (abs2(links).sum((-2, -1)) * batch.power).log1p() / math.log(2)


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
