"""WMMSE on cells, massive arrays and dense links, beside the short plain solvers for each.

Arguments choose tables: "rows", "between" for other sizes, "cliffs" for the largest networks,
and "forms" for the two CPU kernels around the size that divides them.
"""

import contextlib
import statistics
import sys
from unittest import mock

import plain_networks as plain
import torch
from fma_peak import peak_flops
from timing import best_times, machine

import torchia
from torchia.kernels import support
from torchia.kernels.support import CELLS, LANES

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
BETWEEN = [
    (4, 2, 2, 6, 32),
    (5, 5, 2, 20, 32),
    (3, 8, 4, 48, 16),
    (1, 8, 2, 48, 128),
    (1, 12, 4, 256, 16),
    (200, 1, 1, 1, 32),
]
FORMS = [
    (*size, 128)
    for size in [
        (3, 1, 4, 16),
        (7, 1, 4, 24),
        (3, 3, 2, 12),
        (3, 4, 4, 16),
        (7, 4, 1, 4),
        (7, 10, 1, 4),
    ]
]
CLIFFS = [(1, 16, 4, 102, 2), (1, 16, 4, 1024, 2), (19, 10, 2, 64, 2), (2000, 1, 1, 1, 2)]


def name_of(cells: int, users: int, nr: int, nt: int, batch: int) -> str:
    if nt == 1:
        return f"{cells} single-antenna pairs"
    return f"{cells} cell{'s' * (cells > 1)} of {users} user{'s' * (users > 1)}, {nr}x{nt}"


def network(cells: int, users: int, nr: int, nt: int, batch: int, seed: int = 0):
    """Channels in complex64, `serving`, and the plain solver that suits them."""
    if nt == 1:
        return plain.pairs(batch, cells).cfloat(), None, plain.wmmse_scalar
    if cells > 7:
        drop = torchia.cellular_channels(batch, cells, users, nr, nt, generator=seeded())
        return drop.channels * (drop.power / drop.noise) ** 0.5, drop.serving, plain.wmmse_cells
    if cells == 1:  # with path loss, its peer meets singular matrices in single precision
        H = plain.rayleigh(batch, users, 1, nr, nt) * 10**0.5
        return H.cfloat(), [0] * users, plain.wmmse_reduced
    H, serving = plain.cells(batch, cells, users, nr, nt, seed)
    return H.cfloat(), serving, plain.wmmse_cells


def seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def needed_flops(streams: torch.Tensor, cells: int, nr: int, nt: int) -> float:
    """A lower bound for one iteration: streams live at the end, and one factorisation a cell."""
    batch, users = streams.shape
    # Per stream: its arrivals, its part of each transmitter's covariance, and its two solves.
    each = users * nr * nt + cells * (nr * nt + nt * nt / 2) + nt * nt
    return 8 * (streams.sum().item() * each + batch * cells * nt**3 / 6)


def solving(row: tuple[int, ...], seed: int = 0):
    """A compiled run of torchia, and one of its peer."""
    (H, serving, peer), solver = network(*row, seed), torchia.WMMSEPrecoder(ITERATIONS, 0)
    solver(H, serving=serving)
    return lambda: solver(H, serving=serving), lambda: peer(H, ITERATIONS)


def comparable(row: tuple[int, ...]):
    """`solving` on the first draw in which the peer meets no singular matrix."""
    for seed in range(30):
        run, peer = solving(row, seed)
        with contextlib.suppress(torch.linalg.LinAlgError):
            peer()
            return run, peer
    raise RuntimeError(f"the plain solver fails on every draw of {name_of(*row)}")


def ratios(rows: list[tuple[int, ...]]) -> None:
    print("| Network | Batch | torchia, ms | Plain, ms | Ratio | Of peak |\n" + "|---" * 6 + "|")
    found = []
    for row in rows:
        (cells, _, nr, nt, batch), (run, peer) = row, comparable(row)
        ours, theirs = best_times({"ours": run, "plain": peer}).values()
        found.append(theirs / ours)
        share = ""
        if cells > 1 and nt >= 32:
            flops = ITERATIONS * needed_flops(run().streams, cells, nr, nt)
            share = f"{flops / ours / peak_flops(torch.complex128):.0%}"
        times = f"{ours * 1e3:.0f} | {theirs * 1e3:.0f} | {theirs / ours:.1f}x"
        print(f"| {name_of(*row)} | {batch} | {times} | {share} |", flush=True)
    print(f"Geometric mean: {statistics.geometric_mean(found):.1f}x")


def cliffs() -> None:
    print("| Network | Batch | torchia, ms |\n|---|---|---|")
    for row in CLIFFS:
        (seconds,) = best_times({"ours": solving(row)[0]}, 2).values()
        print(f"| {name_of(*row)} | {row[-1]} | {seconds * 1e3:.0f} |", flush=True)


def forms() -> None:
    print("| Network | Lanes, ms | Cells, ms |\n|---|---|---|")
    for row in FORMS:
        times = []
        for form in (LANES, CELLS):
            with mock.patch.object(support, "kernel_for", return_value=form):
                times += best_times({"ours": solving(row)[0]}, 2).values()
        print(f"| {name_of(*row)} | {times[0] * 1e3:.0f} | {times[1] * 1e3:.0f} |", flush=True)


TABLES = {
    "rows": lambda: ratios(ROWS),
    "between": lambda: ratios(BETWEEN),
    "cliffs": cliffs,
    "forms": forms,
}

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
