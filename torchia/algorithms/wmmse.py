"""The parts of WMMSE that the algorithms built on it share."""

from collections.abc import Callable

from torch import Tensor

from torchia.algorithms.base import with_fixed_phases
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
    if outcome.powers.shape[-1] == 1:
        return with_fixed_phases(problem, outcome)
    beamformers = scale_columns(outcome.precoders, outcome.powers)
    reception, blocks = Reception.on(problem, beamformers), problem.link_model.blocks
    if blocks is None:
        rotated = beamformers @ separating_rotation(reception)[0]
    else:  # one rotation can only make a block's mean `S^H Q^-1 S` diagonal
        whitened = blocks.grouped(reception.whiten(reception.signal), 1).movedim(2, 3).flatten(3, 4)
        rotated = blocks.stacked(blocks.split(beamformers) @ singular_modes(whitened).vectors)
    state = split(rotated * phase_fixes(rotated))
    receivers = Reception.on(problem, state).mmse_filters()
    return outcome._replace(precoders=state.precoders, powers=state.powers, receivers=receivers)
