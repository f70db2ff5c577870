"""`SumRatePrecoder` against the published solvers, on fresh channels."""

import itertools

import torch
from timing import best_times, machine

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder
from torchia.solvers.accelerated import AcceleratedWMMSE

CELLS = {"serving": [0, 0, 0, 1, 1, 1, 2, 2, 2]}
SNRS_DB = (0, 10, 20, 30, 40)


def draw(count: int, *size: object, **model: object) -> torch.Tensor:
    return torchia.ricean_channels(
        count, *size, generator=torch.Generator().manual_seed(2), **model
    )


def mean(solver: torch.nn.Module, H: torch.Tensor, snr_db: float, **call: object) -> float:
    return solver(H, 10 ** (snr_db / 10), **call).sum_rate.mean().item()


def gain(H: torch.Tensor, snr_db: float, **call: object) -> str:
    rivals = [WMMSEPrecoder(1000, 0)]
    if not call:
        rivals += [
            torchia.ReconfigurablePrecoder(),
            torchia.MaxSINRPrecoder(check_feasibility=False),
        ]
        if isinstance(H, torch.Tensor):
            rivals.append(torchia.MaxSINRPrecoder(min(H.shape[-2:]), check_feasibility=False))
    best = max(mean(rival, H, snr_db, **call) for rival in rivals)
    return f"{100 * (mean(SumRatePrecoder(), H, snr_db, **call) / best - 1):+.2f}"


def table(title: str, rows: object) -> None:
    print(f"\n| {title} |", " | ".join(f"{snr} dB" for snr in SNRS_DB), "|")
    print("|---" * (1 + len(SNRS_DB)) + "|")
    for name, cell in rows:
        print(f"| {name} |", " | ".join(cell(snr) for snr in SNRS_DB), "|", flush=True)


def networks() -> object:
    for kappa, alpha in itertools.product((0, 10), (1, 0.3, 0.1, 0.01)):
        H = draw(500, alpha=alpha, kappa=kappa)
        yield f"3 users, 4x4, alpha {alpha}, kappa {kappa}", lambda snr, H=H: gain(H, snr)
    for name, H, call in [
        ("10 users, 4x4", draw(32, 10), {}),
        ("3 users, 8x8", draw(32, 3, 8, 8), {}),
        ("2x5, 4x2 and 3x4", draw(200, 3, [2, 4, 3], [5, 2, 4]), {}),
        ("3 cells of 12 antennas, 9 users of 2", draw(32, 9, 2, 12, **CELLS), CELLS),
    ]:
        yield name, lambda snr, H=H, call=call: gain(H, snr, **call)


def ablation() -> object:
    H = draw(500)
    for name, solver in {
        "WMMSE, 60 iterations": WMMSEPrecoder(60, 0),
        "with momentum": for_sixty(AcceleratedWMMSE()),
        "and the ramp": SumRatePrecoder(1, 60),
        "run to convergence": SumRatePrecoder(1),
        "4 starts (the default)": SumRatePrecoder(),
        "9 starts": SumRatePrecoder(9),
    }.items():
        yield name, lambda snr, solver=solver: f"{mean(solver, H, snr):.2f}"


def for_sixty(solver: AcceleratedWMMSE) -> AcceleratedWMMSE:
    solver.max_iterations, solver.tolerance = 60, 0
    return solver


def single_antennas(users: int) -> None:
    """Against the better, per channel, of 1000 starts and every on-off choice of up to 5 users."""
    H = draw(100, users, 1, 1)
    chosen = [c for count in range(1, 6) for c in itertools.combinations(range(users), count)]
    on = torch.tensor([[float(k in c) for k in range(users)] for c in chosen])
    gains = 100 * H[..., 0, 0].abs().square()
    on_off = [
        ((1 + on @ g.T) / (1 + on @ (g - g.diag().diag()).T)).log2().sum(-1).max() for g in gains
    ]
    best = torch.stack(on_off).maximum(SumRatePrecoder(1000)(H, 100.0).sum_rate).mean().item()
    ours, plain = (100 * mean(s, H, 20) / best for s in (SumRatePrecoder(32), WMMSEPrecoder()))
    print(f"{users} single-antenna pairs: {ours:.1f}% with 32 starts; WMMSE {plain:.1f}%")


def times() -> None:
    H = draw(4096)
    solvers = {
        "WMMSE, 1000 iterations": WMMSEPrecoder(1000, 0),
        "default": SumRatePrecoder(),
        "1 start, 30 iterations": SumRatePrecoder(1, 30),
    }
    seconds = best_times({name: lambda s=s: s(H, 1e3) for name, s in solvers.items()})
    for name, solver in solvers.items():
        share = seconds[name] / seconds["WMMSE, 1000 iterations"]
        print(f"{name}: {mean(solver, H, 30):.2f} bit/s/Hz at 30 dB in {share:.3f} of the time")


if __name__ == "__main__":
    print(machine())
    with torch.no_grad():
        table("Gain over the best rival, %", networks())
        table("Sum rate at alpha 1, step by step", ablation())
        for pairs in (5, 10, 20):
            single_antennas(pairs)
        times()
