"""Max-SINR: MMSE filters in both directions, at equal power."""

from torchia.kernels.simd.numbers import kernel_function
from torchia.kernels.solvers import common
from torchia.kernels.solvers.workspace import Workspace

scratch = common.ReverseLink.of


@kernel_function
def step(work: Workspace, scratch: common.ReverseLink, options: tuple[()]) -> None:
    common.reverse_link_mmse(work, scratch)
    for k in range(work.channels.shape[0]):
        common.share_equally(work, k)
