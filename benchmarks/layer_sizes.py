"""How a training step of the shipped networks grows when one size is doubled.

Each series doubles one size. "Growth" is the time over that of the row before, and "Arithmetic" the
same for the multiply-adds that the algorithm needs. A growth well above that would be a cliff.
Arguments choose the series by their first word. Peak memory is read from Linux.
"""

import sys
from typing import NamedTuple

import plain_networks as plain
import torch
from timing import best_times, machine
from training import peak_megabytes

from torchia import ReconfigurablePrecoder, WMMSEPrecoder

BATCH = 16


class Size(NamedTuple):
    cells: int
    users: int  # of each cell
    nr: int
    nt: int
    budgets: str = ""  # "mask" for two transmitters a user, or "per_antenna"

    def multiply_adds(self) -> int:
        """Of one layer: the arrivals, and each transmitter's normal equations."""
        users, d = self.cells * self.users, min(self.nr, self.nt)
        nt = self.nt * (2 if self.budgets == "mask" else 1)
        short = min(nt, users * self.nr)  # the rank of those equations
        kept = nt if self.budgets else short
        solves = self.cells * short * (users * d * kept + short**2 // 3)
        multipliers = (self.cells * nt) ** 3 // 12 if self.budgets == "per_antenna" else 0
        return users**2 * self.nr * d * (kept + self.nr) + solves + multipliers


def doubling(first: Size, name: str, count: int) -> list[Size]:
    return [first._replace(**{name: getattr(first, name) * 2**i}) for i in range(count)]


AROUND_64 = [Size(1, 64, 1, 64), Size(1, 64, 1, 65), Size(1, 65, 1, 65)]
SERIES = {
    "antennas, WMMSE": doubling(Size(2, 8, 2, 8), "nt", 8),
    "users, WMMSE": doubling(Size(1, 4, 1, 256), "users", 7),
    "cells, WMMSE": doubling(Size(1, 4, 2, 16), "cells", 6),
    "streams, WMMSE": doubling(Size(2, 2, 1, 64), "nr", 5),
    "pairs, WMMSE": doubling(Size(10, 1, 1, 1), "cells", 7),
    "64, WMMSE": AROUND_64,
    "mask, WMMSE": doubling(Size(4, 2, 1, 4, "mask"), "nt", 7),
    "mask and cells, WMMSE": doubling(Size(4, 2, 1, 4, "mask"), "cells", 4),
    "per_antenna, WMMSE": doubling(Size(1, 8, 1, 8, "per_antenna"), "nt", 6),
    "per_antenna and users, WMMSE": doubling(Size(1, 4, 1, 64, "per_antenna"), "users", 5),
    "antennas, Algorithm 1": doubling(Size(4, 1, 2, 4), "nt", 8),
    "users, Algorithm 1": doubling(Size(4, 1, 4, 4), "cells", 6),
    "streams, Algorithm 1": doubling(Size(3, 1, 1, 128), "nr", 6),
    "pairs, Algorithm 1": doubling(Size(10, 1, 1, 1), "cells", 7),
}


def training_step(net: torch.nn.Module, size: Size):
    cells, users, nr, nt, budgets = size
    H = plain.rayleigh(BATCH, cells * users, cells, nr, nt).cfloat()
    own = torch.arange(cells).repeat_interleave(users)
    call = {} if users == 1 else {"serving": own.tolist(), "per_antenna": budgets == "per_antenna"}
    if budgets == "mask":
        call["serving"] = (torch.arange(cells) - own[:, None]) % cells < 2

    def run() -> None:
        net.zero_grad()
        (-net(H, 10.0, **call).sum_rate.mean()).backward()

    return run


def series(name: str) -> None:
    kind = WMMSEPrecoder if name.endswith("WMMSE") else ReconfigurablePrecoder
    net, before = kind.unfolded(pretrained=True), None
    print(f"\n| {name} | ms | MB | Growth | Arithmetic |\n" + "|---" * 5 + "|")
    for size in SERIES[name]:
        run = training_step(net, size)
        megabytes, (seconds,) = peak_megabytes(run), best_times({name: run}, 1).values()
        now = seconds, size.multiply_adds()
        growth = " | ".join(f"{x / y:.1f}x" for x, y in zip(now, before or now, strict=True))
        label, before = "{} x {} users, {}x{}".format(*size), now
        print(f"| {label} | {seconds * 1e3:.0f} | {megabytes:.0f} | {growth} |", flush=True)


if __name__ == "__main__":
    print(machine())
    for name in SERIES:
        if name.replace(",", "").split()[0] in sys.argv[1:] or not sys.argv[1:]:
            series(name)
