"""WMMSE and the sum rate's ascent on an uplink, with one factorisation for all users of a receiver.

The outputs of user `k`'s `d` MMSE filters are a sufficient statistic for its streams. Behind an
orthonormal basis `F_k` of them, its links are `F_k^H H_kl`, with only `d` rows, and its noise is
still white. Its rate and WMMSE's update are the same there, and cost next to nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchia.linalg import abs2, gram, loaded_factor, orthonormal_columns, solve, unit_columns
from torchia.problem.joint import first_users
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology
from torchia.signals import Reception, Transmission

# From so many antennas and users a receiver, this is quicker than a kernel that factors each copy.
_LEAST_ANTENNAS, _LEAST_USERS = 32, 6


def pays(receivers: tuple[int, ...], nr: int, nt: int) -> bool:
    """Whether one factorisation for each receiver is faster than one for each user."""
    is_crowded = len(receivers) >= _LEAST_USERS * len(set(receivers)) > 0
    return is_crowded and nr >= max(_LEAST_ANTENNAS, 4 * nt)


def without_copies(problem: Problem) -> Problem:
    """For `FilteredReception.on_uplink`: the `links` are `[B, R, Nr, K, Nt]`, in complex128."""
    distinct = problem.links[:, first_users(problem.receiver_of)].transpose(2, 3)
    return problem._replace(links=distinct.to(torch.complex128).contiguous())


@dataclass(frozen=True, eq=False)
class FilteredReception(Reception):
    """What each user gets behind its `bases` `[B, K, Nr, d]`, over `links` `[B, K, K, d, Nt]`."""

    bases: Tensor
    links: Tensor

    @classmethod
    def on_uplink(cls, problem: Problem, state: Transmission) -> "FilteredReception":
        """For a problem `without_copies`."""
        H, sent = problem.links, state.beamformers
        by_receiver, (users, nt, d) = Topology(problem.receiver_of, (), ()), sent.shape[1:]
        W = sent.to(H.dtype)[:, None, None]
        arrivals = H * W[..., 0, :] if nt == 1 else (H.unsqueeze(-1) * W).sum(-2)
        noise = H.real.new_ones(())
        if (variances := problem.link_model.variances) is not None:
            errors = (variances[..., 0, :] * abs2(sent).sum(-1).unsqueeze(1)).sum((-2, -1))
            noise = 1 + errors[:, first_users(problem.receiver_of)]
        factor = loaded_factor(gram(arrivals.flatten(3)), noise)
        own = by_receiver.grouped(by_receiver.direct(arrivals.movedim(3, 1)), 1).movedim(2, 3)
        filters = solve(factor, own.flatten(3)).view(own.shape).movedim(3, 2)
        bases = orthonormal_columns(unit_columns(filters))  # [B, R, U, Nr, d]
        filtered = bases.mH.flatten(2, 3) @ H.flatten(3)
        filtered = by_receiver.ungrouped(filtered.unflatten(2, (-1, d)), 1)
        links = filtered.unflatten(3, (users, nt)).transpose(2, 3).to(sent.dtype)
        small = Reception.on(behind_filters(problem, links), state)
        found = cls(small.signal, small.interference, by_receiver.ungrouped(bases, 1), links)
        vars(found).update(vars(small))
        return found

    def mmse_filters(self, loading: Tensor | None = None) -> Tensor:
        """On the receiver's antennas."""
        return self.bases.to(self.signal.dtype) @ super().mmse_filters(loading)


def behind_filters(problem: Problem, links: Tensor) -> Problem:
    """With the `links` of a `FilteredReception`."""
    topology = problem.topology._replace(rx_antennas=(links.shape[-2],) * links.shape[1])
    return problem._replace(links=links, topology=topology, receiver_of=())
