"""WMMSE on cells, massive arrays and dense links, beside the short plain solvers for each.

Arguments choose rows by a part of their name; "cliffs" runs the largest networks, without a peer.
"""

import math
import sys

import plain_networks as plain
import torch
from timing import best_times, machine

import torchia

ITERATIONS = 50
# Transmitters, users of each, Nr, Nt and batch. One user of one antenna stands for a pair.
ROWS = [
    (3, 3, 2, 12, 256),
    (7, 4, 1, 8, 64),
    (7, 6, 2, 32, 32),
    (7, 6, 4, 64, 8),
    (1, 16, 1, 64, 256),
    (1, 16, 4, 128, 16),
    (1, 16, 4, 512, 4),
    (50, 1, 1, 1, 512),
    (1000, 1, 1, 1, 4),
]
CLIFFS = [(1, 16, 4, 102, 2), (1, 16, 4, 1024, 2), (19, 10, 2, 64, 2), (2000, 1, 1, 1, 2)]


def name_of(cells: int, users: int, nr: int, nt: int, batch: int) -> str:
    if nt == 1:
        return f"{cells} single-antenna pairs"
    return f"{cells} cell{'s' * (cells > 1)} of {users} users, {nr}x{nt}"


def network(cells: int, users: int, nr: int, nt: int, batch: int):
    """Channels in complex64, `serving`, and the plain solver that suits them."""
    if nt == 1:
        return plain.pairs(batch, cells).cfloat(), None, plain.wmmse_scalar
    if cells > 7:
        drop = torchia.cellular_channels(batch, cells, users, nr, nt, generator=seeded())
        return drop.channels * (drop.power / drop.noise) ** 0.5, drop.serving, plain.wmmse_cells
    if cells == 1:  # with path loss, its peer meets singular matrices in single precision
        H = plain.rayleigh(batch, users, 1, nr, nt) * 10**0.5
        return H.cfloat(), [0] * users, plain.wmmse_reduced
    H, serving = plain.cells(batch, cells, users, nr, nt)
    return H.cfloat(), serving, plain.wmmse_cells


def seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def measure(row: tuple[int, ...], with_peer: bool) -> float:
    (H, serving, peer), solver = network(*row), torchia.WMMSEPrecoder(ITERATIONS, 0)
    runs = {"ours": lambda: solver(H, serving=serving)}
    runs["ours"]()  # compiles
    seconds = best_times(runs | ({"plain": lambda: peer(H, ITERATIONS)} if with_peer else {}), 2)
    ours, theirs = seconds["ours"], seconds.get("plain", math.nan)
    cells = f" {theirs * 1e3:.0f} | {theirs / ours:.1f}x |" if with_peer else ""
    print(f"| {name_of(*row)} | {row[-1]} | {ours * 1e3:.0f} |{cells}", flush=True)
    return theirs / ours


if __name__ == "__main__":
    print(machine())
    if sys.argv[1:] == ["cliffs"]:
        print("| Network | Batch | torchia, ms |\n|---|---|---|")
        for size in CLIFFS:
            measure(size, with_peer=False)
    else:
        print("| Network | Batch | torchia, ms | Plain, ms | Ratio |\n|---|---|---|---|---|")
        chosen = [r for r in ROWS if any(x in name_of(*r) for x in sys.argv[1:] or [""])]
        ratios = [measure(size, with_peer=True) for size in chosen]
        print(f"Geometric mean: {math.prod(ratios) ** (1 / len(ratios)):.1f}x")
