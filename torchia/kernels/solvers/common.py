"""What the compiled algorithms share: reception, MMSE filters, rates and the SVD start."""

from collections.abc import Callable
from typing import NamedTuple

from torchia.kernels.simd import linalg
from torchia.kernels.simd.arrays import transposed
from torchia.kernels.simd.numbers import Array, Number, any_lane, kernel_function, sqrt, where
from torchia.kernels.solvers.workspace import Sizes, Workspace
from torchia.kernels.step import BACKOFF


class ReverseLink(NamedTuple):
    """The scratch of `reverse_link_mmse`."""

    whitener: Array  # [Nt + d, Nt]

    @classmethod
    def of(cls, zeros: Callable[..., Array], sizes: Sizes) -> "ReverseLink":
        return cls(zeros(complex, sizes.nt + sizes.d, sizes.nt))


@kernel_function
def prepare(work: Workspace) -> None:
    for i in range(work.identity.shape[0]):
        work.identity[i, i] = 1


@kernel_function
def count_streams(work: Workspace) -> None:
    """Bound each user's loops by its last stream that is live in any lane."""
    for k in range(work.powers.shape[0]):
        count = work.powers.shape[1]
        while count > 1 and not any_lane(work.powers[k, count - 1] > 0):
            count -= 1
        work.streams[k] = count


@kernel_function
def _stack_arrivals(work: Workspace, links: Array, skipped: int) -> int:
    """Put what arrives from all users but one side by side in `work.received`; return how many."""
    width = 0
    for l in range(work.sent.shape[0]):
        if l != skipped:
            sent = work.sent[l, : links.shape[2], : work.streams[l]]
            linalg.multiply(links[work.serving[l]], sent, work.received[:, width:])
            width += work.streams[l]
    return width


@kernel_function
def estimator(work: Workspace, links: Array, k: int, whitener: Array, filters: Array) -> None:
    """`filters = B^-1 S` for node `k`, which receives from each transmitter through its `links`.

    `whitener` becomes the Cholesky factor of the interference plus noise.
    """
    _, n, m = links.shape
    width = _stack_arrivals(work, links, k)
    whiten(work, work.received[:n, :width], whitener)
    linalg.multiply(links[work.serving[k]], work.sent[k, :m, : filters.shape[1]], work.received)
    estimate(work, whitener, filters)


@kernel_function
def whiten(work: Workspace, interference: Array, whitener: Array) -> None:
    """The Cholesky factor of the noise and these columns of `interference`, which it destroys."""
    if interference.shape[1]:
        linalg.cholesky_update(work.noise, interference, whitener, work.growth)
    else:
        for i in range(interference.shape[0]):
            whitener[i, i] = work.noise[i, i]


@kernel_function
def estimate(work: Workspace, whitener: Array, filters: Array) -> None:
    """`filters = B^-1 S`, for the signal `S` in `work.received`."""
    n, d = filters.shape
    received, factor = work.received, work.factor[:, :n]
    # Updating by [S; I] leaves the factor L of B above S^H L^-H.
    for i in range(d):
        for j in range(d):
            received[n + i, j] = work.identity[i, j]
    linalg.cholesky_update(whitener, received[: n + d, :d], factor, work.growth)
    linalg.solve_adjoint(factor, factor[n:], filters)


@kernel_function
def send(work: Workspace) -> None:
    """Set up the noise, and put the beamformers in `work.sent`."""
    users, nt, _ = work.precoders.shape
    count_streams(work)
    for i in range(work.noise.shape[0]):
        work.noise[i, i] = work.settings[BACKOFF]
    for k in range(users):
        for j in range(work.streams[k]):
            amplitude = sqrt(work.powers[k, j])
            for i in range(nt):
                work.sent[k, i, j] = work.precoders[k, i, j] * amplitude


@kernel_function
def rate(work: Workspace, whitener: Array) -> Number:
    """`log2(det B / det Q)` of the last `estimator`, pivot by pivot."""
    total = 0.0
    for i in range(whitener.shape[1]):
        pivot = whitener[i, i].real
        total += linalg.log2_1p(work.growth[i] / (pivot * pivot))
    return total


@kernel_function
def receive(work: Workspace) -> None:
    """From the precoders and powers: the MMSE receivers, the whiteners and the rates."""
    send(work)
    for k in range(work.channels.shape[0]):
        whitener = work.whiteners[k]
        estimator(work, work.channels[k], k, whitener, work.receivers[k, :, : work.streams[k]])
        work.rates[k] = rate(work, whitener)


@kernel_function
def reverse_link_mmse(work: Workspace, scratch: ReverseLink) -> None:
    """Replace the precoders by `unit((I + sum_l H_lk^H U_l U_l^H H_lk / d_l)^-1 H_kk^H U_k)`."""
    users = work.channels.shape[0]
    for k in range(users):
        U, live = work.receivers[k, :, : work.streams[k]], 0.0
        for j in range(work.streams[k]):
            live += where(work.powers[k, j] > 0, 1, 0)
        linalg.normalize_columns(U)
        linalg.assign_conjugate(work.sent[k], where(live > 0, 1 / sqrt(live), 0), U)

    # H^H U is the conjugate of H^T conj(U), and H^T is only a view.
    reciprocal = transposed(work.channels)
    for k in range(users):
        G = work.precoders[k, :, : work.streams[k]]
        estimator(work, reciprocal[k], k, scratch.whitener, G)
        linalg.assign_conjugate(G, 1.0, G)
        linalg.normalize_columns(G)


@kernel_function
def share_equally(work: Workspace, k: int) -> None:
    """Among those of the user's precoders that are not zero."""
    live = 0.0
    for j in range(work.streams[k]):
        work.powers[k, j] = where(linalg.energy(work.precoders[k, :, j]) > 0, 1, 0)
        live += work.powers[k, j]
    for j in range(work.streams[k]):
        work.powers[k, j] *= where(live > 0, 1 / live, 0)


@kernel_function
def link_modes(work: Workspace, link: Array) -> None:
    """Its right singular vectors in `work.directions`, and their gains in `work.gains`."""
    nr, nt = link.shape
    d = min(nr, nt)
    G = work.directions[:, :d]
    if nt > nr:  # any orthonormal basis that covers the link's rows
        linalg.assign_conjugate(G, 1.0, transposed(link))
        linalg.normalize_columns(G)
        linalg.orthonormalize(G, work.dependence)
    else:
        linalg.assign(G, 1.0, work.identity[:d, :d])
    linalg.multiply(link, G, work.received)
    linalg.singular_modes(work.received[:nr, :d], G, work.gains, work.dynamic_range, work.tie)


@kernel_function
def svd_start(work: Workspace, stream_limits: Array) -> None:
    """In fresh lanes: each direct link's right singular vectors, up to its rank, at equal power."""
    users, nt, _ = work.precoders.shape
    G, gains, counts, fresh = work.directions, work.gains, work.rates, work.fresh[0] > 0
    for k in range(users):
        link_modes(work, work.channels[k, work.serving[k]])
        counts[k] = 0
        for j in range(work.powers.shape[1]):
            live = where(gains[j] > 0, 1 if j < stream_limits[k] else 0, 0)
            counts[k] += live
            work.powers[k, j] = where(fresh, live, work.powers[k, j])
            for i in range(nt):
                work.precoders[k, i, j] = where(fresh, G[i, j], work.precoders[k, i, j])
    for k in range(users):
        count = 0.0
        for l in range(users):
            if work.serving[l] == work.serving[k]:
                count += counts[l]
        for j in range(work.powers.shape[1]):
            work.powers[k, j] *= where(fresh & (count > 0), 1 / count, 1)
