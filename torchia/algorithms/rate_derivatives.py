"""The first and second derivatives of the users' rates by the beamformers, in closed form.

For user `k`, let `C` be its received covariance, `U` its MMSE filter, `M = N N^H` its MSE weight,
`R = U N`, and `X_j = H_kj W_j`. Let `G_j = X_j^H R`, except that `G_k = -N^-H`. A change `D` of the
beamformers then changes its rate, in nats and to second order, by

    -tr Y - sum_j |R^H H_kj D_j|^2 + |Z|^2 + |Y|^2 / 2,  where
    Y = sum_j R^H H_kj D_j G_j + its adjoint,
    Z = C^-1/2 sum_j (H_kj D_j G_j + X_j D_j^H H_kj^H R).

The first two terms are WMMSE's lower bound. The last two are what the user regains by adapting `U`
and `M`. An error of the channel adds `e |W_j|^2 I` to `C`, and so adds terms in `e` to each.

Blocks of subcarriers interact only through the multipliers, so here each is one of `BF` items of
the batch. Beamformers are laid out by transmitter, `[BF, L, Nt, E]`, with the `E` streams of its
users side by side.
"""

import torch
from torch import Tensor

from torchia.algorithms.hessian import Hessian, Receivers
from torchia.layers import MMSEEstimator, MSEWeights
from torchia.linalg import abs2, loaded_factor, safe_sqrt, whiten
from torchia.linalg.precision import DYNAMIC_RANGE, ZERO_ENERGY
from torchia.problem.blocks import Blocks
from torchia.problem.links import loaded
from torchia.problem.normalized import Problem
from torchia.problem.outcome import mapped
from torchia.signals import Reception
from torchia.system.memory import require_memory

_CACHED_ENTRIES = 2**20  # of the rows `J` of the blocks that are solved at once on a CPU


def blocks_of(problem: Problem) -> Blocks:
    return problem.link_model.blocks or Blocks(1, 1)


def by_transmitter(problem: Problem, beamformers: Tensor) -> Tensor:
    """From `[B, K, Nt F, d]` to `[BF, L, Nt, E]`."""
    by_block = beamformers.unflatten(2, (-1, blocks_of(problem).number)).movedim(3, 1)
    return problem.topology.grouped(by_block.flatten(0, 1), 1).movedim(2, 3).flatten(3)


def by_user(problem: Problem, values: Tensor) -> Tensor:
    """The inverse of `by_transmitter`."""
    size = max(map(len, problem.topology.cells))
    users = problem.topology.ungrouped(values.unflatten(3, (size, -1)).movedim(3, 2), 1)
    return users.unflatten(0, (-1, blocks_of(problem).number)).movedim(1, 3).flatten(2, 3)


