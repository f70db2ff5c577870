"""Fused Max-SINR beside pyphysim, and fused WMMSE beside plain batched torch.

pyphysim is optional: pip install --no-deps pyphysim==0.7.2
"""

from collections.abc import Callable

import numpy as np
import plain_torch
import torch
from timing import best_times, machine

import torchia

POWER, ITERATIONS, COUNT = 100.0, 100, 4096


def pyphysim_run(H: torch.Tensor) -> Callable[[], object] | None:
    """One channel of `ITERATIONS` iterations, with 2 streams."""
    for alias, kind in {"int": int, "float": float, "complex": complex, "bool": bool}.items():
        vars(np).setdefault(alias, kind)  # it still uses names that NumPy has removed
    try:
        from pyphysim.channels.multiuser import MultiUserChannelMatrix
        from pyphysim.ia.algorithms import MaxSinrIASolver
    except ImportError:
        return None
    channel = MultiUserChannelMatrix()
    channel.init_from_channel_matrix(H.transpose(1, 2).reshape(12, 12).numpy(), 4, 4, 3)
    channel.noise_var = 1.0
    solver = MaxSinrIASolver(channel)
    solver.max_iterations, solver.relative_factor = ITERATIONS, 0.0

    def run() -> None:
        solver.clear()
        if solver.solve(2, POWER) != ITERATIONS:
            raise RuntimeError("pyphysim stopped early, so the comparison would be unfair")

    return run


def compare(
    name: str, peer: str, theirs: Callable[[], object], count: int, ours: Callable[[], object]
) -> None:
    seconds = best_times({"theirs": theirs, "ours": ours}, rounds=2)
    slow, fast = seconds["theirs"] / count / ITERATIONS, seconds["ours"] / COUNT / ITERATIONS
    print(
        f"| {name} | {fast * 1e6:.3f} | {peer} | {slow * 1e6:.1f} | {slow / fast:.0f}x |",
        flush=True,
    )


def measure(dtype: torch.dtype) -> None:
    H = torchia.ricean_channels(COUNT, generator=torch.Generator().manual_seed(0), dtype=dtype)
    max_sinr, wmmse = (
        torchia.MaxSINRPrecoder(2, ITERATIONS, 0),
        torchia.WMMSEPrecoder(ITERATIONS, 0),
    )
    if peer := pyphysim_run(H[0].to(torch.complex128)):
        compare(
            f"Max-SINR, {str(dtype)[6:]}", "pyphysim 0.7.2", peer, 1, lambda: max_sinr(H, POWER)
        )
    compare(
        f"WMMSE, {str(dtype)[6:]}",
        "plain batched torch",
        lambda: plain_torch.wmmse(H, POWER, ITERATIONS),
        COUNT,
        lambda: wmmse(H, POWER),
    )


if __name__ == "__main__":
    print(machine())
    print("| Solver | Fused, µs | Peer | Peer, µs | Ratio |\n|---|---|---|---|---|")
    for precision in (torch.complex64, torch.complex128):
        measure(precision)
