"""`SumRatePrecoder` against the other solvers, on fresh channels.

Arguments choose tables: "gains", "path_loss", "single_antennas", "weights" and "times".
"""

import contextlib
import functools
import itertools
import sys
import warnings

import torch
from timing import best_times, machine

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder
from torchia.problem.parsing import checked_network
from torchia.solvers.registry import build

SNRS_DB = (0, 10, 20, 30, 40)
RIVALS = {
    "wmmse": {"tolerance": 0},
    "zero_forcing": {"regularized": True, "waterfilling": True},
    **{name: {} for name in ("reconfigurable", "max_sinr", "subspace_ia", "gauss_newton_ia")},
    **{name: {} for name in ("unfolded", "unfolded_wmmse")},
}


def seeded() -> torch.Generator:
    return torch.Generator().manual_seed(2)


def gain(ours: torchia.Solution, **call: object) -> str:
    """In percent, over the best of the rivals that take such networks."""
    means, is_large = [], ours.rates.shape[-1] > 20 or ours.precoders.shape[-2] > 100
    for name, options in RIVALS.items():
        if not (name == "gauss_newton_ia" and is_large):
            with contextlib.suppress(ValueError):
                means.append(build(name, **options)(**call).sum_rate.double().mean())
    return f"{100 * (ours.sum_rate.double().mean() / max(means) - 1):+.3f}"


def gains() -> None:
    print("\n| Network |", " | ".join(f"{snr} dB" for snr in SNRS_DB), "|\n" + "|---" * 6 + "|")
    networks = {
        f"3 users, 4x4, alpha {x}": (500, (3, 4, 4), {"alpha": x}) for x in (1, 0.3, 0.1, 0.01)
    }
    networks |= {
        "3 users, 4x4, kappa 10": (500, (3, 4, 4), {"kappa": 10}),
        "3 users, 6x6": (64, (3, 6, 6), {}),
        "3 users, 8x8": (64, (3, 8, 8), {}),
        "5 users, 3x3": (200, (5, 3, 3), {}),
        "7 users, 4x4": (64, (7, 4, 4), {}),
        "2x5, 4x2 and 3x4": (200, (3, [2, 4, 3], [5, 2, 4]), {}),
    }
    for name, (count, size, model) in networks.items():
        H = torchia.ricean_channels(count, *size, generator=seeded(), **model)
        powers = [10 ** (snr / 10) for snr in SNRS_DB]
        cells = [gain(SumRatePrecoder()(H, power), H=H, power=power) for power in powers]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def path_loss() -> None:
    print("\n| Network | Gain, % | Unconverged, % |\n|---|---|---|")

    def cells(count: int, users: int, nr: int, nt: int) -> dict:
        return {"cells": count, "users_per_cell": users, "rx_antennas": nr, "tx_antennas": nt}

    networks = {
        "3 cells of 3 users, 2x12": ("cellular", 256, cells(3, 3, 2, 12)),
        "7 cells of 1 user, 4x4": ("cellular", 256, cells(7, 1, 4, 4)),
        "7 cells of 4 users, 1x8": ("cellular", 256, cells(7, 4, 1, 8)),
        "7 cells of 6 users, 2x32": ("cellular", 32, cells(7, 6, 2, 32)),
        "`deepfp`": ("deepfp", 8, {}),
        "`gnn_d2d`": ("gnn_d2d", 256, {"dtype": torch.complex128}),
        "`cell_free_book`, pooled": ("cell_free_book", 8, {"pooled": True}),
    }
    for name, (model, count, settings) in networks.items():
        drop = torchia.preset_channels(model, count, generator=seeded(), **settings)
        ours = SumRatePrecoder()(**drop)
        unconverged = 100 * (~ours.converged).double().mean()
        print(f"| {name} | {gain(ours, **drop)} | {unconverged:.0f} |", flush=True)


