"""Estimated channels and blocks of subcarriers, beside the plain WMMSE of `plain_wideband.py`.

Arguments choose tables: "speed", "growth" with the subcarriers, "carrier" for 100 MHz, "layers"
for the time of the unfolded WMMSE, and "rates" on the true channels, whose last rows need Sionna.
"""

import importlib.util
import sys
import time
from functools import partial

import plain_networks as plain
import plain_wideband as wideband
import torch
from timing import best_times, machine

import torchia

ITERATIONS, BLOCK = 100, 12
# Transmitters, users of each, Nr and Nt; and the batch for estimates and for 8 blocks.
SIZES = [
    ((3, 1, 4, 4), 1024, 32),
    ((3, 3, 2, 12), 128, 8),
    ((7, 4, 1, 8), 128, 8),
    ((7, 4, 2, 32), 16, 2),
    ((1, 16, 1, 64), 32, 2),
    ((1, 4, 4, 128), 16, 2),
]


def name_of(cells: int, users: int, nr: int, nt: int) -> str:
    kind = f"{cells} users" if users == 1 else f"{cells} cell{'s' * (cells > 1)} of {users} users"
    return f"{kind}, {nr}x{nt}"


def network(batch: int, cells: int, users: int, nr: int, nt: int, snr_db: float = 20):
    """Channels and `serving`: pairs with i.i.d. links, or cells with path loss."""
    if users == 1:
        return plain.rayleigh(batch, cells, cells, nr, nt) * 10 ** (snr_db / 20), None
    return plain.cells(batch, cells, users, nr, nt)


def estimate_of(H: torch.Tensor, serving):
    return wideband.estimated(H, 1.0 if serving is None else 0.01, 0.1, seed=1)


def speed() -> None:
    print("| Network | Estimates | Ratio | 8 blocks of 12 | Ratio |\n" + "|---" * 5 + "|")
    solver = torchia.WMMSEPrecoder(ITERATIONS, 0, backend="fused")
    for size, many, few in SIZES:
        H, serving = network(many, *size)
        (X, error), wide = estimate_of(H, serving), wideband.selective(H[:few], 96).contiguous()
        cases = [
            (many, (X, {"error_variance": error}), (X[:, None, None], error[:, None, None])),
            (few, (wide, {"subcarriers_per_block": BLOCK}), (wide.unflatten(1, (-1, BLOCK)), 0.0)),
        ]
        cells = []
        for batch, (channels, told), (grouped, variance) in cases:
            ours = partial(solver, channels, serving=serving, **told)
            theirs = partial(wideband.wmmse, grouped, ITERATIONS, variance)
            ours()
            fast, slow = best_times({"ours": ours, "plain": theirs}, 2).values()
            cells += [f"{fast / batch / ITERATIONS * 1e6:.1f}", f"{slow / fast:.0f}x"]
        print(f"| {name_of(*size)} | {' | '.join(cells)} |", flush=True)


def peak_megabytes(run) -> float:
    """Beyond what the process held before. It needs Linux."""

    def resident(field: str) -> float:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1e3

    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # resets the peak
    before = resident("VmRSS")
    run()
    return resident("VmHWM") - before


def growth() -> None:
    print("| Subcarriers | ms | MB |\n|---|---|---|")
    (H, serving), solver = network(1, 7, 4, 2, 32), torchia.WMMSEPrecoder(30, 0)
    for subcarriers in (288, 576, 1152, 2304):
        wide = wideband.selective(H, subcarriers).cfloat().contiguous()
        run = partial(solver, wide, serving=serving, subcarriers_per_block=BLOCK)
        memory, (seconds,) = peak_megabytes(run), best_times({"ours": run}, 2).values()
        print(f"| {subcarriers} | {seconds * 1e3:.0f} | {memory:.0f} |", flush=True)


def carrier() -> None:
    generator = torch.Generator().manual_seed(0)
    drop = torchia.cellular_channels((), 7, 4, 2, 32, subcarriers=273 * BLOCK, generator=generator)
    solvers = {
        "100 iterations of WMMSEPrecoder": torchia.WMMSEPrecoder(ITERATIONS, 0),
        "SumRatePrecoder(max_iterations=100)": torchia.SumRatePrecoder(max_iterations=100),
        "Regularised zero-forcing": torchia.ZeroForcingPrecoder(regularized=True),
    }
    for name, solver in solvers.items():
        began = time.perf_counter()
        rate = solver(**drop, subcarriers_per_block=BLOCK).sum_rate
        print(f"{name}: {time.perf_counter() - began:.1f} s, {rate:.1f} bit/s/Hz", flush=True)


