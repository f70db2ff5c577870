"""The shipped unfolded networks beside the plain solvers, on channels that they have never seen.

Arguments choose tables: "wmmse", "held_out" and "reconfigurable". "peers" scores the checkpoints
that `torchia fit --config gcn_wmmse` and `--config gnn4com` leave in runs/.
"""

import sys
from pathlib import Path

import plain_networks as plain
import torch

import torchia
from torchia import ReconfigurablePrecoder, WMMSEPrecoder

SNRS_DB = range(-10, 61, 10)


def ricean(count: int, *size: int, **model: float):
    generator = torch.Generator().manual_seed(1)
    return 10 * torchia.ricean_channels(count, *size, generator=generator, **model), None


def preset(name: str, count: int, **settings: object):
    generator = torch.Generator().manual_seed(1)
    drop = torchia.preset_channels(name, count, generator=generator, **settings)
    return drop.channels * (drop.power / drop.noise) ** 0.5, drop.serving


# Each makes channels over the noise at unit budgets, and `serving`.
NETWORKS = {
    "3 cells of 3 users, 2x12": lambda: plain.cells(256, 3, 3, 2, 12),
    "7 cells of 1 user, 4x4": lambda: plain.cells(256, 7, 1, 4, 4),
    "7 cells of 4 users, 1x8": lambda: plain.cells(128, 7, 4, 1, 8),
    "20 single-antenna pairs": lambda: (plain.pairs(512, 20), None),
    "10 pairs, 2x2": lambda: (plain.pairs(256, 10, 2), None),
    "3 users, 4x4, Rayleigh": lambda: ricean(4000),
    "`gcn_wmmse`": lambda: preset("gcn_wmmse", 256),
}
HELD_OUT = {
    "Lines of sight: 3 users, 4x4, kappa 10": lambda: ricean(500, kappa=10),
    "Lines of sight: 7 cells of 2 users, 2x8": lambda: preset(
        "cellular", 64, users_per_cell=2, rx_antennas=2, tx_antennas=8, kappa=10
    ),
    "Many streams: 2 users, 16x32": lambda: ricean(16, 2, 16, 32),
    "64 antennas, constant modulus: `deepfp`": lambda: preset("deepfp", 8),
    "Cell-free, pooled: 8 access points, 12 users": lambda: preset(
        "cell_free", 64, access_points=8, users=12, pooled=True
    ),
    "Many users: 200 pairs": lambda: preset("d2d", 16, pairs=200, side=2000.0, power_dbm=20.0),
    "`gnn4com`": lambda: preset("gnn4com", 2000),
}


def mean(solver, H: torch.Tensor, serving, power: float = 1.0) -> float:
    return solver(H, power, serving=serving).sum_rate.mean().item()


def snr_of(H: torch.Tensor, serving) -> float:
    """The median over all users of the direct link's mean gain per antenna pair."""
    users = range(H.shape[1])
    return H[:, users, serving or users].abs().square().mean((-2, -1)).median().item()


def header(*names: object) -> None:
    print("\n|", " | ".join(map(str, names)), "|\n" + "|---" * len(names) + "|")


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def shares(learned, ten, exact, networks: dict) -> None:
    header("Network", "Learned", "10 plain", *(f"{snr} dB" for snr in SNRS_DB))
    for name, draw in networks.items():
        H, serving = draw()
        ours, theirs, whole = (mean(solver, H, serving) for solver in (learned, ten, exact))
        powers = [10 ** (snr / 10) / snr_of(H, serving) for snr in SNRS_DB]
        gains = [mean(learned, H, serving, x) / mean(ten, H, serving, x) - 1 for x in powers]
        own = f"**{100 * ours / whole:.1f}**", f"{100 * theirs / whole:.1f}"
        row(name, *own, *(f"{100 * gain:+.2f}" for gain in gains))


def wmmse(networks: dict = NETWORKS) -> None:
    solvers = WMMSEPrecoder.unfolded(pretrained=True), WMMSEPrecoder(10, 0), WMMSEPrecoder(1000, 0)
    shares(*solvers, networks)


def reconfigurable() -> None:
    kind = ReconfigurablePrecoder
    solvers, snrs = (kind.unfolded(pretrained=True), kind(10, 0), kind()), range(0, 41, 10)
    header("Network", "alpha", *(f"{snr} dB" for snr in snrs))
    cases = [(2000, (3, 4, 4), alpha) for alpha in (1, 0.3, 0.01)]
    cases += [(500, size, 1) for size in ((3, 2, 2), (4, 2, 6), (5, 4, 4), (3, 8, 8))]
    for count, size, alpha in cases:
        H, _ = ricean(count, *size, alpha=alpha)
        rates = [[mean(s, H, None, 10 ** (snr / 10 - 2)) for s in solvers] for snr in snrs]
        cells = [
            f"**{100 * ours / whole:.1f}** / {100 * ten / whole:.0f}" for ours, ten, whole in rates
        ]
        row("{} users, {}x{}".format(*size), f"{alpha:g}", *cells)
    pairs = {
        "10 pairs, 2x2": NETWORKS["10 pairs, 2x2"],
        "5 pairs, 4x4": lambda: (plain.pairs(256, 5, 4), None),
        "`d2d`, 20 pairs, 2x4": lambda: preset("d2d", 64, pairs=20, rx_antennas=2, tx_antennas=4),
        "7 cells of 1 user, 4x4": lambda: (plain.cells(256, 7, 1, 4, 4)[0], None),
        "Held out: 3 users, 4x4, kappa 10": lambda: ricean(500, kappa=10),
    }
    shares(*solvers, pairs)


def peers() -> None:
    header("Setting", "100 WMMSE iterations", "Its own config", "The shipped network")
    for name, count in {"gcn_wmmse": 1000, "gnn4com": 20_000}.items():
        newest = max(Path("runs", name).rglob("last.ckpt"), key=lambda path: path.stat().st_mtime)
        networks = torchia.load_precoder(newest), WMMSEPrecoder.unfolded(pretrained=True)
        drop = preset(name, count)
        whole, *ours = (mean(solver, *drop) for solver in (WMMSEPrecoder(100, 0), *networks))
        row(f"`{name}`", f"{whole:.3f}", *(f"{x:.3f}, {100 * x / whole:.1f}%" for x in ours))


TABLES = {"wmmse": wmmse, "held_out": lambda: wmmse(HELD_OUT), "reconfigurable": reconfigurable}

if __name__ == "__main__":
    with torch.no_grad():
        for table in sys.argv[1:] or TABLES:
            (TABLES | {"peers": peers})[table]()
