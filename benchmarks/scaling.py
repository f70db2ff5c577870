"""Time and working memory against the batch size, and the delay of Ctrl-C. Linux only."""

import os
import re
import signal
import threading
import time
import warnings
from pathlib import Path

import torch
from timing import machine

import torchia
from torchia.solvers.registry import build


def resident_bytes(field: str) -> int:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def measure(count: int) -> str:
    H = torchia.ricean_channels(count, generator=torch.Generator().manual_seed(0))
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, began = resident_bytes("VmRSS"), time.perf_counter()
    solution = torchia.ReconfigurablePrecoder(100, 0)(H, 100.0)
    seconds = time.perf_counter() - began
    output = sum(field.nbytes for field in vars(solution).values() if field is not None)
    extra = max(resident_bytes("VmHWM") - before - output, 0)
    return f"| {count:,} | {seconds / count * 1e6:.1f} | {extra / 1e6:.0f} |"


def interrupt_delay(solver: torch.nn.Module, count: int, users: int, antennas: int) -> float:
    """The longest wait after Ctrl-C at several moments, which fall in different parts of a step."""
    H, delays = torchia.ricean_channels(count, users, antennas, antennas, alpha=0.1), []
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    for moment in (1, 2, 4, 7, 11):
        threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT)).start()
        began = time.perf_counter()
        try:
            while True:
                solver(H, 100.0)
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - began - moment)
    return max(delays)


if __name__ == "__main__":
    print(machine())
    warnings.filterwarnings("ignore", ".*infeasible")
    measure(100)  # loads the kernel
    print("| Channels | µs per channel | MB beyond input and output |\n|---|---|---|")
    for batch in (10_000, 100_000, 1_000_000):
        print(measure(batch), flush=True)
    print("\n| Kernel | Network | Seconds after Ctrl-C |\n|---|---|---|")
    endless = {"max_iterations": 10**9, "tolerance": 0, "backend": "fused"}
    for name, (count, users, antennas) in [
        ("reconfigurable", (64, 32, 16)),
        ("gauss_newton_ia", (16, 40, 16)),
        ("wmmse", (2, 7, 128)),
        ("wmmse", (2, 5000, 1)),
        ("max_min", (1, 700, 1)),
        ("max_min", (1, 2000, 1)),
    ]:
        build(name, max_iterations=1)(torchia.ricean_channels(1, 2, antennas, antennas))  # compiles
        delay = interrupt_delay(build(name, **endless), count, users, antennas)
        print(f"| `{name}` | {users} users, {antennas}x{antennas} | {delay:.2f} |", flush=True)
