"""The parts of WMMSE that the algorithms built on it share."""

from collections.abc import Callable

from torch import Tensor

from torchia.layers import BudgetedTransmitter, MMSEEstimator, MSEWeights
from torchia.linalg import phase_fixes, singular_modes
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.signals import Reception, Transmission, scale_columns

_RECEIVER, _WEIGHTING, _TRANSMITTER = MMSEEstimator(), MSEWeights(), BudgetedTransmitter()


def update(problem: Problem, reception: Reception) -> Tensor:
    """WMMSE's next beamformers `[B, K, Nt, d]`."""
    return _TRANSMITTER(problem, _RECEIVER(reception), _WEIGHTING(reception))


def separating_rotation(reception: Reception) -> tuple[Tensor, Tensor]:
    """The unitary `V_k` `[B, K, d, d]` that makes `V_k^H S_k^H Q_k^-1 S_k V_k` diagonal.

    Returns:
        `V`, and that diagonal `[B, K, d]`: the SINRs of the streams `W_k V_k`.
    """
    return singular_modes(reception.signal, None, reception.interference)[:2]


def with_separated_streams(
    problem: Problem, outcome: Outcome, split: Callable[[Tensor], Transmission]
) -> Outcome:
    """Rotate each user's streams so that a linear receiver separates them. No rate changes.

    `split` turns beamformers into precoders and powers.
    """
    beamformers = scale_columns(outcome.precoders, outcome.powers)
    rotated = beamformers @ separating_rotation(Reception.on(problem, beamformers))[0]
    state = split(rotated * phase_fixes(rotated))
    receivers = Reception.on(problem, state).mmse_filters()
    return outcome._replace(precoders=state.precoders, powers=state.powers, receivers=receivers)
