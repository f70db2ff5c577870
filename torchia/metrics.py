"""Score anybody's precoders."""

import torch
from torch import Tensor

from torchia.arguments import ArrayLike, as_tensor, broadcast, complex_dtype, require_finite
from torchia.network import Network
from torchia.precision import require_resolvable
from torchia.signals import Reception


def user_rates(H: ArrayLike, beamformers: ArrayLike, noise: ArrayLike = 1.0) -> Tensor:
    """Each user's rate in bit/s/Hz, with interference treated as noise.

    `R_k = log2 det(I + W_k^H H_kk^H Q_k^-1 H_kk W_k)`, where
    `Q_k = noise_k I + sum_{l != k} H_kl W_l W_l^H H_kl^H`.

    Args:
        H: `[*batch, rx, tx, Nr, Nt]`, or a nested list `H[k][l]` of `[*batch, Nr_k, Nt_l]`.
        beamformers: `[*batch, K, Nt, d]`, or a list of each user's `[*batch, Nt_k, d_k]`. They
            carry the power: a column's squared norm is the power of its stream.
        noise: linear; broadcasts to `[*batch, rx]`.

    Returns:
        `[*batch, K]`, in the higher precision of `H` and `beamformers`.

    Example:
        >>> user_rates(torch.ones(1, 1, 1, 1), torch.ones(1, 1, 1), noise=1 / 3)
        tensor([2.])
    """
    network = Network.of(H, noise=noise)
    sent = _checked_beamformers(beamformers, network)
    dtype = torch.promote_types(network.dtype, complex_dtype(sent.dtype))
    rates = [_reception(network, sent, rows).rates() for rows in network.chunks()]
    return torch.cat(rates).reshape(*network.batch_shape, network.users).to(dtype.to_real())


def sum_rate(H: ArrayLike, beamformers: ArrayLike, noise: ArrayLike = 1.0) -> Tensor:
    """The sum of `user_rates` over the users, `[*batch]`, in bit/s/Hz."""
    return user_rates(H, beamformers, noise).sum(-1)


def _reception(network: Network, beamformers: Tensor, rows: slice) -> Reception:
    """What is heard, in units of the noise and in double precision whatever came in."""
    channels = network.take(network.channels, rows).to(torch.complex128)
    channels = channels * network.take(network.noise, rows).rsqrt()[..., None, None, None]
    reception = Reception.of(channels, network.take(beamformers, rows).to(torch.complex128))
    if len(channels):
        require_resolvable(torch.maximum(*reception.powers).max().item(), torch.complex128)
    return reception


def _checked_beamformers(beamformers: ArrayLike, network: Network) -> Tensor:
    if isinstance(beamformers, list | tuple) and all(hasattr(w, "shape") for w in beamformers):
        beamformers = _padded_beamformers(list(beamformers), network)
    sent = as_tensor("beamformers", beamformers).to(network.device)
    users, antennas = network.users, max(network.tx_antennas)
    if sent.shape[-3:-1] != (users, antennas):
        raise ValueError(
            f"beamformers must have shape [*batch, K, Nt, d] with K = {users} and Nt = {antennas}, "
            f"got {list(sent.shape)}"
        )
    require_finite("beamformers", sent)
    shape = (*network.batch_shape, *sent.shape[-3:])
    return broadcast("beamformers", sent, shape, "[*batch, K, Nt, d]")


def _padded_beamformers(per_user: list[ArrayLike], network: Network) -> Tensor:
    matrices = [as_tensor(f"beamformers[{k}]", w) for k, w in enumerate(per_user)]
    if [w.shape[-2:-1] for w in matrices] != [(n,) for n in network.tx_antennas]:
        raise ValueError(
            f"beamformers must list one [*batch, Nt_k, d_k] per user with Nt = "
            f"{list(network.tx_antennas)}, got shapes {[list(w.shape) for w in matrices]}"
        )
    antennas, streams = max(network.tx_antennas), max(w.shape[-1] for w in matrices)
    padded = [
        torch.nn.functional.pad(w, (0, streams - w.shape[-1], 0, antennas - w.shape[-2]))
        for w in matrices
    ]
    return as_tensor("beamformers", padded).movedim(0, -3)
