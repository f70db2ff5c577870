"""WMMSE with momentum and a falling noise level, as in `torchia.algorithms.momentum`."""

from collections.abc import Callable

from torchia.kernels.simd import linalg
from torchia.kernels.simd.numbers import Array, Number, fma, kernel_function, sqrt, where
from torchia.kernels.solvers import wmmse
from torchia.kernels.solvers.workspace import Sizes, Workspace

_NOISE, _SHRINK, _RUN, _OBJECTIVE = range(4)  # of `work.settings`


def scratch(zeros: Callable[..., Array], sizes: Sizes) -> wmmse.Scratch:
    return wmmse.scratch(zeros, sizes, rows=2 * sizes.nt)


@kernel_function
def _momentum(work: Workspace) -> Number:
    """`n / (n + 3)` after `n` iterations in which the objective has not fallen."""
    objective = 0.0
    for k in range(work.rates.shape[0]):
        objective = fma(work.weights[k], work.rates[k], objective)
    run = where(objective < work.settings[_OBJECTIVE], 0, work.settings[_RUN])
    work.settings[_RUN], work.settings[_OBJECTIVE] = run + 1, objective
    return run / (run + 3)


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
    momentum = _momentum(work)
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
    noise = work.settings[_NOISE] * work.settings[_SHRINK]
    work.settings[_NOISE] = where(noise > 1, noise, 1)