def single_antennas() -> None:
    """Against the better, per channel, of 1000 starts and every choice of up to 6 links."""
    for users in (10, 20):
        H = 10 * torchia.ricean_channels(200, users, 1, 1, generator=seeded())
        chosen = [c for count in range(1, 7) for c in itertools.combinations(range(users), count)]
        on = torch.tensor([[float(k in c) for k in range(users)] for c in chosen])
        on_off = [
            ((1 + on @ g.T) / (1 + on @ (g - g.diag().diag()).T)).log2().sum(-1).max()
            for g in H[..., 0, 0].abs().square()
        ]
        best = torch.stack(on_off).maximum(SumRatePrecoder(1000)(H).sum_rate).mean()
        ours, plain = (
            100 * s(H).sum_rate.mean() / best for s in (SumRatePrecoder(), WMMSEPrecoder())
        )
        print(f"{users} single-antenna pairs: {ours:.2f}%; WMMSE {plain:.1f}%")


def weights() -> None:
    """Percent short of 32 starts (networks below their best user alone); then the cost."""
    spreads = {"`[3, 1, ...]`": None, "Over 6 dB": 6, "Over 10 dB": 10, "Over 20 dB": 20}
    print("\n| Network at 30 dB | Equal |", " | ".join(spreads), "| Time |\n" + "|---" * 7 + "|")
    networks = {
        "3 users, 2x2": ((3, 2, 2), None),
        "3 users, 4x4": ((3, 4, 4), None),
        "3 users, 8x8": ((3, 8, 8), None),
        "5 users, 3x3": ((5, 3, 3), None),
        "8 users, 2x2": ((8, 2, 2), None),
        "2x5, 4x2 and 3x4": ((3, [2, 4, 3], [5, 2, 4]), None),
        "2 cells of 2 users, 2x4": ((4, 2, 4), [0, 0, 1, 1]),
    }
    for name, (size, serving) in networks.items():
        generator, users, cells, runs = seeded(), size[0], [], {}
        H = torchia.ricean_channels(200, *size, generator=generator, serving=serving)
        links = checked_network(H, serving=serving).normalized(slice(0, 200)).direct_links
        alone = torchia.WaterfillingPrecoder()(links[:, :, None, None], 1e3).sum_rate
        for spread in (0, *spreads.values()):
            drawn = 10 ** ((spread or 0) / 10 * torch.rand(200, users, generator=generator))
            given = torch.tensor([3.0] + [1] * (users - 1)) if spread is None else drawn
            call = {"H": H, "power": 1e3, "serving": serving, "weights": given}
            few, many = (SumRatePrecoder(starts)(**call).sum_rate for starts in (4, 32))
            below = (few < (1 - 1e-6) * (given * alone).amax(-1)).sum()
            cells.append(f"{100 * (1 - few.mean() / many.mean()):.2f} ({below})")
            runs[spread] = functools.partial(SumRatePrecoder(), **call)
        equal, unequal = best_times({x: runs[x] for x in (0, 20)}, 2).values()
        print(f"| {name} |", " | ".join(cells), f"| {unequal / equal:.1f}x |", flush=True)


def times() -> None:
    for alpha in (1, 0.3, 0.1, 0.01):
        H, shares = torchia.ricean_channels(4096, alpha=alpha, generator=seeded()), []
        for snr in SNRS_DB:
            solvers = {"ours": SumRatePrecoder(), "plain": WMMSEPrecoder(1000, 0)}
            runs = {x: lambda s=s, H=H, snr=snr: s(H, 10 ** (snr / 10)) for x, s in solvers.items()}
            ours, plain = best_times(runs, 2).values()
            shares.append(f"{ours / plain:.2f}")
        print(f"alpha {alpha}, share of the time of 1000 WMMSE iterations:", *shares, flush=True)


if __name__ == "__main__":
    print(machine())
    warnings.filterwarnings("ignore", ".*infeasible")
    tables = {f.__name__: f for f in (gains, path_loss, single_antennas, weights, times)}
    with torch.no_grad():
        for table in sys.argv[1:] or tables:
            tables[table]()
