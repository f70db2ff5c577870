"""`OverTheAirPrecoder`: its true rates beside the exact solvers', and its time.

Arguments choose tables: "rates", "impairments", "cells", "learned" and "speed".
"""

import sys
from functools import partial

import torch
from timing import best_times, machine

import torchia
from torchia import OverTheAirPrecoder

ROUNDS = 30
METHODS = {
    "Algorithm 1": torchia.ReconfigurablePrecoder,
    "Algorithm 2": partial(torchia.ReconfigurablePrecoder, myopic=True),
    "Max-SINR": torchia.MaxSINRPrecoder,
    "WMMSE": torchia.WMMSEPrecoder,
}


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def rayleigh(power: float, users: int = 3, nr: int = 4, nt: int = 4, **model) -> dict:
    return {
        "H": torchia.ricean_channels(1000, users, nr, nt, generator=seeded(), **model),
        "power": power,
    }


def mean_history(solver, call) -> torch.Tensor:
    return solver(**call, generator=seeded()).history.mean(0)


def row(*cells) -> None:
    print(
        "| " + " | ".join(x if isinstance(x, str) else f"{x:.1f}" for x in cells) + " |", flush=True
    )


def header(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def rates() -> None:
    lengths = (6, 10, 12, 16, 128)
    header("Method", "SNR", "Exact", *(f"{x} pilots" for x in lengths))
    for name, kind in METHODS.items():
        for snr_db in (10, 20):
            exact = kind(max_iterations=ROUNDS, tolerance=0, history=True)
            solvers = [exact, *(OverTheAirPrecoder(kind(), x, ROUNDS) for x in lengths)]
            call = rayleigh(10 ** (snr_db / 10))
            row(name, f"{snr_db} dB", *(mean_history(x, call)[-1] for x in solvers))


def impairments() -> None:
    header("Option", *METHODS, "Learned")
    options = [("reverse_power", 0.1), ("reciprocity_error", 0.01), ("time_correlation", 0.99)]
    for name, value in options:
        solvers = [OverTheAirPrecoder(kind(), **{name: value}) for kind in METHODS.values()]
        solvers.append(OverTheAirPrecoder("unfolded", rounds=5, **{name: value}))
        row(f"`{name}={value}`", *(mean_history(x, rayleigh(100.0))[-1] for x in solvers))


def cells() -> None:
    drop = torchia.cellular_channels(64, 3, 3, 2, 12, generator=seeded())
    lengths = (18, 64, 256, 4096)
    header("`reverse_power`", *(f"{x} pilots" for x in lengths), "Exact")
    exact = mean_history(torchia.WMMSEPrecoder(ROUNDS, 0, history=True), drop)[-1]
    for power in (1, 0.1, 0.01):
        solvers = (OverTheAirPrecoder("wmmse", x, reverse_power=power) for x in lengths)
        row(str(power), *(mean_history(x, drop)[-1] for x in solvers), exact)


def learned() -> None:
    calls = {
        "3 users, 4x4, 10 dB": rayleigh(10.0),
        "3 users, 4x4, 20 dB": rayleigh(100.0),
        "3 users, 4x4, 30 dB": rayleigh(1000.0),
        "The same at 20 dB, alpha 0.1": rayleigh(100.0, alpha=0.1),
        "4 users, 2x6, 20 dB": rayleigh(100.0, 4, 2, 6),
        "5 users, 4x4, 20 dB": rayleigh(100.0, 5),
        "5 pairs with path loss, 2x2": torchia.d2d_channels(1000, 5, 2, 2, generator=seeded()),
        "7 cells of 1 user, 2x4": torchia.cellular_channels(1000, 7, 1, 2, 4, generator=seeded()),
        "Held out: 3 users, 4x4, 20 dB, kappa 10": rayleigh(100.0, kappa=10),
    }
    header("Network", "5 learned", "5 plain", "15 plain", "30 plain", "30 learned")
    for name, call in calls.items():
        ours, plain = (
            mean_history(OverTheAirPrecoder(x), call) for x in ("unfolded", "reconfigurable")
        )
        row(name, ours[4], *plain[[4, 14, 29]], ours[29])


def speed() -> None:
    lengths, call = (8, 16, 128, 10**6), rayleigh(100.0)
    header("Method", *(f"{x} pilots, s" for x in lengths), "Exact torch path, s")
    for name, kind in METHODS.items():
        solvers = [OverTheAirPrecoder(kind(), x, ROUNDS) for x in lengths]
        solvers.append(kind(max_iterations=ROUNDS, tolerance=0, backend="torch"))
        seconds = best_times({i: partial(x, **call) for i, x in enumerate(solvers)}, 2)
        row(name, *(f"{x:.2f}" for x in seconds.values()))


TABLES = {
    "rates": rates,
    "impairments": impairments,
    "cells": cells,
    "learned": learned,
    "speed": speed,
}

if __name__ == "__main__":
    print(machine())
    torch.set_grad_enabled(False)
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
