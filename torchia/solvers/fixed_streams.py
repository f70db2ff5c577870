"""What the alignment solvers share: a number of streams per user that is fixed beforehand."""

import warnings
from collections.abc import Sequence

from torchia.engine.iterative import IterativeSolver
from torchia.engine.start import Start
from torchia.problem.arguments import per_node, true_or_false
from torchia.problem.feasibility import alignable_streams, is_infeasible
from torchia.problem.network import Network
from torchia.problem.topology import Topology


class FixedStreamsSolver(IterativeSolver):
    """A solver that is told how many streams each user sends.

    Args:
        streams: one count for all users, or one per user. By default `(Nr + Nt) // (K + 1)`,
            lowered until it can be aligned, but at least 1.
        max_iterations, tolerance, history, backend, backward_steps: see `IterativeSolver`.
        check_feasibility: warn if that many streams cannot be aligned.
    """

    def __init__(
        self,
        streams: int | Sequence[int] | None = None,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        backward_steps: int | None = None,
        check_feasibility: bool = True,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend, backward_steps=backward_steps)
        if streams is not None:
            per_node("streams", streams, None)
        self.streams, self._caps_streams = streams, False  # here it is the exact number
        self.check_feasibility = true_or_false("check_feasibility", check_feasibility)

    def stream_limits(self, topology: Topology) -> tuple[int, ...]:
        users, full = len(topology.serving), topology.full_streams
        if self.streams is None:
            return alignable_streams(topology.rx_antennas, topology.tx_antennas)
        streams = per_node("streams", self.streams, users)
        if any(wanted > most for wanted, most in zip(streams, full, strict=True)):
            raise ValueError(
                f"streams must be at most min(Nr, Nt) = {list(full)}, got {self.streams}"
            )
        return streams

    def check(self, network: Network, start: Start | None) -> None:
        _, rx_antennas, tx_antennas, _ = network.topology
        streams = self.stream_limits(network.topology)
        if start is not None and start.powers.shape[-1] < max(streams):
            raise ValueError(
                f"init must have a column for each of {max(streams)} streams, "
                f"got {start.powers.shape[-1]}"
            )
        if self.check_feasibility and is_infeasible(rx_antennas, tx_antennas, streams):
            warnings.warn(
                f"streams={list(streams)} is infeasible for interference alignment with these "
                "antennas, so the sum rate will saturate; check_feasibility=False silences this",
                stacklevel=6,
            )

    def extra_repr(self) -> str:
        return f"streams={self.streams}, {super().extra_repr()}"
