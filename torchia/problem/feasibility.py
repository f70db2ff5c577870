"""Whether interference alignment is possible on generic channels."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchia.problem.arguments import per_node, whole_number
from torchia.system.memory import require_memory

_Counts = tuple[int, ...]
_QUICK_EQUATIONS = 1500  # the rank test on more would hold up a solver for seconds


@dataclass(frozen=True)
class Feasibility:
    """The verdict. It is true where `feasible` is.

    Attributes:
        proper: there are at least as many free variables as alignment equations.
        feasible: the equations can be solved for almost all channels.
    """

    proper: bool
    feasible: bool

    def __bool__(self) -> bool:
        return self.feasible


def alignment_feasibility(
    users: int,
    rx_antennas: int | Sequence[int],
    tx_antennas: int | Sequence[int],
    streams: int | Sequence[int],
) -> Feasibility:
    """Can `U_k^H H_kl V_l = 0` hold for all `k != l`, without symbol extensions?

    Counting variables is necessary but not enough. The equations can be solved on generic channels
    exactly if their linearisation, at a random aligned point, has full row rank.

    Args:
        rx_antennas, tx_antennas, streams: one count for all users, or one per user.

    Example:
        >>> alignment_feasibility(3, 4, 4, streams=2)
        Feasibility(proper=True, feasible=True)
        >>> alignment_feasibility(2, 3, 3, streams=2)
        Feasibility(proper=True, feasible=False)
    """
    users = whole_number("users", users, 1)
    require_memory(f"users={users}", 100 * users)
    counts = (
        per_node("rx_antennas", rx_antennas, users),
        per_node("tx_antennas", tx_antennas, users),
        per_node("streams", streams, users),
    )
    proper = _is_proper(*counts)
    return Feasibility(proper, proper and _has_full_rank(*counts))


def is_infeasible(rx: _Counts, tx: _Counts, streams: _Counts) -> bool:
    """Whether alignment is quickly shown to be impossible. Large networks are only counted."""
    if not _is_proper(rx, tx, streams):
        return True
    return _equations(streams) <= _QUICK_EQUATIONS and not _has_full_rank(rx, tx, streams)


@functools.cache
def alignable_streams(rx: _Counts, tx: _Counts) -> _Counts:
    """What counting allows each user, with the largest lowered while that is infeasible."""
    links = zip(rx, tx, strict=True)
    streams = tuple(max(min((nr + nt) // (len(rx) + 1), nr, nt), 1) for nr, nt in links)
    while (most := max(streams)) > 1 and is_infeasible(rx, tx, streams):
        streams = tuple(min(count, most - 1) for count in streams)
    return streams


def _equations(streams: _Counts) -> int:
    return sum(streams) ** 2 - sum(d * d for d in streams)


def _is_proper(rx: _Counts, tx: _Counts, streams: _Counts) -> bool:
    users = list(zip(rx, tx, streams, strict=True))
    variables = sum(d * (nr + nt - 2 * d) for nr, nt, d in users)
    return all(d <= min(nr, nt) for nr, nt, d in users) and variables >= _equations(streams)


@functools.cache
def _has_full_rank(rx: _Counts, tx: _Counts, streams: _Counts) -> bool:
    """With `U_k = [I; X_k]` and `V_l = [I; Y_l]` near zero, link `k, l` leaks `X_k^T B + A Y_l`."""
    users, random = len(streams), np.random.default_rng(0)
    sizes = [d * (n - d) for n, d in zip(rx + tx, streams * 2, strict=True)]
    require_memory(f"testing alignment for {users} users", 16 * _equations(streams) * sum(sizes))
    starts = np.cumsum([0, *sizes])
    jacobian, row = np.zeros((_equations(streams), starts[-1])), 0
    for k, l in itertools.permutations(range(users), 2):
        rows = jacobian[row : row + streams[k] * streams[l]]
        B = random.normal(size=(rx[k] - streams[k], streams[l]))
        A = random.normal(size=(streams[k], tx[l] - streams[l]))
        rows[:, starts[k] : starts[k + 1]] = np.kron(np.eye(streams[k]), B.T)
        rows[:, starts[users + l] : starts[users + l + 1]] = np.kron(A, np.eye(streams[l]))
        row += len(rows)
    return row == 0 or bool(np.linalg.matrix_rank(jacobian) == row)
