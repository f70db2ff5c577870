"""What a call costs where there is little to iterate.

Arguments choose tables: "rzf" for regularised zero-forcing beside Sionna's, which must be
installed, and "small" for ten iterations of WMMSE on one network beside plain torch.
"""

import sys

import plain_networks
import plain_torch
import torch
from timing import best_times, machine

import torchia

# Users, transmit antennas and batch.
SIZES = [(4, 8, 20_000), (16, 64, 4000), (8, 32, 100), (64, 256, 100)]


def rzf() -> None:
    """Sionna returns the directions. We also check `H`, and return receivers and rates."""
    from sionna.phy.mimo import rzf_precoding_matrix

    print("| Network | Batch | torchia, ms | Sionna, ms | Ratio |\n" + "|---" * 5 + "|")
    solver, power = torchia.ZeroForcingPrecoder(regularized=True), 10.0
    for users, antennas, batch in SIZES:
        H = plain_networks.rayleigh(batch, users, 1, 1, antennas).cfloat()
        runs = {
            "ours": lambda H=H: solver(H, power, serving=[0] * H.shape[1]).precoders,
            "theirs": lambda H=H: rzf_precoding_matrix(H.flatten(2), H.shape[1] / power),
        }
        overlaps = (runs["ours"]()[..., 0].conj() * runs["theirs"]().mT).sum(-1).abs()
        assert (overlaps - 1).abs().max() < 1e-4
        ours, theirs = best_times(runs).values()
        times = f"{ours * 1e3:.1f} | {theirs * 1e3:.1f} | {theirs / ours:.1f}x"
        print(f"| {users} users, 1x{antennas} | {batch} | {times} |", flush=True)


def small() -> None:
    H = torchia.ricean_channels(1, generator=torch.Generator().manual_seed(0))
    solver = torchia.WMMSEPrecoder(10, 0)
    solver(H, 100.0)
    runs = {"ours": lambda: solver(H, 100.0), "plain": lambda: plain_torch.wmmse(H, 100.0, 10)}
    ours, theirs = best_times(runs).values()
    print(f"One 3-user 4x4 network, 10 iterations: {ours * 1e3:.2f} ms, {theirs / ours:.1f}x plain")


TABLES = {"rzf": rzf, "small": small}

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
