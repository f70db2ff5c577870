"""The linear baselines, which take one step."""

import torch
from torch import Tensor

from torchia.algorithms.nulling import nulling_directions, regularized_inverse
from torchia.engine.iterative import IterativeSolver
from torchia.engine.start import Start
from torchia.layers.waterfilling import weighted_waterfilling
from torchia.linalg import link_modes_within, orthonormal_columns, settle_ties, shares, unit_columns
from torchia.linalg.precision import link_gains
from torchia.problem.arguments import flag, is_validated
from torchia.problem.audience import Audience
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.signals import Reception, Transmission
from torchia.system.pytorch import seen


class _LinearPrecoder(IterativeSolver):
    takes_serving = takes_budgets = adds_streams = True

    def __init__(self, waterfilling: bool = False, history: bool = False) -> None:
        super().__init__(1, 0, history, "torch")
        self.waterfilling = flag("waterfilling", waterfilling)

    def directions(self, problem: Problem, audience: Audience) -> Tensor:
        """`[B, K, Nt, Nr]`: unit or zero columns, in whose span a user's streams lie."""
        raise NotImplementedError

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        return self.designed(problem)

    def designed(self, problem: Problem, is_coordinated: bool = False) -> Transmission:
        """If it `is_coordinated`, the directions mind other transmitters' users too."""
        audience, links = Audience.of(problem), problem.direct_links
        minded = audience.widened(problem) if is_coordinated else audience
        span = orthonormal_columns(self.directions(problem, minded), links.dtype)
        modes, d = link_modes_within(links, span.to(links.dtype), None, None), min(links.shape[-2:])
        gains, power = audience.gathered(modes.gains.double()), audience.power.unsqueeze(-1)
        if self.waterfilling:
            weights = gains.new_ones(1) if problem.weights is None else problem.weights
            widths = audience.gathered(weights.unsqueeze(-1).expand_as(modes.gains))
            split = weighted_waterfilling(gains.flatten(2) * power, widths.flatten(2))
            fractions, slopes = split.powers, split.sensitivity
        else:
            fractions, slopes = shares((gains > 0).flatten(2).double()), None
        slopes = None if slopes is None else audience.own((slopes * power).view_as(gains))
        powers = audience.own((fractions * power).view_as(gains))[..., :d]
        sent = Transmission.of(settle_ties(modes, slopes)[..., :d], powers.to(modes.gains.dtype))
        if problem.budgets is None:
            return sent
        fullest = problem.budgets.fullest(sent.beamformers, problem.topology).unsqueeze(-1)
        return sent._replace(powers=(powers / fullest.where(fullest > 0, 1)).to(sent.powers.dtype))

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        return super().finish(problem, outcome)._replace(converged=outcome.iterations > 0)

    def extra_repr(self) -> str:
        return f"waterfilling={self.waterfilling}"


class MaximumRatioPrecoder(_LinearPrecoder):
    """Matched filters: each user gets the right singular vectors of its own link.

    A transmitter shares its budget equally among the streams that reach their user. `init` has no
    effect. docs/budgets.md says how it keeps budgets per access point or antenna.

    Args:
        waterfilling: instead, maximise the weighted sum rate as if there were no interference.
        history: record the one step's sum rate.
    """

    def directions(self, problem: Problem, audience: Audience) -> Tensor:
        return unit_columns(problem.direct_links.to(torch.complex128).mT).conj().resolve_conj()


class ZeroForcingPrecoder(_LinearPrecoder):
    """Each transmitter nulls its own users: the columns of `H^H (H H^H + loading I)^-1`.

    A user with several antennas gets the singular vectors of its link within the span of its
    columns, which without a loading is block diagonalisation. Then a user whose rows all lie in
    the span of the others' gets nothing.

    Args:
        regularized: make the loading `streams * noise / power` instead of 0. That also suits more
            users than antennas.
        waterfilling, history: as for `MaximumRatioPrecoder`.

    Example:
        >>> H = torch.tensor([[1.0, 0.0], [1.0, 1.0]]).view(2, 1, 1, 2)
        >>> ZeroForcingPrecoder()(H, power=2.0, serving=[0, 0]).rates.round(decimals=3)
        tensor([0.5850, 1.0000])
    """

    def __init__(
        self, regularized: bool = False, waterfilling: bool = False, history: bool = False
    ) -> None:
        super().__init__(waterfilling, history)
        self.regularized = flag("regularized", regularized)

    def check(self, network: Network, start: Start | None) -> None:
        if self.regularized:
            return
        for others, antennas in _crowding(network):
            if others >= antennas:
                raise ValueError(
                    "H must have more antennas at a user's transmitter than at its other users "
                    f"together for ZeroForcingPrecoder, got {antennas} and {others}; "
                    "set regularized=True, or serve fewer users"
                )

    def directions(self, problem: Problem, audience: Audience) -> Tensor:
        rows, power = audience.links(problem), audience.power
        if not self.regularized:
            return audience.own(nulling_directions(rows))
        streams = torch.stack([power.new_full((), d) for d in problem.topology.full_streams])
        is_reached = link_gains(problem.direct_links) > 0
        total = audience.gathered((streams * is_reached).unsqueeze(-1)).sum((-2, -1)).clamp_min(1)
        return audience.own(regularized_inverse(rows, total / power.where(power > 0, 1)))

    def extra_repr(self) -> str:
        return f"regularized={self.regularized}, {super().extra_repr()}"


def _crowding(network: Network) -> list[tuple[int, int]]:
    """For each user, or the worst off: the antennas that it must null, and those to do it with."""
    _, rx, tx = topology = network.topology
    if network.joint is None:
        totals = [(cell, sum(rx[k] for k in cell)) for cell in topology.cells]
        return [(total - rx[k], tx[k]) for cell, total in totals for k in cell]
    if not (is_validated(network.joint.marked) and network.batch_shape.numel()):
        return []
    marked = seen(network.joint.marked & network.joint.present).double()
    counts, antennas = marked.new_tensor(rx), marked.sum(-1).flatten()
    others = (((marked @ marked.mT > 0) * counts).sum(-1) - counts).flatten()
    worst = (others - antennas).argmax()
    return [(int(others[worst]), int(antennas[worst]))]
