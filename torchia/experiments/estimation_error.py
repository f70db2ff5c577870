"""The `estimation_error` of sweeps and of training."""

from torch import Tensor

from torchia.linalg import abs2
from torchia.problem.network import Network


def with_estimation_error(truth: Network, error: float, noise: Tensor) -> tuple[Tensor, Tensor]:
    """`X = sqrt(1 - e) H + sqrt(e) N`, where `N` is `noise` scaled to each link's mean power.

    Args:
        truth: its channels `H` are `[B, rx, tx, Nr, Nt]`, or have subcarriers after `B`.
        noise: `CN(0, 1)`, of that shape.

    Returns:
        `X`, and the error variance `[B, rx, tx]` around the conditional mean `sqrt(1 - e) X`.
    """
    H, exists = truth.channels, truth.antenna_mask()
    power = abs2(H).sum((-2, -1), keepdim=True) / exists.sum((-2, -1), keepdim=True)
    power = power.mean(1, keepdim=True) if H.ndim == 6 else power
    X = (1 - error) ** 0.5 * H + (error * power).sqrt() * (noise * exists)
    return X, error * power.flatten(0, -5)[..., 0, 0]
