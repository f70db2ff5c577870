"""Which solvers can run over the air, and what each round of theirs takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from torchia.air.rounds import AirInterface, max_sinr_round, reconfigurable_round, wmmse_round
from torchia.engine.user_code import behaves_like
from torchia.layers import BudgetedTransmitter, ReverseLinkMMSE
from torchia.signals import Transmission
from torchia.solvers.max_sinr import MaxSINRPrecoder
from torchia.solvers.reconfigurable import ReconfigurablePrecoder
from torchia.solvers.unfolded import UnfoldedPrecoder
from torchia.solvers.wmmse import LearnedWMMSE, WMMSEPrecoder
from torchia.system.pytorch import is_hooked


class Protocol(NamedTuple):
    """A solver's round, its `soundings`, and the real numbers that a user feeds back in it.

    `feedback` takes the user's receive antennas and streams.
    """

    run_round: Callable[[Any, AirInterface, Transmission], Transmission]
    soundings: int
    feedback: Callable[[int, int], int]


_MAX_SINR = Protocol(max_sinr_round, 2, lambda nr, d: 0)
_WMMSE = Protocol(wmmse_round, 2, lambda nr, d: d**2)  # the Hermitian `M_k`
_ALGORITHM_2 = Protocol(reconfigurable_round, 3, lambda nr, d: 2 * nr * d)  # `H_kk G_k`
_ALGORITHM_1 = Protocol(reconfigurable_round, 3, lambda nr, d: 2 * nr * d + nr**2)  # and `Q_k`


def stage_of(solver: nn.Module, index: int) -> Any:
    """The module that runs that round. An unfolded network repeats its last layer."""
    if behaves_like(type(solver)) is not UnfoldedPrecoder:
        return solver
    stages: Any = solver.stages
    return stages[min(index, len(stages) - 1)]


def protocol_of(stage: Any) -> Protocol:
    """Refuse a solver whose update is not known to need only what one node can measure."""
    kind = None if "step" in vars(stage) else behaves_like(type(stage))
    if kind is MaxSINRPrecoder:
        return _MAX_SINR
    if kind is WMMSEPrecoder:
        _require_stock(stage.transmitter, BudgetedTransmitter, "transmitter")
        return _WMMSE
    if kind is ReconfigurablePrecoder:
        _require_stock(stage.reverse_link, ReverseLinkMMSE, "reverse_link")
        return _ALGORITHM_2 if getattr(stage.svd, "myopic", False) else _ALGORITHM_1
    name = "an unfolded WMMSE" if isinstance(stage, LearnedWMMSE) else type(stage).__name__
    raise ValueError(
        "solver must be ReconfigurablePrecoder or its unfolded(), MaxSINRPrecoder or "
        f"WMMSEPrecoder to run over the air, got {name}, whose step takes global "
        "knowledge of the channels"
    )


def _require_stock(layer: nn.Module, kind: type[nn.Module], name: str) -> None:
    if behaves_like(type(layer)) is not kind or is_hooked(layer):
        raise ValueError(
            f"solver.{name} must be a plain {kind.__name__}, got a {type(layer).__name__} of your "
            "own or with hooks; it would be called with all channels, which is global knowledge"
        )
