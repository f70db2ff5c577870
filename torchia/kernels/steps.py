"""The algorithm on lanes, step for step as in `torchia.layers`."""

from torchia.kernels import linalg
from torchia.kernels.lanes import (
    Array,
    any_lane,
    kernel_function,
    sqrt,
    transposed,
    where,
)
from torchia.kernels.workspace import Workspace


@kernel_function
def count_streams(work: Workspace) -> None:
    """Bound each user's loops by its last stream that is live in any lane."""
    for k in range(work.powers.shape[0]):
        count = work.powers.shape[1]
        while count > 1 and not any_lane(work.powers[k, count - 1] > 0):
            count -= 1
        work.streams[k] = count


@kernel_function
def mmse_filter(work: Workspace, links: Array, k: int, whitener: Array, filters: Array) -> None:
    """`filters = unit(B^-1 S)` for node `k`, which hears `work.sent[l]` through `links[l]`.

    `whitener` becomes the Cholesky factor of the interference plus noise.
    """
    users, n, m = links.shape
    heard, factor = work.heard, work.factor[:, :n]
    width = 0
    for l in range(users):
        if l != k:
            linalg.multiply(links[l], work.sent[l, :m, : work.streams[l]], heard[:, width:])
            width += work.streams[l]
    if width:
        linalg.absorb(work.identity, heard[:n, :width], whitener, work.growth)
    else:
        for i in range(n):
            whitener[i, i] = 1

    # Absorbing [S; I] leaves the factor L of B above S^H L^-H.
    d = filters.shape[1]
    linalg.multiply(links[k], work.sent[k, :m, :d], heard)
    for i in range(d):
        for j in range(d):
            heard[n + i, j] = work.identity[i, j]
    linalg.absorb(whitener, heard[: n + d, :d], factor, work.growth)
    linalg.solve_adjoint(factor, factor[n:], filters)
    for j in range(d):
        linalg.normalize(filters[:, j], linalg.tiny(filters))


@kernel_function
def receive(work: Workspace) -> None:
    """From the precoders and powers: the MMSE receivers, the whiteners and the rates."""
    users, _, nr, nt = work.channels.shape
    count_streams(work)
    for k in range(users):
        for j in range(work.streams[k]):
            amplitude = sqrt(work.powers[k, j])
            for i in range(nt):
                work.sent[k, i, j] = work.precoders[k, i, j] * amplitude
    for k in range(users):
        whitener = work.whiteners[k]
        mmse_filter(work, work.channels[k], k, whitener, work.receivers[k, :, : work.streams[k]])
        rate = 0.0
        for i in range(nr):  # det B / det Q, pivot by pivot
            pivot = whitener[i, i].real
            rate += linalg.log2_1p(work.growth[i] / (pivot * pivot))
        work.rates[k] = rate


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
def svd_start(work: Workspace) -> None:
    """In fresh lanes: each direct link's right singular vectors, up to its rank, at equal power."""
    users, _, nr, nt = work.channels.shape
    G, gains, fresh = work.directions, work.gains, work.fresh[0] > 0
    d = G.shape[1]
    for k in range(users):
        link = work.channels[k, k]
        for j in range(d):  # any orthonormal basis that covers the link's rows
            for i in range(nt):
                G[i, j] = link[j, i].conjugate() if nt > nr else work.identity[i, j]
            linalg.normalize(G[:, j], linalg.tiny(G))
        if nt > nr:
            linalg.orthonormalize(G, work.dependence)
        linalg.multiply(link, G, work.heard)
        linalg.singular_modes(work.heard[:nr, :d], G, gains, work.dynamic_range)
        rank = 0.0
        for j in range(d):
            rank += where(gains[j] > 0, 1, 0)
        for j in range(d):
            work.powers[k, j] = where(fresh, where(gains[j] > 0, 1 / rank, 0), work.powers[k, j])
            for i in range(nt):
                work.precoders[k, i, j] = where(fresh, G[i, j], work.precoders[k, i, j])


@kernel_function
def reconfigurable(work: Workspace, options: tuple[bool, bool]) -> None:
    """Steps 2 to 4 of the paper's algorithm; `receive` has done step 1."""
    myopic, orthonormalize = options
    users, _, nr, nt = work.channels.shape

    # H^H U is the conjugate of H^T conj(U), and H^T is only a view.
    reciprocal = transposed(work.channels)
    for k in range(users):
        live = 0.0
        for j in range(work.streams[k]):
            live += where(work.powers[k, j] > 0, 1, 0)
        amplitude = where(live > 0, 1 / sqrt(live), 0)
        for j in range(work.streams[k]):
            for i in range(nr):
                work.sent[k, i, j] = work.receivers[k, i, j].conjugate() * amplitude

    for k in range(users):
        d = work.streams[k]
        G, effective = work.precoders[k, :, :d], work.heard[:nr, :d]
        mmse_filter(work, reciprocal[k], k, work.reverse_whitener, G)
        for j in range(d):
            for i in range(nt):
                G[i, j] = G[i, j].conjugate()
        if orthonormalize:
            linalg.orthonormalize(G, work.dependence)
        linalg.multiply(work.channels[k, k], G, effective)
        if not myopic:
            linalg.solve_lower(work.whiteners[k], effective)
        linalg.singular_modes(effective, G, work.gains, work.dynamic_range)
        for j in range(d):
            linalg.normalize(G[:, j], linalg.tiny(G))
        waterfill(work.gains[:d], work.powers[k])
