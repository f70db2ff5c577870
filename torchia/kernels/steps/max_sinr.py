"""Max-SINR: MMSE filters in both directions, at equal power."""

from torchia.kernels import linalg
from torchia.kernels.lanes import kernel_function, where
from torchia.kernels.steps import common
from torchia.kernels.workspace import Workspace


@kernel_function
def step(work: Workspace, options: tuple[()]) -> None:
    common.reverse_link_mmse(work)
    for k in range(work.channels.shape[0]):
        live = 0.0
        for j in range(work.streams[k]):
            work.powers[k, j] = where(linalg.energy(work.precoders[k, :, j]) > 0, 1, 0)
            live += work.powers[k, j]
        for j in range(work.streams[k]):
            work.powers[k, j] *= where(live > 0, 1 / live, 0)
