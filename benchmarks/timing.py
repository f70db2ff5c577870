"""Timing that compares fairly on a noisy machine."""

import math
import platform
import time
from collections.abc import Callable
from pathlib import Path

import numba
import torch


def best_times(runs: dict[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """Each run's best time in seconds. They take turns, so that a slow spell hits all alike."""
    best = dict.fromkeys(runs, math.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            turn_ends = time.perf_counter() + 0.5
            while (began := time.perf_counter()) < turn_ends:
                run()
                best[name] = min(best[name], time.perf_counter() - began)
    return best


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads; torch {torch.__version__}, numba {numba.__version__}"
    )
