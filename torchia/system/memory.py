"""Refuse at once what cannot fit, rather than fail in the allocator or be killed later."""

import os
from collections.abc import Iterator
from pathlib import Path

import torch

_SURELY_THERE = 2**26  # bytes; asking the system costs more than a small call
_PROCESS_GROUPS, _GROUP_LIMITS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(
    what: str, size: int, device: torch.device | None = None, cure: str = ""
) -> None:
    """`size` is the least that `what` takes, in bytes, so that nothing that fits is refused."""
    kind = "cpu" if device is None else device.type
    if size <= _SURELY_THERE or kind not in ("cpu", "cuda"):
        return
    there = torch.cuda.mem_get_info(device)[1] if kind == "cuda" else host_memory()
    if size > there:
        raise MemoryError(
            f"{what} needs at least {_spelled(size)} of memory, and "
            f"{'the GPU has' if kind == 'cuda' else 'this process can get'} {_spelled(there)}"
            + f"; {cure}"
            * bool(cure)
        )


def host_memory() -> int:
    """The most that this process could still take of the machine, its job or `ulimit -v`."""
    import psutil

    process = psutil.Process(os.getpid())
    used = process.memory_info()
    limits = [psutil.virtual_memory().total + _swap(), *_group_limits()]
    room = min(limits) - (used.rss - getattr(used, "shared", 0))
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        room = min(room, cap - used.vms)
    return max(int(room), 0)


def _swap() -> int:
    import psutil

    try:
        return psutil.swap_memory().total
    except (OSError, RuntimeError):  # on Windows, where performance counters are disabled
        return 0


def _group_limits() -> Iterator[int]:
    """Those of Linux's control groups, by which Slurm and containers hold a job to its share."""
    lines = _PROCESS_GROUPS.read_text().splitlines() if _PROCESS_GROUPS.is_file() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):  # version 2, version 1
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            try:
                yield int((_GROUP_LIMITS / controllers / folder / name).read_text())
            except (OSError, ValueError):  # no such limit, or "max"
                continue


def _spelled(size: int) -> str:
    size = min(size, 10**30)
    unit = min((len(str(size)) - 1) // 3, 6)
    return f"{size / 1000**unit:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][unit]}"
