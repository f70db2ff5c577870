"""Simpler problems whose solutions are nearly those of one with errors or blocks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.linalg import abs2, link_modes, unit_columns
from torchia.problem.blocks import Blocks
from torchia.problem.links import EXACT, ExactLinks, link_model_for
from torchia.problem.normalized import Problem
from torchia.problem.topology import first
from torchia.signals import Transmission, scale_columns


def simplified(problem: Problem) -> Problem:
    """One step towards exact flat channels. `restored` takes a state back from there."""
    blocks = problem.link_model.blocks
    if blocks is None:
        return with_error_as_noise(problem)
    return _blocks_apart(problem, blocks) if blocks.number > 1 else _on_centre(problem, blocks)


def restored(problem: Problem, state: Transmission) -> Transmission:
    """A state for `problem`, from one for `simplified(problem)` or for `on_block_modes`."""
    blocks = problem.link_model.blocks
    if blocks is None:
        return state
    stacked = blocks.stacked(state.beamformers.unflatten(0, (len(problem.links), blocks.number)))
    return Transmission.of(unit_columns(stacked), abs2(stacked).sum(-2))


def with_error_as_noise(problem: Problem, own_only: bool = False) -> Problem:
    """Exact links, with the noise that the error adds when all budgets are spent evenly.

    With `own_only`, only the transmitters that serve a user count.
    """
    variances, topology = problem.link_model.variances, problem.topology
    if variances is None:
        return problem
    if problem.budgets.is_per_transmitter:
        by_cell = variances[..., 0, 0]
    else:  # clusters that draw on one budget share it
        budgets, is_used = problem.antenna_budgets.disjoint, (problem.links != 0).any(-2).any(1)
        antennas = (budgets.members * is_used.unsqueeze(-1)).sum((1, 2)).clamp_min(1)
        powers = budgets.of_antennas(1 / (budgets.parts * antennas)) * is_used
        by_cell = (variances[..., 0, :] * powers.unsqueeze(1)).sum(-1)
    is_alone = own_only and problem.budgets.is_per_transmitter
    noise = 1 + (topology.direct(by_cell) if is_alone else by_cell.sum(-1))
    scales = noise.rsqrt().to(problem.links.dtype)[..., None, None, None]
    return problem._replace(links=problem.links * scales, link_model=EXACT)


def on_block_modes(problem: Problem) -> Problem:
    """Each block as a flat network, `[B F]`, with the strongest modes of a link's mean `H^H H`.

    What lies outside those `Nr` modes is added to the error. With budgets per transmitter, only
    the direct links are right.
    """
    blocks = problem.link_model.blocks
    if blocks is None:
        return problem
    links, is_direct = problem.links, problem.budgets.is_per_transmitter
    (users, cells), nr = links.shape[1:3], links.shape[-2] // blocks.size
    tall = blocks.tall_links(problem.direct_links if is_direct else links.flatten(1, 2))
    vectors, gains = link_modes(tall.flatten(0, 1).unflatten(1, (users, -1)))
    streams = first(problem.topology.rx_antennas, gains.shape[-1], links.device).unsqueeze(1)
    rows = scale_columns(vectors, gains * streams)[..., :nr].mH.resolve_conj()
    rows = pad(rows, (0, 0, 0, nr - rows.shape[-2])).expand(-1, -1, cells, -1, -1)
    sizes = zip(problem.topology.rx_antennas, problem.topology.tx_antennas, strict=True)
    entries = torch.stack([gains.new_full((1,), m * n) for m, n in sizes])
    return _flat(problem, blocks, rows, (gains * ~streams).sum(-1) / entries)


def _blocks_apart(problem: Problem, blocks: Blocks) -> Problem:
    """Each block as a network with the whole budget, `[B F]`, so that it can choose its start."""
    links = blocks.split_links(problem.links).movedim(-1, 1).flatten(0, 1).flatten(-3, -2)
    variances = problem.link_model.variances
    if variances is not None:
        variances = _by_block(variances, blocks).flatten(0, 1)
    model = link_model_for(variances, Blocks(blocks.size, blocks.size))
    return _for_each_block(
        problem, blocks, links * (blocks.subcarriers / blocks.size) ** 0.5, model
    )


def _on_centre(problem: Problem, blocks: Blocks) -> Problem:
    """For one block: its central subcarrier, with the spread around it added to the error.

    A phase that is common to a link changes no rate, so it does not count as spread.
    """
    H = blocks.split_links(problem.links).squeeze(-1) * blocks.subcarriers**0.5
    # Empty subcarriers, such as the padding of a last block, do not count.
    counts = (H != 0).any(-1).flatten(1, 3).any(1).cumsum(-1)
    lengths = counts[:, -1].clamp_min(1).view(-1, 1, 1, 1)
    middle = (counts <= counts[:, -1:] // 2).sum(-1).clamp_max(blocks.size - 1)
    centre = H.take_along_dim(middle.view(-1, 1, 1, 1, 1, 1), -2)
    overlaps = (H * centre.conj()).sum((-3, -1)).abs().sum(-1, True)
    spread = (abs2(H).sum((-3, -2, -1)).unsqueeze(-1) - 2 * overlaps) / lengths
    spread = (spread.squeeze(-1) + abs2(centre).sum((-3, -2, -1))).clamp_min(0)
    return _flat(problem, blocks, centre.squeeze(-2), spread / (H.shape[-3] * H.shape[-1]))


def _flat(problem: Problem, blocks: Blocks, links: Tensor, spread: Tensor) -> Problem:
    """With `links` for each block, and a `spread` `[B F, K, L]` on top of its mean error."""
    variances = spread.double()[..., None, None]
    if (given := problem.link_model.variances) is not None:
        totals = _by_block(given.expand(-1, -1, -1, blocks.subcarriers, -1), blocks).sum(-2, True)
        variances = variances + (totals / blocks.lengths(given).view(-1, 1, 1, 1, 1)).flatten(0, 1)
    variances = variances.expand(*links.shape[:3], -1, -1)
    return _for_each_block(problem, blocks, links, link_model_for(variances, None))


def _by_block(variances: Tensor, blocks: Blocks) -> Tensor:
    """`[B, F, K, L, n or 1, Nt]`."""
    if variances.shape[3] == 1:
        return variances.unsqueeze(1).expand(-1, blocks.number, -1, -1, -1, -1)
    return blocks.grouped(variances, 3).movedim(3, 1)


def _for_each_block(problem: Problem, blocks: Blocks, links: Tensor, model: ExactLinks) -> Problem:
    def repeated(values: Tensor) -> Tensor:
        return values.repeat_interleave(blocks.number, 0)

    weights = None if problem.weights is None else repeated(problem.weights)
    budgets = problem.budgets.selected(lambda x: repeated(x[..., :: blocks.number]))
    return Problem(links, weights, problem.topology, budgets=budgets, link_model=model)
