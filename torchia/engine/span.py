"""Iterate in the span of the links' rows, where MMSE-type transmit filters lie.

With more antennas at a transmitter than at all receivers together, one QR decomposition makes every
iteration independent of their number.
"""

import torch
from torch import Tensor

from torchia.linalg import phase_fixes, unit_columns, whiten
from torchia.linalg.basic import qr
from torchia.linalg.precision import FAINTEST, link_gains
from torchia.problem.arguments import is_validated
from torchia.problem.links import EstimatedLinks, ExactLinks
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.problem.topology import first
from torchia.signals import Transmission
from torchia.system import pytorch


def dimensions(network: Network, start_streams: int = 0) -> int:
    """How many transmit dimensions are enough, also for a start with so many streams a user."""
    (nr, nt), kind, topology = network.link_shape, type(network.link_model), network.topology
    # An error only adds a multiple of the identity to the normal equations.
    if not network.budgets.is_per_transmitter or kind not in (ExactLinks, EstimatedLinks):
        return nt
    enough = network.users * nr + start_streams * max(map(len, topology.cells))
    return enough if min(topology.tx_antennas) > enough else nt


def reduced(problem: Problem, start: Transmission | None = None) -> Problem:
    """The same networks with `K Nr` antennas a transmitter, and one for each stream of `start`.

    Stronger users see fewer of them. That order keeps a strong link's rounding errors out of the
    dimensions of the weaker ones. The basis has derivatives only where the rows are independent;
    if one is needed elsewhere, `problem` comes back as it is.
    """
    links, topology = problem.links.transpose(1, 2), problem.topology
    batch, cells, users, nr, nt = links.shape
    is_differentiated = pytorch.is_differentiated(links, start and start.precoders)
    exists = first(topology.rx_antennas, nr, links.device).unsqueeze(-1)
    is_padded = is_differentiated and min(topology.rx_antennas) < nr
    order = link_gains(links).argsort(dim=-1, descending=True, stable=True)
    if is_padded:
        links = torch.where(exists, links, _fillers(0, users * nr, links).view(users, nr, nt))
    networks, transmitters = (torch.arange(n, device=links.device) for n in (batch, cells))
    places = networks[:, None, None], transmitters[:, None]
    rows = links[(*places, order)].flatten(2, 3)
    if start is not None:
        sent = topology.grouped(start.precoders, 1).mH.flatten(2, 3)
        sent = sent.where((sent != 0).any(-1, True), _fillers(users * nr, sent.shape[2], links))
        rows = torch.cat([rows, sent], 2)
    # LAPACK divides by the length of a row, which overflows for a denormal one.
    rows = rows * (link_gains(rows.unsqueeze(-2)) > FAINTEST[rows.dtype] * 1e-6).unsqueeze(-1)
    basis, triangle = qr(rows.mT)
    if is_differentiated and not _are_independent(triangle.detach()):
        return problem
    links = triangle[..., : users * nr].mT.flip(-1).unflatten(2, (users, nr))
    links = links[(*places, order.argsort(-1))]
    links = links * exists if is_padded else links
    return problem._replace(links=links.transpose(1, 2).contiguous(), basis=basis.flip(-1).conj())


def _fillers(skipped: int, count: int, like: Tensor) -> Tensor:
    """Rows of the identity, to stand in for rows that are only padding."""
    return torch.eye(skipped + count, like.shape[-1], dtype=like.dtype, device=like.device)[
        skipped:
    ]


def _are_independent(triangle: Tensor) -> bool:
    """Whether the columns are, by enough that a gradient keeps half of the precision's digits."""
    if not is_validated(triangle):
        return False
    identity = torch.eye(triangle.shape[-1], device=triangle.device).expand_as(triangle)
    inverse = whiten(unit_columns(triangle).mH, identity.to(triangle.dtype))
    return bool(pytorch.seen(link_gains(inverse) < 1 / torch.finfo(triangle.dtype).eps).all())


def projected(problem: Problem, state: Transmission) -> Transmission:
    """A start within the span. What it spends outside reaches nobody, except through an error."""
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
    if min(counts := problem.topology.tx_antennas) < precoders.shape[-2]:
        precoders = precoders * first(counts, precoders.shape[-2], precoders.device).unsqueeze(-1)
    phases = phase_fixes(precoders)
    return outcome._replace(precoders=precoders * phases, receivers=outcome.receivers * phases)


def _times(problem: Problem, matrices: Tensor, columns: Tensor) -> Tensor:
    """Each user's `columns` `[B, K, n, d]` times its transmitter's matrix `[B, L, m, n]`."""
    product = torch.einsum("blmn,blund->blumd", matrices, problem.topology.grouped(columns, 1))
    return problem.topology.ungrouped(product, 1)