class RateDerivatives:
    """At `beamformers` `[B, K, Nt F, d]`, in double precision.

    Attributes:
        rates: `[B, K]`, in nats.
        sent: the beamformers by transmitter.
    """

    def __init__(self, problem: Problem, beamformers: Tensor) -> None:
        self.problem, self.blocks, model = problem, blocks_of(problem), problem.link_model
        self.reception = reception = Reception.on(problem, beamformers)
        self.sent = by_transmitter(problem, beamformers)
        root = loaded_factor(MSEWeights()(reception), 0.0)
        self.filters = MMSEEstimator()(reception) @ root
        self.rates = model.mean(2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1))

        # A block's beamformers are stacked as `sqrt(share) W`, so its links are divided by that.
        shares = self.blocks.shares(problem.links)
        links = self.blocks.split_links(problem.links) * (self.blocks.subcarriers / shares).sqrt()
        links = links.movedim((-1, -3), (1, 2)).flatten(2, 3).flatten(0, 1)
        variances = model.variances
        if variances is not None:
            variances = variances.expand(-1, -1, -1, self.blocks.subcarriers, -1).movedim(3, 1)
            variances = self.blocks.grouped(variances, 1) / shares.view(-1, 1, 1, 1, 1)
            variances = variances.flatten(2, 3).flatten(0, 1)
        filters, d = self._by_block(self.filters), root.shape[-1]
        self.arrivals = torch.einsum("zmlrt,zlte->zmlre", links, self.sent)
        own = self._own_streams(d).repeat(self.blocks.size, 1, 1, 1)
        inverse = self._by_block(whiten(root, torch.eye(d, device=root.device).to(root.dtype)))
        couplings = torch.einsum("zmrd,zmlre->zmlde", filters.conj(), self.arrivals)
        couplings = couplings * (1 - own.sum(1)).unsqueeze(-2)
        couplings = couplings - torch.einsum("zmds,msle->zmlde", inverse, own)
        self.receivers = Receivers(links, variances, filters, couplings)

    def _by_block(self, values: Tensor) -> Tensor:
        """From the receivers' `[B, (S), K, ...]` to `[BF, nK, ...]`."""
        values = values.unsqueeze(1) if self.problem.link_model.blocks is None else values
        return self.blocks.grouped(values, 1).flatten(2, 3).flatten(0, 1)

    def _own_streams(self, d: int) -> Tensor:
        """`[K, d, L, E]`: a 1 where each of a user's streams is among the transmitters' columns."""
        users = len(self.problem.serving)
        identity = torch.eye(users * d, device=self.sent.device).view(users, d, users, d)
        return self.problem.topology.grouped(identity, 2).flatten(3).to(self.sent.dtype)

    def gradients(self) -> Tensor:
        """Of each user's rate, `[BF, K, L, Nt, E]`."""
        by_subcarrier = mapped(lambda x: x.unflatten(1, (self.blocks.size, -1)), self.receivers)
        links, variances, filters, couplings = by_subcarrier
        reverse = torch.einsum("znklrt,znkrd->zkltnd", links.conj(), filters).flatten(-2)
        total = reverse @ couplings.movedim(1, 3).flatten(3, 4)
        if variances is not None:
            costs = (variances * abs2(filters).sum((-2, -1))[..., None, None]).sum(1)
            total = total + costs.unsqueeze(-1) * self.sent.unsqueeze(1)
        return total * (-2 / self.blocks.subcarriers)

    def solve(self, user_weights: Tensor, loading: Tensor, columns: Tensor) -> Tensor:
        """`(-Hessian)^-1 columns`, for `sum_k a_k r_k - sum loading |W|^2`.

        Streams that are off stay off. Rotating a user's streams changes no rate, so the Hessian is
        singular; of the solutions, this is the one that does not rotate them.

        Args:
            user_weights: `a` `[B, K]`.
            loading: `[B, L, Nt F]`, each antenna's multiplier.
            columns: `[BF, c, L, Nt, E]`.
        """
        problem, model, blocks = self.problem, self.problem.link_model, self.blocks
        amplitudes = model.on_subcarriers(safe_sqrt(user_weights))[..., None, None]
        filters, d = self.filters * amplitudes, self.filters.shape[-1]
        targets = filters[..., :d, :]  # any will do, since only the matrix is used
        curvature = model.normal_equations(problem.links, problem.topology, filters, targets)
        loading = loading.unflatten(2, (-1, blocks.number)).mT
        bound = loaded(curvature[0], loading).transpose(1, 2).flatten(0, 1)
        trace = bound.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        factor = loaded_factor(bound, trace / DYNAMIC_RANGE[bound.dtype] + ZERO_ENERGY)

        identity = torch.eye(filters.shape[-2], device=filters.device).to(filters.dtype)
        whitening = self._by_block(whiten(loaded_factor(self.reception.total), identity))
        scales = self._by_block(amplitudes.expand(*filters.shape[:-2], 1, 1)).flatten(1)
        scales = scales * blocks.subcarriers**-0.5
        hessian = Hessian(self.receivers, whitening, self.arrivals, scales, self.sent, factor)
        receivers, nr = whitening.shape[1:3]
        rows = receivers * d * (2 * nr + d) + len(problem.serving) * d * d
        unknowns = 2 * self.sent.shape[1:].numel()
        what = f"gradient='implicit', with {unknowns} unknowns and {rows} equations a block,"
        require_memory(what, 16 * rows * unknowns + 16 * min(rows, unknowns) ** 2, factor.device)
        size = max(_CACHED_ENTRIES * (1 if factor.is_cpu else 64) // (rows * unknowns), 1)
        own = self._own_streams(d)
        return torch.cat(
            [
                mapped(lambda x, i=i: x[i : i + size], hessian).solve(own, columns[i : i + size])
                for i in range(0, len(columns), size)
            ]
        )
