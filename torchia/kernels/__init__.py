"""The fused path: whole solves in compiled code. Numba is imported only once a kernel runs."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchia.network import Network
from torchia.outcome import Outcome, Progress, Stopping
from torchia.problem import Problem
from torchia.signals import Transmission

# A thread's workspace holds 128 bytes per entry of one network, and it notices Ctrl-C between
# iterations. These bounds keep the first to 256 MB and the second to a fraction of a second.
_MAX_ENTRIES = 2**21
_MAX_OPERATIONS = 2**26


class FusedStep(NamedTuple):
    """A step of `torchia.kernels.steps` by name, and the options that it takes.

    `regroup` lets the run pause to sort channels by their stream counts. It suits a step that drops
    streams early and remembers nothing but the precoders and powers. `settings` gives each
    channel's first `Workspace.settings` `[B, 4]`.
    """

    name: str
    options: tuple[bool, ...]
    regroup: bool = False
    settings: Callable[[Problem], Tensor] | None = None


def obstacle(network: Network) -> str | None:
    """Why no kernel can solve `network`, or `None` if one can."""
    if network.device.type != "cpu":
        return f"the kernel runs on the CPU, and H is on {network.device}"
    users, (nr, nt) = network.users, network.channels.shape[-2:]
    streams = min(nr, nt)
    operations = users**2 * streams * (nr + nt) ** 2 + 40 * users * streams**2 * (nr + nt)
    if users**2 * nr * nt > _MAX_ENTRIES or operations > _MAX_OPERATIONS:
        return f"{users} users with {nr}x{nt} links are beyond the kernel's range"
    return None


def iterate(
    step: FusedStep,
    problem: Problem,
    start: Transmission | tuple[int, ...],
    stopping: Stopping,
    progress: Progress,
) -> Outcome:
    """The fused counterpart of `torchia.solvers.loop.iterate`.

    `start` is a state, or each user's number of streams for the SVD start.
    """
    from torchia.kernels.launcher import launch

    return launch(step, problem, start, stopping, progress)
