"""Ten unfolded layers, fused and on the torch path, beside plain autograd and the exact solver.

Arguments choose tables: "step" for a forward and backward pass, "inference", and "truncated" for
`backward_steps`. Peak memory is read from Linux.
"""

import contextlib
import ctypes
import sys
from pathlib import Path

import plain_networks as plain
import torch
from scaling import resident_bytes
from timing import best_times, machine

import torchia
from torchia import ReconfigurablePrecoder, WMMSEPrecoder, fusion

LAYERS = 10
# The solver; transmitters, users of each, Nr and Nt; and the batch.
STEPS = [
    *(
        (kind, (3, 1, 4, 4), batch)
        for kind in (ReconfigurablePrecoder, WMMSEPrecoder)
        for batch in (64, 1024)
    ),
    (WMMSEPrecoder, (3, 3, 2, 12), 64),
    (WMMSEPrecoder, (7, 4, 1, 8), 64),
    (WMMSEPrecoder, (7, 6, 2, 32), 16),
    (WMMSEPrecoder, (1, 16, 1, 64), 64),
    (WMMSEPrecoder, (1, 16, 2, 256), 16),
    (WMMSEPrecoder, (20, 1, 1, 1), 256),
]


def network(cells: int, users: int, nr: int, nt: int, batch: int):
    """Channels over the noise in complex64, and `serving`. Cells and pairs have path loss."""
    if nt == 1:
        return plain.pairs(batch, cells).cfloat(), None
    if users == 1:
        return 10 * plain.rayleigh(batch, cells, cells, nr, nt).cfloat(), None
    if cells == 1:
        return 10**0.5 * plain.rayleigh(batch, users, 1, nr, nt).cfloat(), [0] * users
    H, serving = plain.cells(batch, cells, users, nr, nt, power_dbm=30)
    return H.cfloat(), serving


def peak_megabytes(run) -> float:
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = resident_bytes("VmRSS")
    run()
    return (resident_bytes("VmHWM") - before) / 1e6


def training_runs(kind, H: torch.Tensor, serving) -> dict:
    def ours(backend: str):
        net = kind.unfolded(pretrained=True, backend=backend)

        def run() -> None:
            net.zero_grad()
            (-net(H, serving=serving).sum_rate.mean()).backward()

        return run

    def peer() -> None:
        """Through ten iterations of plain WMMSE, to a single parameter."""
        solve = plain.wmmse_scalar if H.shape[-1] == 1 else plain.wmmse_cells
        solve = plain.wmmse_reduced if H.shape[2] == 1 else solve
        beamformers = solve(H * torch.ones((), requires_grad=True), LAYERS)
        (-plain.user_rates(H, beamformers).sum(-1).mean()).backward()

    runs = {"fused": ours("auto"), "torch": ours("torch")}
    with contextlib.suppress(RuntimeError):  # it can meet a singular matrix or equal eigenvalues
        peer()
        runs["plain"] = peer
    return runs


def step() -> None:
    print(
        "| Layers | Network | Batch | Fused, ms / MB | Torch path | Plain autograd |\n"
        + "|---" * 6
        + "|"
    )
    for kind, size, batch in STEPS:
        runs = training_runs(kind, *network(*size, batch))
        runs["fused"]()
        seconds = best_times(runs)
        cells = {
            name: f"{x * 1e3:.0f} / {peak_megabytes(runs[name]):.0f}" for name, x in seconds.items()
        }
        others = [
            f"{cells[name]} ({seconds[name] / seconds['fused']:.1f}x)" if name in cells else "fails"
            for name in ("torch", "plain")
        ]
        name = "{} x {} users, {}x{}".format(*size)
        print(
            f"| {kind.__name__} | {name} | {batch} | {cells['fused']} | {' | '.join(others)} |",
            flush=True,
        )


@torch.no_grad()
def inference() -> None:
    H, _ = network(3, 1, 4, 4, 2048)
    for kind in (ReconfigurablePrecoder, WMMSEPrecoder):
        solvers = {"layers": kind.unfolded(pretrained=True), "converged": kind()}
        runs = {name: lambda solver=solver: solver(H) for name, solver in solvers.items()}
        for run in runs.values():
            run()
        ours, exact = best_times(runs).values()
        print(f"{kind.__name__}: {ours * 1e3:.0f} ms, {exact / ours:.1f}x the converged solver")


def truncated() -> None:
    H = network(3, 1, 4, 4, 1024)[0].requires_grad_()
    for kind in (ReconfigurablePrecoder, WMMSEPrecoder):

        def run(layers: str, kind=kind) -> None:
            with fusion.using(layers):
                kind(50, 0, backward_steps=5)(H).sum_rate.sum().backward()

        run("auto")
        ours, theirs = best_times({x: lambda x=x: run(x) for x in ("auto", "torch")}).values()
        print(f"{kind.__name__}: {ours * 1e3:.0f} ms, {theirs / ours:.1f}x without fused layers")


TABLES = {"step": step, "inference": inference, "truncated": truncated}

if __name__ == "__main__":
    print(machine(), f"torchia {torchia.__version__}")
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