def layers() -> None:
    """Ten layers beside their torch path and 100 plain iterations; and a step of training."""
    print("| Network | Channels | Batch | ms | Torch path | Plain | Training, ms | Torch path |")
    print("|---" * 8 + "|")
    solvers = [
        torchia.WMMSEPrecoder.unfolded(pretrained="robust", backend=backend)
        for backend in ("fused", "torch")
    ]

    def row(name: str, channels, grouped, variance, **call) -> None:
        calls = [partial(solver, channels, **call) for solver in solvers]
        steps = [lambda run=run: run().sum_rate.sum().backward() for run in calls]
        yardstick = partial(wideband.wmmse, grouped, ITERATIONS, variance)
        runs = [*map(torch.no_grad(), calls), yardstick, *steps]
        ours, slow, theirs, step, slow_step = best_times(dict(enumerate(runs)), 2).values()
        solving = f"{ours * 1e3:.0f} | {slow / ours:.1f}x | {theirs / ours:.0f}x"
        training = f"{step * 1e3:.0f} | {slow_step / step:.1f}x"
        print(f"| {name} | {len(channels)} | {solving} | {training} |", flush=True)

    for size, many, few in SIZES[:4]:
        H, serving = network(many, *size)
        (X, error), wide = estimate_of(H, serving), wideband.selective(H[:few], 96).contiguous()
        told = {"serving": serving, "error_variance": error}
        row(f"{name_of(*size)} | Estimated", X, X[:, None, None], error[:, None, None], **told)
        told = {"serving": serving, "subcarriers_per_block": BLOCK}
        row(f"{name_of(*size)} | Blocks", wide, wide.unflatten(1, (-1, BLOCK)), 0.0, **told)


def urban(scenario: str, batch: int, subcarriers: int):
    """Sionna's UMi or UMa at 3.5 GHz: 3 sectors of 8 antennas with 3 users each, over the noise."""
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
    from sionna.phy.channel.tr38901 import PanelArray, UMa, UMi
    from sionna.sys import gen_hexgrid_topology

    config.seed, frequency = 0, 3.5e9
    user = PanelArray(1, 1, "dual", "VH", "omni", frequency)
    site = PanelArray(1, 4, "dual", "cross", "38.901", frequency)
    model = {"UMi": UMi, "UMa": UMa}[scenario](frequency, "low", user, site, "downlink")
    drawn = []
    for _ in range(batch):
        model.set_topology(*gen_hexgrid_topology(1, 1, 3, scenario.lower()))
        paths = model(1, 1.0)
        h = cir_to_ofdm_channel(subcarrier_frequencies(subcarriers, 30e3), *paths)
        drawn.append(h[0, :9, :, :3, :, 0].permute(4, 0, 2, 1, 3))
    snr_db = 44 - (-174 + 73 + 7)  # 44 dBm over 20 MHz, and a noise figure of 7 dB
    serving = [k // 3 for k in range(9)]
    return torch.stack(drawn).to(torch.complex128) * 10 ** (snr_db / 20), serving


def compare(name: str, truth, seen, serving, error=None, block=None) -> None:
    """One row of mean sum rates on the `truth`."""

    def grouped(values):
        return values[:, None, None] if block is None else values.unflatten(1, (-1, block))

    def score(beamformers) -> torch.Tensor:
        by_block = beamformers if beamformers.ndim == 5 else beamformers[:, None]
        return wideband.mean_rates(grouped(truth), by_block).sum(-1)

    told = {"serving": serving, "error_variance": error, "subcarriers_per_block": block}
    centres = seen if block is None else seen[:, block // 2 :: block]
    rates = [
        score(torchia.SumRatePrecoder()(centres, serving=serving).beamformers),
        score(torchia.ZeroForcingPrecoder(regularized=True)(seen, **told).beamformers),
        score(wideband.wmmse(grouped(seen), ITERATIONS, 0.0 if error is None else grouped(error))),
    ]
    cells = [f"{x.mean():.1f}" for x in rates]
    for solver in (torchia.SumRatePrecoder(), torchia.WMMSEPrecoder.unfolded(pretrained=True)):
        with torch.no_grad():
            found = score(solver(seen, **told).beamformers)
        gains = 100 * (found - rates[-1]) / rates[-1].mean()
        cells += [
            f"{found.mean():.1f}",
            f"{gains.mean():+.1f} ± {gains.std() / len(gains) ** 0.5:.1f}",
        ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def rates() -> None:
    print(
        "| Channels | Not told | RZF | Plain | Sum rate | Gain | Ten layers | Gain |\n"
        + "|---" * 8
        + "|"
    )
    sizes = [(3, 1, 4, 4), (7, 4, 1, 8), (3, 3, 2, 12)]
    for size in sizes:
        H, serving = network(128, *size, snr_db=30)
        X, error = estimate_of(H, serving)
        compare(f"{name_of(*size)}, estimated", H, X, serving, error)
    for size in sizes:
        H, serving = network(16, *size)
        for total in (96, 1024):
            wide = wideband.selective(H, total)[:, :96].contiguous()
            compare(
                f"{name_of(*size)}, 96 of {total} subcarriers", wide, wide, serving, block=BLOCK
            )
    for scenario in ("UMi", "UMa") if importlib.util.find_spec("sionna") else ():
        H, serving = urban(scenario, 32, 96)
        X, error = estimate_of(H, serving)
        truth, seen, variance = (x[:, ::24].flatten(0, 1) for x in (H, X, error))
        compare(f"{scenario}, estimated", truth, seen, serving, variance)
        compare(f"{scenario}, blocks", H, H, serving, block=BLOCK)
        compare(f"{scenario}, estimated, blocks", H, X, serving, error, BLOCK)


TABLES = {"speed": speed, "growth": growth, "carrier": carrier, "layers": layers, "rates": rates}

if __name__ == "__main__":
    print(machine())
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
