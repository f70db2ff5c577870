"""Time and working memory against the batch size, and the delay of Ctrl-C. Linux only."""

import os
import re
import signal
import threading
import time
from pathlib import Path

import torch
from timing import machine

import torchia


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


def interrupt_delay(users: int, antennas: int) -> float:
    H = torchia.ricean_channels(64, users, antennas, antennas, alpha=0.01)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    began = time.perf_counter()
    try:
        torchia.ReconfigurablePrecoder(10**9, 0, backend="fused")(H, 100.0)
    except KeyboardInterrupt:
        return time.perf_counter() - began - 2
    raise AssertionError("the run was meant to be endless")


if __name__ == "__main__":
    print(machine())
    measure(100)  # loads the kernel
    print("| Channels | µs per channel | MB beyond input and output |\n|---|---|---|")
    for batch in (10_000, 100_000, 1_000_000):
        print(measure(batch), flush=True)
    print(f"Ctrl-C takes {interrupt_delay(32, 16):.2f} s with 32 users and 16x16 links")
