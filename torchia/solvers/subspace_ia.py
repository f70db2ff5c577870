"""Closed-form alignment for three users, with the best use of each aligned subspace."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.algorithms.eigenvector_alignment import MAX_ANTENNAS, aligned_vectors, must_be_generic
from torchia.engine.start import Start
from torchia.layers import Waterfilling
from torchia.linalg import (
    abs2,
    orthonormal_columns,
    settle_ties,
    singular_modes,
    unit_columns,
)
from torchia.linalg.precision import TIE
from torchia.problem.arguments import is_validated
from torchia.problem.links import direct_links
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology, first
from torchia.signals import Reception, Transmission
from torchia.solvers.one_step import OneStepSolver
from torchia.system.pytorch import detached, seen


class SubspaceIAPrecoder(OneStepSolver):
    """Three users with `M x M` links align `M // 2` streams each, in one step.

    Any `M // 2` eigenvectors of `H_20^-1 H_21 H_01^-1 H_02 H_12^-1 H_10` span an aligned subspace
    for user 0, and fix those of the others. Within orthonormal bases of these, each user takes the
    SVD of its interference-free link and waterfills. The subset with the best sum rate wins.

    This is torchia's construction of the "optimized subspace IA" that the paper compares with; of
    its source, by Sung et al., only the abstract was available. `init` has no effect.

    Args:
        history: record the one step's sum rate.
        streams: at most so many a user, on the strongest modes of its link.
    """

    aligns_interference = True

    def __init__(
        self, history: bool = False, *, streams: int | Sequence[int] | None = None
    ) -> None:
        super().__init__(history, streams=streams)
        self.waterfilling = Waterfilling()

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        return tuple(min(d, topology.rx_antennas[0] // 2) for d in topology.full_streams)

    def check(self, network: Network, start: Start | None) -> None:
        _, rx_antennas, tx_antennas, _ = network.topology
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
                reception = Reception.of(fixed_problem.channels, candidate.beamformers)
                rate = reception.rates().sum(-1, True)
                best = torch.where(rate > best_rate, chosen, best)
                best_rate = rate.maximum(best_rate)
        state = self._within(problem, vectors, best)
        if is_validated(state.powers) and not seen(state.powers.sum((1, 2))).all():
            raise ValueError(
                "H must be generic for SubspaceIAPrecoder, but aligning its interference leaves no "
                "signal, as with diagonal links"
            )
        d = max(self.stream_limits(problem.topology))
        return Transmission.of(state.precoders[..., :d], state.powers[..., :d])

    def _within(self, problem: Problem, vectors: Tensor, subset: Tensor) -> Transmission:
        chosen = vectors.take_along_dim(subset[:, None, None, :], dim=-1)
        bases = orthonormal_columns(unit_columns(chosen)).to(problem.channels.dtype)
        reception = Reception.of(problem.channels, bases)
        modes = singular_modes(
            reception.quietest(problem.topology.rx_antennas).mH @ reception.signal
        )
        best, whole = modes.gains[..., 0], abs2(direct_links(problem.channels)).sum((-2, -1))
        if must_be_generic(best) and seen(best < TIE[bases.dtype] ** 2 * whole).any():
            raise ValueError(
                "H must be generic for a gradient of SubspaceIAPrecoder, but aligning the "
                "interference also aligns a user's signal, as when two receivers hear the same"
            )
        allowed = first(problem.topology.full_streams, subset.shape[-1], subset.device)
        allocation = self.waterfilling(modes.gains * allowed)
        precoders = unit_columns(bases @ settle_ties(modes, allocation.sensitivity))
        return Transmission.of(precoders, allocation.powers)
