"""The fused path: whole solves in compiled code. Numba is imported only once a kernel runs."""

from typing import NamedTuple

from torch import Tensor

from torchia.outcome import Outcome, Progress, Stopping
from torchia.signals import Transmission

# A thread's workspace holds 128 bytes per entry of one network, and it notices Ctrl-C between
# iterations. These bounds keep the first to 256 MB and the second to a fraction of a second.
_MAX_ENTRIES = 2**21
_MAX_OPERATIONS = 2**26


class FusedStep(NamedTuple):
    """A step of `torchia.kernels.steps` by name, and the options that it takes."""

    name: str
    options: tuple[bool | float, ...]


def obstacle(channels: Tensor) -> str | None:
    """Why no kernel can solve `channels` `[*batch, K, K, Nr, Nt]`, or `None` if one can."""
    if channels.device.type != "cpu":
        return f"the kernel runs on the CPU, and H is on {channels.device}"
    users, _, nr, nt = channels.shape[-4:]
    streams = min(nr, nt)
    operations = users**2 * streams * (nr + nt) ** 2 + 40 * users * streams**2 * (nr + nt)
    if users**2 * nr * nt > _MAX_ENTRIES or operations > _MAX_OPERATIONS:
        return f"{users} users with {nr}x{nt} links are beyond the kernel's range"
    return None


def iterate(
    step: FusedStep,
    channels: Tensor,
    state: Transmission | None,
    stopping: Stopping,
    progress: Progress,
) -> Outcome:
    """The fused counterpart of `torchia.solvers.loop.iterate`. No `state` means the SVD start."""
    from torchia.kernels.launcher import launch

    return launch(step, channels, state, stopping, progress)
