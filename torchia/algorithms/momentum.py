"""WMMSE with momentum and a rising power: one climb of `SumRatePrecoder`."""

import torch
from torch import Tensor

from torchia.kernels.step import MOMENTUM, FusedStep
from torchia.linalg import abs2
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.topology import Topology
from torchia.signals import Reception, Transmission, within_budget
from torchia.solvers.wmmse import WMMSEPrecoder

_FIRST_RATIO = 10**0.5  # of interference to noise, where a ramp begins


class AcceleratedWMMSE(WMMSEPrecoder):
    """`W <- X_n + n / (n + 3) (X_n - X_{n-1})`, for WMMSE's updates `X`; `n` restarts on a fall.

    Args:
        ramp: raise the power geometrically to the budget over so many iterations. WMMSE crawls
            when the interference is far above the noise, and tracks the optimum when it rises.
        halved: start with half of each user's streams.
    """

    def __init__(self, ramp: int = 0, halved: bool = False) -> None:
        super().__init__()
        self.ramp, self.halved = ramp, halved

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        return tuple((d + 1) // 2 if self.halved else d for d in topology.full_streams)

    def settings(self, problem: Problem) -> Tensor:
        """`[B, 4]`: the amplitude back-off, its factor per iteration, `n`, the last objective."""
        ones = problem.links.real.new_ones(len(problem.links))
        backoff = _first_backoff(problem) if self.ramp else ones
        # In double, so that the rounding of a power, which varies within a batch, does not show.
        # The small excess makes sure that the ramp arrives.
        shrink = (backoff.double() ** (-1 / max(self.ramp, 1)) * (1 - 1e-5)).float().to(ones.dtype)
        return torch.stack([backoff, shrink, 0 * backoff, 0 * backoff], -1)

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        return backed_off(state, state.beamformers, self.settings(problem))

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        previous, settings = state.memory
        backoff, shrink, run, last = settings.unbind(-1)
        objective = weighted_sum(reception.rates(), problem.weights)
        run = torch.where(objective < last, 0, run)
        weakened = problem.links / backoff.view(-1, 1, 1, 1, 1)
        plain = self.update(problem._replace(links=weakened), reception)
        ahead = plain + (run / (run + 3)).view(-1, 1, 1, 1) * (plain - previous)
        state = Transmission.of_beamformers(within_budget(ahead, problem.topology))
        settings = torch.stack([(backoff * shrink).clamp_min(1), shrink, run + 1, objective], -1)
        return backed_off(state, plain * state.gates.unsqueeze(-2), settings)

    def fused_step(self) -> FusedStep:
        return FusedStep("accelerated", (), settings=self.settings, update=MOMENTUM)


def backed_off(state: Transmission, previous: Tensor, settings: Tensor) -> Transmission:
    powers = state.powers / settings[:, 0, None, None].square()
    return state._replace(powers=powers, memory=(previous, settings))


def _first_backoff(problem: Problem) -> Tensor:
    """The amplitude by which the mean cross link is above `_FIRST_RATIO`, or the direct if weaker.

    Going by the interference keeps the ramp from starving streams that weak interference allows.
    """
    _, rx, tx = problem.topology
    energies = problem.topology.per_user(abs2(problem.links).sum((-2, -1)), -1)
    own_entries = sum(nr * nt for nr, nt in zip(rx, tx, strict=True))
    own = torch.eye(len(rx), device=energies.device)
    direct = (energies * own).sum((-2, -1)) / own_entries
    cross = (energies * (1 - own)).sum((-2, -1)) / max(sum(rx) * sum(tx) - own_entries, 1)
    return (torch.minimum(direct, cross) / _FIRST_RATIO).clamp_min(1).sqrt()
