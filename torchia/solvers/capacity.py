"""The sum capacity of one cell, which bounds every precoder there."""

import math
import warnings

import torch
from torch import Tensor

from torchia.algorithms.multiple_access import beamformers_of, best_covariances
from torchia.linalg import gram, loaded_factor, safe_sqrt
from torchia.linalg.basic import qr
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.linalg.precision import link_gains, require_resolvable
from torchia.problem.arguments import ArrayLike, broadcast, complex_dtype, non_negative
from torchia.problem.channel_array import checked_channels
from torchia.surrogate.multipliers import require_free_search
from torchia.system import pytorch

_MOST_GAP = 1e-4  # bit/s/Hz that a result may be below the capacity without a warning


@pytorch.entry_point
def sum_capacity(H: ArrayLike, power: ArrayLike = 1.0, noise: ArrayLike = 1.0) -> Tensor:
    """The largest sum rate `[*batch]` in bit/s/Hz, with any coding, on exact, flat channels.

    For one receiver with successive decoding, that is the maximum of
    `log2 det(I + sum_k H_k Q_k H_k^H / noise)` with `tr Q_k <= power_k`. For one transmitter with
    dirty-paper coding, it is the same on the dual uplink, whose users share the budget. It has its
    first derivatives by all three arguments.

    Args:
        H: `[*batch, rx, tx, Nr, Nt]` with `tx = 1` or `rx = 1`, or a nested list as for a solver.
        power: each transmitter's budget, linear; broadcasts to `[*batch, tx]`.
        noise: each receiver's noise variance, linear; broadcasts to `[*batch, rx]`.

    Example:
        >>> sum_capacity(torch.ones(1, 3, 1, 1))
        tensor(2.)
    """
    return capacity_rates(H, power, noise).sum(-1)


def capacity_rates(H: ArrayLike, power: ArrayLike = 1.0, noise: ArrayLike = 1.0) -> Tensor:
    """The users' rates `[*batch, K]` with the first decoded last. Only their sum is unique."""
    given = checked_channels(H).matrices
    batch, (rx, tx) = given.shape[:-4], given.shape[-4:-2]
    if min(rx, tx) > 1:
        raise ValueError(
            f"H must have one transmitter or one receiver for sum_capacity, got {tx} and {rx}; "
            "no capacity is known for an interference network"
        )
    power = broadcast("power", non_negative("power", power), (*batch, tx), "[*batch, tx]")
    noise = broadcast("noise", non_negative("noise", noise, False), (*batch, rx), "[*batch, rx]")
    power, noise = power.to(given.device), noise.to(given.device)
    scales = safe_sqrt(power).unsqueeze(-2) * noise.rsqrt().unsqueeze(-1)
    links = (given.to(torch.complex128) * scales[..., None, None]).flatten(-4, -3)
    links = links if rx == 1 else links.mH.resolve_conj()
    links = links.reshape(batch.numel(), *links.shape[-3:])
    require_free_search(links)
    if not pytorch.has_values(links):
        pytorch.refuse("needs the values of H to tell when it has converged")
    if len(links):
        require_resolvable(link_gains(links).max().item(), torch.complex128)
    sent = links @ pytorch.constant(_best_beamformers, links.detach(), rx > 1)
    (rates,) = FirstOrderOnly("its gradient holds the covariances fixed")(_successive_rates(sent))
    return rates.view(*batch, max(rx, tx)).to(complex_dtype(given.dtype).to_real())


def _best_beamformers(links: Tensor, shares_power: bool) -> Tensor:
    """`W` `[B, K, m, m]` with `Q = W W^H`."""
    _, users, n, m = links.shape
    if n > users * m:  # only the span of the links matters
        links = qr(links.transpose(1, 2).flatten(2))[1].unflatten(2, (users, m)).transpose(1, 2)
    Q, gaps = best_covariances(links, shares_power)
    if count := int((gaps > _MOST_GAP * math.log(2)).sum()):
        warnings.warn(
            f"sum_capacity may be up to {gaps.max() / math.log(2):.1g} bit/s/Hz too low on "
            f"{count} network(s), where its iteration has not converged",
            stacklevel=1,
        )
    return beamformers_of(Q)


def _successive_rates(sent: Tensor) -> Tensor:
    """From the Cholesky factor of `I + X^H X`, with the signals `[B, K, n, m]` side by side."""
    factor = loaded_factor(gram(sent.transpose(1, 2).flatten(2).mH))
    pivots = factor.diagonal(dim1=-2, dim2=-1).real
    return 2 * pivots.log2().unflatten(1, sent.shape[1::2]).sum(-1)
