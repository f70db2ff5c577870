"""`gradient="implicit"`: its error and its cost, beside unrolling.

The loss is the sum rate on channels that differ from the solver's by a tenth in amplitude.
Arguments choose tables: "accuracy", "cost" and "unrolling". Peak memory is read from Linux.
"""

import sys
import time
import warnings

import plain_networks as plain
import plain_wideband as wideband
import torch
from timing import best_times, machine
from training import peak_megabytes

import torchia
from torchia.solvers.registry import build

STEP = 1e-6  # of the finite differences, relative to each link
PLAIN_ITERATIONS = 30_000


def networks(name: str, batch: int) -> tuple[torch.Tensor, dict]:
    if name.startswith("3 users"):
        H = plain.rayleigh(batch, 3, 3, 4, 4) * 10**0.5
        if name.endswith("blocks"):
            return wideband.selective(H, 48).contiguous(), {"subcarriers_per_block": 12}
        return H, {}
    if name == "16 users, 2x256":
        return plain.rayleigh(batch, 16, 1, 2, 256) * 10**0.5, {"serving": [0] * 16}
    if name == "20 pairs":
        return plain.pairs(batch, 20), {}
    if name == "3 cells of 1 user, 2x4":
        return plain.cells(batch, 3, 1, 2, 4, power_dbm=20)[0], {}
    size = {"7 cells of 4 users, 1x8": (7, 4, 1, 8), "3 cells of 3 users, 2x12": (3, 3, 2, 12)}
    dbm = 10 if name.endswith("10 dBm") else 43
    H, serving = plain.cells(batch, *size[name.removesuffix(", 10 dBm")], power_dbm=dbm)
    return H, {"serving": serving}


IID, CELLS = "3 users, 4x4, 10 dB", "7 cells of 4 users, 1x8"
WEAK_CELLS = f"{CELLS}, 10 dBm"
ROWS = [
    ("sum_rate", IID, 512),
    ("sum_rate", CELLS, 64),
    ("sum_rate", "3 cells of 3 users, 2x12", 32),
    ("sum_rate", "20 pairs", 128),
    ("max_min", IID, 32),
    ("max_min", CELLS, 64),
    ("proportional_fair", IID, 32),
    ("proportional_fair", CELLS, 32),
    ("wmmse", IID, 512),
    ("wmmse", CELLS, 64),
    ("wmmse", "3 users, 4x4, 10 dB, 4 blocks", 16),
    ("wmmse", "16 users, 2x256", 16),
    ("reconfigurable", IID, 2048),
    ("reconfigurable", "3 cells of 1 user, 2x4", 2048),
]


def like(H: torch.Tensor, seed: int) -> torch.Tensor:
    """A fresh draw with each link's power."""
    draw = torch.randn(H.shape, dtype=H.dtype, generator=torch.Generator().manual_seed(seed))
    return draw * H.abs().square().mean((-2, -1), True).sqrt()


def true_rate(H: torch.Tensor, call: dict):
    truth = H + 0.1 * like(H, 1)
    return lambda solution: torchia.sum_rate(truth, solution.beamformers, **call)


def median_error(slopes: torch.Tensor, loss, solver, H: torch.Tensor, rows, **call) -> str:
    """Of `slopes` along `like(H, 2)`, against `solver`'s finite differences on those `rows`."""
    above, below = (loss(solver(H + x * like(H, 2), **call)) for x in (STEP, -STEP))
    return f"{(slopes * 2 * STEP / (above - below) - 1).abs()[rows].median():.0e}"


def accuracy() -> None:
    """Plain iterations from the result are a second reference, where they converge."""
    print(
        "| Solver | Network | Converged | Error | Against plain iterations |\n" + "|---" * 5 + "|"
    )
    for name, network, _ in [*ROWS, ("sum_rate", WEAK_CELLS, 0)]:
        H, call = networks(network, 4 if "blocks" in network else 12)
        loss, solver, leaf = true_rate(H, call), build(name, gradient="implicit"), H.clone()
        found = solver(leaf.requires_grad_(), **call)
        (gradient,) = torch.autograd.grad(loss(found).sum(), leaf)
        slopes, rows = (gradient.conj() * like(H, 2)).real.flatten(1).sum(1), found.converged
        errors = [median_error(slopes, loss, solver, H, rows, **call), ""]
        if name in ("sum_rate", "wmmse", "reconfigurable"):
            options = {"max_iterations": PLAIN_ITERATIONS // (10 if "256" in network else 1)}
            long_run = build(name.replace("sum_rate", "wmmse"), tolerance=0, **options)
            start = {"init": found.detach(), "revive": False}
            errors[1] = median_error(slopes, loss, long_run, H, rows, **call, **start)
        cells = [f"`{name}`", network, f"{int(rows.sum())} of {len(H)}", *errors]
        print(f"| {' | '.join(cells)} |", flush=True)


def passes(solver, H: torch.Tensor, call: dict) -> tuple[float, float, float]:
    """The seconds of a forward pass and of a backward pass, and the share that converged."""
    began, solution = time.perf_counter(), solver(H.clone().requires_grad_(), **call)
    forward, loss = time.perf_counter() - began, true_rate(H, call)(solution).sum()
    began = time.perf_counter()
    loss.backward()
    return forward, time.perf_counter() - began, solution.converged.double().mean().item()


def cost() -> None:
    print(
        "| Solver | Network | Batch | Solve, ms | Forward | Backward | Converged |\n"
        + "|---" * 7
        + "|"
    )
    for name, network, batch in ROWS:
        H, call = networks(network, batch)
        H, default, solver = H.cfloat(), build(name), build(name, gradient="implicit")
        passes(solver, H[:1], call)
        (solve,) = best_times({name: lambda H=H, x=default, call=call: x(H, **call)}, 2).values()
        forward, backward, share = map(
            min, zip(*(passes(solver, H, call) for _ in range(2)), strict=True)
        )
        ratios = f"{forward / solve:.1f}x | {backward / solve:.2f}x | {share:.0%}"
        print(f"| `{name}` | {network} | {batch} | {solve * 1e3:.0f} | {ratios} |", flush=True)


def unrolling() -> None:
    print(
        "| WMMSE's iterations | Gradient | Forward, ms | Backward, ms | Peak MB |\n"
        + "|---" * 5
        + "|"
    )
    H = networks(IID, 256)[0].cfloat()
    for iterations in (100, 1000):
        for gradient in (None, "implicit"):
            solver, times = torchia.WMMSEPrecoder(iterations, 0, gradient=gradient), []
            passes(solver, H[:1], {})
            megabytes = peak_megabytes(lambda x=solver, times=times: times.extend(passes(x, H, {})))
            cells = f"{times[0] * 1e3:.0f} | {times[1] * 1e3:.0f} | {megabytes:.0f}"
            print(f"| {iterations} | {gradient or 'unrolled'} | {cells} |", flush=True)


TABLES = {"accuracy": accuracy, "cost": cost, "unrolling": unrolling}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(holds the beamformers fixed|explodes)")
    print(machine())
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
