"""Refuse a job that cannot fit in memory up front, before it fails or is killed halfway."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch

_UNCHECKED_BYTES = 2**26  # up to this size, the check would cost more than the work itself
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(
    what: str, size: int, device: torch.device | None = None, advice: str = ""
) -> None:
    """Raise `MemoryError`, with the `advice`, if `what` needs more memory than there is.

    `size`, in bytes, must be a lower bound, so that nothing that fits is refused.
    """
    kind = "cpu" if device is None else device.type
    if size <= _UNCHECKED_BYTES or kind not in ("cpu", "cuda"):
        return
    available = torch.cuda.mem_get_info(device)[1] if kind == "cuda" else host_memory()
    if size > available:
        holder = "the GPU has" if kind == "cuda" else "this process can get"
        raise MemoryError(
            f"{what} needs at least {_format_bytes(size)} of memory, and "
            f"{holder} {_format_bytes(available)}{f'; {advice}' if advice else ''}"
        )


def host_memory() -> int:
    """The bytes that this process can still get, within RAM and swap, cgroups and `ulimit -v`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    installed = psutil.virtual_memory().total
    with contextlib.suppress(OSError, RuntimeError):  # Windows may lack performance counters
        installed += psutil.swap_memory().total
    room = min([installed, *_cgroup_limits()]) - (used.rss - getattr(used, "shared", 0))
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        room = min(room, cap - used.vms)
    return max(int(room), 0)


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of Linux's control groups, which Slurm and containers set."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.is_file() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):  # cgroup v2 names no controller, and v1 does
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # no such limit, or "max"
                yield int((_CGROUP_ROOT / controllers / folder / name).read_text())


def _format_bytes(size: int) -> str:
    size = min(size, 10**30)
    unit = min((len(str(size)) - 1) // 3, 6)
    return f"{size / 1000**unit:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][unit]}"
