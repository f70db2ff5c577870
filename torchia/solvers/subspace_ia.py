"""Closed-form alignment for three users, with the best use of each aligned subspace."""

import itertools
import math

import torch
from torch import Tensor

from torchia.engine.iterative import IterativeSolver
from torchia.engine.start import Start
from torchia.layers import Waterfilling
from torchia.linalg import (
    abs2,
    eigenpairs,
    orthonormal_columns,
    settle_ties,
    singular_modes,
    unit_columns,
)
from torchia.linalg.basic import solver_batches
from torchia.linalg.precision import TIE
from torchia.problem.arguments import is_validated
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import Topology
from torchia.signals import Reception, Transmission, direct_links
from torchia.system.pytorch import detached, has_tangent, needs_gradient, seen

MAX_ANTENNAS = 12  # 924 subsets


class SubspaceIAPrecoder(IterativeSolver):
    """Three users with `M x M` links align `M // 2` streams each, in one step.

    Any `M // 2` eigenvectors of `H_20^-1 H_21 H_01^-1 H_02 H_12^-1 H_10` span an aligned subspace
    for user 0, and fix those of the others. Within orthonormal bases of these, each user takes the
    SVD of its interference-free link and waterfills. The subset with the best sum rate wins.

    This is torchia's construction of the "optimized subspace IA" that the paper compares with; of
    its source, by Sung et al., only the abstract was available. `init` has no effect.

    Args:
        history: record the one step's sum rate.
    """

    adds_streams = True

    def __init__(self, history: bool = False) -> None:
        super().__init__(1, 0, history, "torch")
        self.waterfilling = Waterfilling()

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        return tuple(count // 2 for count in topology.rx_antennas)

    def check(self, network: Network, start: Start | None) -> None:
        _, rx_antennas, tx_antennas = network.topology
        antennas = {*rx_antennas, *tx_antennas}
        if network.users != 3 or len(antennas) > 1 or not 2 <= min(antennas) <= MAX_ANTENNAS:
            raise ValueError(
                f"H must have 3 users with the same 2 to {MAX_ANTENNAS} antennas at every node "
                f"for SubspaceIAPrecoder, got {list(rx_antennas)} and {list(tx_antennas)}; "
                "MinLeakagePrecoder aligns other networks"
            )

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        vectors = aligned_vectors(problem.channels.to(torch.complex128), is_checked=True)
        size = vectors.shape[-1]
        best = torch.zeros((len(vectors), size // 2), dtype=torch.int64, device=vectors.device)
        best_rate = torch.full((len(vectors), 1), -math.inf, device=vectors.device)
        fixed_problem, fixed_vectors = detached((problem, vectors))
        with torch.no_grad():
            for subset in itertools.combinations(range(size), size // 2):
                chosen = torch.stack([torch.full_like(best[:, 0], i) for i in subset], -1)
                candidate = self._within(fixed_problem, fixed_vectors, chosen)
                heard = Reception.of(fixed_problem.channels, candidate.beamformers)
                rate = heard.rates().sum(-1, True)
                best, best_rate = (
                    torch.where(rate > best_rate, chosen, best),
                    rate.maximum(best_rate),
                )
        state = self._within(problem, vectors, best)
        if is_validated(state.powers) and not seen(state.powers.sum((1, 2))).all():
            raise ValueError(
                "H must be generic for SubspaceIAPrecoder, but aligning its interference leaves no "
                "signal, as with diagonal links"
            )
        return state

    def _within(self, problem: Problem, vectors: Tensor, subset: Tensor) -> Transmission:
        chosen = vectors.take_along_dim(subset[:, None, None, :], dim=-1)
        bases = orthonormal_columns(unit_columns(chosen)).to(problem.channels.dtype)
        heard = Reception.of(problem.channels, bases)
        modes = singular_modes(heard.quietest(problem.topology.rx_antennas).mH @ heard.signal)
        best, whole = modes.gains[..., 0], abs2(direct_links(problem.channels)).sum((-2, -1))
        if _must_be_generic(best) and seen(best < TIE[bases.dtype] ** 2 * whole).any():
            raise ValueError(
                "H must be generic for a gradient of SubspaceIAPrecoder, but aligning the "
                "interference also aligns a user's signal, as when two receivers hear the same"
            )
        allocation = self.waterfilling(modes.gains)
        precoders = unit_columns(bases @ settle_ties(modes, allocation.sensitivity))
        return Transmission.of(precoders, allocation.powers)

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        return super().finish(problem, outcome)._replace(converged=outcome.iterations > 0)


def _must_be_generic(values: Tensor) -> bool:
    return (needs_gradient(values) or has_tangent(values)) and is_validated(values)


def _are_invertible(links: Tensor) -> bool:
    return all((torch.linalg.cond(part) < 1e7).all() for part in solver_batches(links))


def aligned_vectors(H: Tensor, is_checked: bool = False) -> Tensor:
    """`[B, 3, M, M]`: for each eigenvector, the direction that it implies for each user.

    Unless `is_checked`, a singular cross link gives finite directions that align nothing.
    """

    def through(k: int, source: int, target: int) -> Tensor:
        """Maps `source`'s direction to that of `target` which coincides with it at receiver `k`."""
        link = H[:, k, target]
        if is_checked and is_validated(H) and not _are_invertible(seen(link).detach()):
            raise ValueError(
                "H must have invertible cross links and every user some power for "
                f"SubspaceIAPrecoder, but the link from {target} to {k} is singular"
            )
        # PyTorch's `solve` has a wrong second derivative in reverse over forward mode.
        found = torch.linalg.inv_ex(link).inverse @ H[:, k, source]
        return found if is_checked else found.where(abs2(found).sum((1, 2), True) < 1e60, 0)

    to_second, to_third = through(2, 0, 1), through(1, 0, 2)
    values, vectors = eigenpairs(through(2, 1, 0) @ through(0, 2, 1) @ to_third)
    if _must_be_generic(vectors):
        close = (values[:, :, None] - values[:, None, :]).abs() <= 1e-9 * values.abs()[:, None, :]
        if seen(close.sum(-1) > 1).any():
            raise ValueError(
                "H must be generic for a gradient of SubspaceIAPrecoder, but its cross links have "
                "repeated eigenvalues, so that the aligned subspaces are not unique"
            )
    return torch.stack([vectors, to_second @ vectors, to_third @ vectors], dim=1)
