"""Iterate in the span of the links' rows, where MMSE-type transmit filters lie.

With more antennas at a transmitter than at all receivers together, one QR decomposition makes every
iteration independent of their number.
"""

import torch
from torch import Tensor

from torchia.linalg import phase_fixes
from torchia.linalg.basic import qr
from torchia.linalg.precision import FAINTEST, link_gains
from torchia.problem.links import ExactLinks
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import first
from torchia.signals import Transmission


def dimensions(network: Network) -> int:
    """How many transmit dimensions are enough."""
    nr, nt = map(int, network.channels.shape[-2:])
    if not network.budgets.is_per_transmitter or type(network.link_model) is not ExactLinks:
        return nt
    return network.users * nr if min(network.topology.tx_antennas) > network.users * nr else nt


def reduced(problem: Problem) -> Problem:
    """The same networks with `K Nr` antennas a transmitter. Stronger users see fewer of them.

    That order keeps a strong link's rounding errors out of the dimensions of the weaker ones.
    """
    links = problem.links.transpose(1, 2)
    batch, cells, users, nr, _ = links.shape
    order = link_gains(links).argsort(dim=-1, descending=True, stable=True)
    networks, transmitters = (torch.arange(n, device=links.device) for n in (batch, cells))
    places = networks[:, None, None], transmitters[:, None]
    rows = links[(*places, order)].flatten(2, 3)
    # LAPACK divides by the length of a row, which overflows for a denormal one.
    rows = rows * (link_gains(rows.unsqueeze(-2)) > FAINTEST[rows.dtype] * 1e-6).unsqueeze(-1)
    basis, triangle = qr(rows.mT)
    links = (
        triangle.mT.flip(-1).unflatten(2, (users, nr))[(*places, order.argsort(-1))].transpose(1, 2)
    )
    return problem._replace(links=links, basis=basis.flip(-1).conj())


def projected(problem: Problem, state: Transmission) -> Transmission:
    """A start within the span. What it spends outside reaches nobody, so no iterate changes."""
    return Transmission.of_beamformers(within(problem, state.beamformers))


def within(problem: Problem, beamformers: Tensor) -> Tensor:
    """From the antennas themselves to the coordinates of `problem`'s links."""
    return beamformers if problem.basis is None else _times(problem, problem.basis.mH, beamformers)


def lifted(problem: Problem, state: Transmission) -> Transmission:
    """A state that was made for `problem`'s links, on the antennas themselves."""
    if problem.basis is None:
        return state
    return state._replace(precoders=_times(problem, problem.basis, state.precoders))


def restored(problem: Problem, outcome: Outcome) -> Outcome:
    """An outcome in the coordinates of `problem`'s links, on the antennas themselves."""
    assert problem.basis is not None
    precoders = _times(problem, problem.basis, outcome.precoders)
    exists = first(problem.topology.tx_antennas, precoders.shape[-2], precoders.device)
    phases = phase_fixes(precoders)
    return outcome._replace(
        precoders=precoders * (phases * exists.unsqueeze(-1)), receivers=outcome.receivers * phases
    )


def _times(problem: Problem, matrices: Tensor, columns: Tensor) -> Tensor:
    """Each user's `columns` `[B, K, n, d]` times its transmitter's matrix `[B, L, m, n]`."""
    product = torch.einsum("blmn,blund->blumd", matrices, problem.topology.grouped(columns, 1))
    return problem.topology.ungrouped(product, 1)
