"""Zero-forcing, with or without regularisation."""

from collections.abc import Sequence

from torchia.algorithms import linear
from torchia.engine.start import Start
from torchia.problem.arguments import is_validated, true_or_false
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.signals import Transmission
from torchia.solvers.one_step import LinearSolver
from torchia.system.pytorch import seen


class ZeroForcingPrecoder(LinearSolver):
    """Each transmitter nulls its own users: the columns of `H^H (H H^H + loading I)^-1`.

    A user with several antennas gets the singular vectors of its link within the span of its
    columns, which without a loading is block diagonalisation. Then a user whose rows all lie in
    the span of the others' gets nothing.

    Args:
        regularized: make the loading `streams * noise / power` instead of 0. That also suits more
            users than antennas.
        waterfilling, history, backend: as for `MaximumRatioPrecoder`.
        streams: at most so many a user. It then receives only on the strongest modes of its link,
            and only those are nulled.

    Example:
        >>> import torch
        >>> H = torch.tensor([[1.0, 0.0], [1.0, 1.0]]).view(2, 1, 1, 2)
        >>> ZeroForcingPrecoder()(H, power=2.0, serving=[0, 0]).rates.round(decimals=3)
        tensor([0.5850, 1.0000])
    """

    def __init__(
        self,
        regularized: bool = False,
        waterfilling: bool = False,
        history: bool = False,
        *,
        streams: int | Sequence[int] | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(waterfilling, history, backend, streams)
        self.regularized = true_or_false("regularized", regularized)

    def check(self, network: Network, start: Start | None) -> None:
        if self.regularized:
            return
        for others, antennas in _antenna_counts(network):
            if others >= antennas:
                raise ValueError(
                    "H must have more antennas at a user's transmitter than at its other users "
                    f"together for ZeroForcingPrecoder, got {antennas} and {others}; "
                    "set regularized=True, or serve fewer users"
                )

    def _closed_form(self, problem: Problem) -> Transmission:
        return linear.zero_forcing(problem, self.waterfilling, self.regularized)

    def extra_repr(self) -> str:
        options = f"regularized={self.regularized}, waterfilling={self.waterfilling}"
        return options + self._streams_repr()


def _antenna_counts(network: Network) -> list[tuple[int, int]]:
    """Pairs of the receive antennas to null and the transmit antennas that must null them.

    There is one for each user; or with a mask, only for the user with the fewest to spare.
    """
    topology = network.topology
    rx, tx = linear.used_receive_antennas(topology), topology.tx_antennas
    if network.joint is None or not network.joint.has_mask:
        totals = [(cell, sum(rx[k] for k in cell)) for cell in topology.cells]
        return [(total - rx[k], tx[k]) for cell, total in totals for k in cell]
    if not (is_validated(network.joint.marked) and network.batch_shape.numel()):
        return []
    marked = seen(network.joint.marked & network.joint.present).double()
    counts, antennas = marked.new_tensor(rx), marked.sum(-1).flatten() / network.block_count
    others = (((marked @ marked.mT > 0) * counts).sum(-1) - counts).flatten()
    worst = (others - antennas).argmax()
    return [(int(others[worst]), int(antennas[worst]))]
