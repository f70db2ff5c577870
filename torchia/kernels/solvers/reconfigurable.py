"""The reconfigurable algorithm, step for step as in `torchia.layers`."""

from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, kernel_function, where
from torchia.kernels.solvers import common
from torchia.kernels.solvers.workspace import Workspace

scratch = common.ReverseLink.of


@kernel_function
def waterfill(gains: Array, powers: Array) -> None:
    """`p = max(level - 1 / gain, 0)` for falling `gains`, with floors measured from the lowest."""
    tiny = linalg.tiny(gains)
    lowest = 1 / gains[0]
    filled = where(gains[0] > tiny, 1, 0)
    level = filled
    powers[0] = 0
    for j in range(1, gains.shape[0]):
        floor = where(gains[j] > tiny, 1 / gains[j] - lowest, 2)
        filled += floor
        candidate = filled / (j + 1)
        level = where(candidate < level, candidate, level)
        powers[j] = floor
    for j in range(gains.shape[0]):
        powers[j] = where(level > powers[j], level - powers[j], 0)


@kernel_function
def step(work: Workspace, scratch: common.ReverseLink, options: tuple[bool, bool]) -> None:
    myopic, orthonormalize = options
    users, _, nr, _ = work.channels.shape
    common.reverse_link_mmse(work, scratch)
    for k in range(users):
        d = work.streams[k]
        G, effective = work.precoders[k, :, :d], work.received[:nr, :d]
        if orthonormalize:
            linalg.orthonormalize(G, work.dependence)
        linalg.multiply(work.channels[k, k], G, effective)
        if not myopic:
            linalg.solve_lower(work.whiteners[k], effective)
        linalg.singular_modes(effective, G, work.gains, work.dynamic_range, work.tie)
        linalg.normalize_columns(G)
        waterfill(work.gains[:d], work.powers[k])
