"""The best input covariances of a multiple-access channel, by iterative waterfilling.

It maximises `f = log det(I + sum_k G_k Q_k G_k^H)`, which is concave in the `Q_k`. All users
waterfill at once against the others' present signals, and a line search shortens that step.
"""

import torch
from torch import Tensor

from torchia import fusion
from torchia.layers import Waterfilling
from torchia.linalg import gram, loaded_factor, whiten
from torchia.linalg.basic import eigh

_MOST_ITERATIONS = 3000
_SETTLED = 1e-7  # nats, or that share of a capacity below one nat
_BISECTIONS = 24
_LEAST_MSE = 1e-8  # the inverse of an SINR beyond which waterfilling no longer tells them apart


def best_covariances(links: Tensor, shares_power: bool) -> tuple[Tensor, Tensor]:
    """`Q` `[B, K, m, m]`, and a bound `[B]` on the nats by which `f` is below its maximum.

    Args:
        links: `G` `[B, K, n, m]`, complex128.
        shares_power: the traces of all `Q_k` add up to 1; or else each is 1.
    """
    batch, users, _, m = links.shape
    identity = torch.eye(m, dtype=links.dtype, device=links.device)
    Q = (identity / (m * users if shares_power else m)).repeat(batch, users, 1, 1)
    rows, gaps = torch.arange(batch, device=links.device), links.real.new_zeros(batch)
    for _ in range(_MOST_ITERATIONS):
        G, current = links[rows], Q[rows]
        whitened = whiten(loaded_factor((G @ current @ G.mH).sum(1, keepdim=True)), G)
        gradients = gram(whitened.mH)
        # A concave function stays below its tangent, whose maximum is at the strongest modes.
        strongest = eigh(gradients)[0][..., -1]
        along = (gradients * current.conj()).real.sum((1, 2, 3))
        gaps[rows] = (strongest.amax(-1) if shares_power else strongest.sum(-1)) - along
        if not (is_open := gaps[rows] > _SETTLED * along.clamp_max(1)).any():
            break
        rows, whitened, gradients, current = (
            x[is_open] for x in (rows, whitened, gradients, current)
        )
        change = _waterfilled(gradients, current, shares_power) - current
        length = _best_length(eigh((whitened @ change @ whitened.mH).sum(1))[0])
        Q[rows] = current + length[:, None, None, None] * change
        rows = rows[length > 0]
    return Q, gaps


def beamformers_of(Q: Tensor) -> Tensor:
    """`W` with `Q = W W^H`, both `[B, K, m, m]`."""
    powers, vectors = eigh(Q)
    return vectors * powers.clamp_min(0).sqrt().unsqueeze(-2)


def _waterfilled(gradients: Tensor, Q: Tensor, shares_power: bool) -> Tensor:
    """Each user's waterfilling covariance, with the other users' signals as noise.

    With the gradient `Z_k = G_k^H (I + sum_j G_j Q_j G_j^H)^-1 G_k`, the Gram matrix of user `k`'s
    whitened link is `(I - Z_k Q_k)^-1 Z_k`.
    """
    # In the Hermitian form of that inverse, the rounding of a high SINR cannot change a sign.
    W = beamformers_of(Q)
    captured, modes = eigh(W.mH @ gradients @ W)
    own = gradients @ W @ modes * (1 - captured).clamp_min(_LEAST_MSE).rsqrt().unsqueeze(-2)
    gains, vectors = eigh(gradients + gram(own))
    gains = gains.clamp_min(0)
    with fusion.using("torch"):  # too brief to be worth compiling for
        powers = Waterfilling()(gains.flatten(1) if shares_power else gains).powers
    return (vectors * powers.view_as(gains).unsqueeze(-2)) @ vectors.mH


def _best_length(values: Tensor) -> Tensor:
    """The `t` `[B]` from 0 to 1 that maximises `sum log(1 + t values)`."""
    length = torch.zeros_like(values[:, :1])
    for i in range(_BISECTIONS + 1):
        trial = (length + 0.5**i).clamp_max(1)
        slope = (values / (1 + trial * values).clamp_min(1e-300)).sum(-1, keepdim=True)
        length = trial.where(slope >= 0, length)
    return length.squeeze(-1)
