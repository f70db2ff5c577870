"""Selfish waterfilling, with or without regard to the interference."""

from collections.abc import Sequence

from torchia.engine.iterative import IterativeSolver
from torchia.layers import Waterfilling
from torchia.linalg import Modes, settle_ties, singular_modes
from torchia.problem.arguments import true_or_false
from torchia.problem.links import direct_links
from torchia.problem.normalized import Problem
from torchia.problem.topology import first
from torchia.signals import Reception, Transmission


class WaterfillingPrecoder(IterativeSolver):
    """Iterative waterfilling: all users at once answer the interference with their best covariance.

    Each takes the modes of `Q_k^-1/2 H_kk`. Under strong interference this need not converge.

    Args:
        max_iterations, tolerance, history, backend, backward_steps, streams: see `IterativeSolver`.
        myopic: ignore the interference and take the modes of `H_kk`, which one iteration settles.
    """

    adds_streams = True

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        backward_steps: int | None = None,
        streams: int | Sequence[int] | None = None,
        myopic: bool = False,
    ) -> None:
        super().__init__(
            max_iterations,
            tolerance,
            history,
            backend,
            backward_steps=backward_steps,
            streams=streams,
        )
        self.myopic = true_or_false("myopic", myopic)
        self.waterfilling = Waterfilling()

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        links, d = direct_links(problem.channels), state.powers.shape[-1]
        vectors, gains, ties = singular_modes(links if self.myopic else reception.whiten(links))
        exists = first(problem.topology.tx_antennas, links.shape[-1], links.device).unsqueeze(-1)
        ties = None if ties is None else ties[..., :d, :d]
        allowed = first(problem.topology.full_streams, d, links.device)
        modes = Modes(vectors[..., :d] * exists, gains[..., :d] * allowed, ties)
        allocation = self.waterfilling(modes.gains)
        return Transmission.of(settle_ties(modes, allocation.sensitivity), allocation.powers)
