"""WMMSE with momentum and a falling noise level, as in `torchia.algorithms.momentum`."""

from collections.abc import Callable

from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function, sqrt, where
from torchia.kernels.solvers import wmmse
from torchia.kernels.solvers.workspace import Sizes, Workspace
from torchia.kernels.step import BACKOFF, BACKOFF_FACTOR, LAST_OBJECTIVE, STREAK


def scratch(zeros: Callable[..., Array], sizes: Sizes) -> wmmse.Scratch:
    return wmmse.scratch(zeros, sizes, rows=2 * sizes.nt)


@kernel_function
def coefficient(streak: Number) -> Number:
    """Nesterov's `n / (n + 3)`, after a `streak` of `n` good steps."""
    return streak / (streak + 3)


@kernel_function
def restarted(settings: Array, objective: Number) -> Number:
    """The next `coefficient`, for a streak that ends when the `objective` falls."""
    streak = where(objective < settings[LAST_OBJECTIVE], 0, settings[STREAK])
    settings[STREAK], settings[LAST_OBJECTIVE] = streak + 1, objective
    return coefficient(streak)


@kernel_function
def reduce_backoff(settings: Array) -> None:
    backoff = settings[BACKOFF] * settings[BACKOFF_FACTOR]
    settings[BACKOFF] = where(backoff > 1, backoff, 1)


@kernel_function
def extrapolate(work: Workspace, scratch: wmmse.Scratch, k: int, momentum: Number) -> None:
    """`scratch.stacked[k]` holds the extrapolated beamformers above the plain ones."""
    nt, stacked = work.precoders.shape[1], scratch.stacked[k]
    for j in range(work.streams[k]):
        for i in range(nt):
            plain = work.precoders[k, i, j]
            change = where(work.powers[k, j] > 0, plain - stacked[nt + i, j], 0)
            stacked[i, j], stacked[nt + i, j] = fma(momentum, change, plain), plain


@kernel_function
def step(work: Workspace, scratch: wmmse.Scratch, options: tuple[()]) -> None:
    users, cells, _, nt = work.channels.shape
    wmmse.update(work, scratch)
    objective = 0.0
    for k in range(users):
        objective = fma(work.weights[k], work.rates[k], objective)
    momentum = restarted(work.settings, objective)
    for k in range(users):
        extrapolate(work, scratch, k, momentum)
    for l in range(cells):
        power = 0.0
        for k in range(users):
            if work.serving[k] == l:
                power += linalg.total_energy(scratch.stacked[k, :nt, : work.streams[k]])
        for k in range(users):
            if work.serving[k] == l:
                stacked = scratch.stacked[k, :, : work.streams[k]]
                linalg.assign(stacked, where(power > 1, 1 / sqrt(power), 1), stacked[:nt])
    for k in range(users):
        link = work.channels[k, work.serving[k]]
        wmmse.separate(work, k, link, scratch.stacked[k, :, : work.streams[k]])
    reduce_backoff(work.settings)
