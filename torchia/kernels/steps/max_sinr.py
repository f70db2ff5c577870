"""Max-SINR: MMSE filters in both directions, at equal power."""

from torchia.kernels.lanes import linalg
from torchia.kernels.lanes.numbers import kernel_function, where
from torchia.kernels.steps import common
from torchia.kernels.steps.workspace import Workspace

scratch = common.ReverseLink.of


@kernel_function
def step(work: Workspace, scratch: common.ReverseLink, options: tuple[()]) -> None:
    common.reverse_link_mmse(work, scratch)
    for k in range(work.channels.shape[0]):
        live = 0.0
        for j in range(work.streams[k]):
            work.powers[k, j] = where(linalg.energy(work.precoders[k, :, j]) > 0, 1, 0)
            live += work.powers[k, j]
        for j in range(work.streams[k]):
            work.powers[k, j] *= where(live > 0, 1 / live, 0)
