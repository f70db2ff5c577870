"""The yardsticks: the algorithms as one would first write them, in batched `torch.linalg`.

Like the library they compute the sum rate in every iteration, which the stopping test needs.
"""

import torch
from torch import Tensor


def unit(columns: Tensor) -> Tensor:
    return columns / (columns * columns.conj()).real.sum(-2, keepdim=True).sqrt().clamp_min(1e-30)


def own(links: Tensor) -> Tensor:
    return links.diagonal(dim1=1, dim2=2).movedim(-1, 1)


def covariances(H: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """Of everything that a receiver hears, and of that less its own signal."""
    arrivals = H @ W[:, None]
    each = arrivals @ arrivals.mH
    total = each.sum(2) + torch.eye(H.shape[-2])
    return total, total - own(each)


def sum_rate(B: Tensor, Q: Tensor) -> Tensor:
    return (torch.linalg.slogdet(B)[1] - torch.linalg.slogdet(Q)[1]).sum(-1) / 0.6931471805599453


def reconfigurable(H: Tensor, power: float, iterations: int) -> Tensor:
    H = H * power**0.5
    direct, reverse = own(H), H.transpose(1, 2).mH
    V = torch.linalg.svd(direct, full_matrices=False).Vh.mH
    counts = torch.arange(1, V.shape[-1] + 1)
    p = torch.full((*V.shape[:2], len(counts)), 1 / len(counts), dtype=H.real.dtype)
    B, Q = covariances(H, V * p.sqrt()[..., None, :])
    for _ in range(iterations):
        U = unit(torch.linalg.solve(B, direct @ V))
        live = (p > 0).sum(-1).to(p.dtype)[..., None, None]
        G = unit(torch.linalg.solve(covariances(reverse, U / live.sqrt())[0], direct.mH @ U))
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(Q), direct @ G, upper=False)
        _, singular_values, Fh = torch.linalg.svd(whitened, full_matrices=False)
        floors = 1 / singular_values.square().clamp_min(1e-30)
        p = (((1 + floors.cumsum(-1)) / counts).amin(-1, keepdim=True) - floors).relu()
        V = unit(G @ Fh.mH) * (p > 0)[..., None, :]
        B, Q = covariances(H, V * p.sqrt()[..., None, :])
        rate = sum_rate(B, Q)
    return rate


def wmmse(H: Tensor, power: float, iterations: int) -> Tensor:
    """With the usual eigendecomposition and bisection for the multiplier."""
    H = H * power**0.5
    direct, reverse = own(H), H.transpose(1, 2).mH
    V = torch.linalg.svd(direct, full_matrices=False).Vh.mH
    V, identity = V / V.shape[-1] ** 0.5, torch.eye(V.shape[-1])
    B, Q = covariances(H, V)
    for _ in range(iterations):
        U = torch.linalg.solve(B, direct @ V)
        UW = U @ torch.linalg.inv(identity - U.mH @ direct @ V)
        values, vectors = torch.linalg.eigh((reverse @ (UW @ U.mH)[:, None] @ reverse.mH).sum(2))
        target = vectors.mH @ direct.mH @ UW
        values, loads = values.clamp_min(0), (target * target.conj()).real.sum(-1)
        high = loads.sum(-1, keepdim=True).sqrt() + 1e-20
        low = torch.zeros_like(high)
        for _ in range(30):
            mu = (low + high) / 2
            over = (loads / (values + mu).square()).sum(-1, keepdim=True) > 1
            low, high = torch.where(over, mu, low), torch.where(over, high, mu)
        V = vectors @ (target / (values + high)[..., None])
        B, Q = covariances(H, V)
        rate = sum_rate(B, Q)
    return rate
