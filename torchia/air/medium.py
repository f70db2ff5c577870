"""The channels between the nodes. Nothing else in this package sees them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchia.air.pilots import Draws, PilotBook, as_long_as
from torchia.air.sounding import Sounding
from torchia.linalg import abs2, safe_sqrt
from torchia.problem.normalized import Problem
from torchia.problem.topology import as_numbers, first


class Conditions(NamedTuple):
    """The arguments of `OverTheAirPrecoder` that describe the air."""

    pilots: int
    reverse_power: float
    reciprocity_error: float
    time_correlation: float


class Medium:
    """Carries the pilots of normalised networks, over channels that reach `problem`'s in the end.

    Attributes:
        links: `[B, K, L, Nr, Nt]`, as they are in the present round.
    """

    def __init__(
        self,
        problem: Problem,
        conditions: Conditions,
        rounds: int,
        generator: torch.Generator | None,
    ) -> None:
        self.topology, self.conditions = problem.topology, conditions
        self.tx_antennas = tuple(self.topology.tx_antennas[cell[0]] for cell in self.topology.cells)
        self.links = self._final = problem.links
        self._draws, self._rounds_left = Draws(generator, problem.links), rounds
        self._mismatch = self._antenna_mismatch() if conditions.reciprocity_error else None
        if (rho := conditions.time_correlation) < 1:
            self.links = rho**rounds * self._final + self._innovation(1 - rho ** (2 * rounds))

    def forward(self, beamformers: Tensor, streams: tuple[int, ...]) -> Sounding:
        """What each receiver gets of pilots that are sent along `beamformers` `[B, K, Nt, d]`."""
        by_cell = self.topology.grouped(beamformers, 1)
        arrivals = torch.einsum("bklrt,blutd->bkrlud", self.links, by_cell)
        arrivals = self.topology.ungrouped(arrivals, 3)
        return self._sounding(arrivals, streams, self.topology.rx_antennas, 1.0)

    def reverse(self, filters: Tensor, streams: tuple[int, ...]) -> Sounding:
        """What each transmitter gets of pilots along `filters` `[B, K, Nr, d]`, at unit power.

        It knows the pilots of all its users. Its samples are divided by the reverse link's
        amplitude, so a weak one shows as more noise.
        """
        links = self.links if self._mismatch is None else self.links * self._mismatch
        arrivals = torch.einsum("bklrt,bkrd->bltkd", links.conj(), filters)
        found = self._sounding(
            arrivals, streams, self.tx_antennas, 1 / self.conditions.reverse_power
        )
        return found._replace(pilots=self.topology.grouped(found.pilots, 1).flatten(2, 3))

    def _sounding(
        self, arrivals: Tensor, streams: tuple[int, ...], antennas: tuple[int, ...], noise: float
    ) -> Sounding:
        """For the effective channels `[B, N, m, K, d]` from every stream to every node."""
        book = PilotBook(self.conditions.pilots, streams, self.topology)
        pilots = book.sequences(len(arrivals), self._draws)
        clean = torch.einsum("bnmkd,bkdt->bnmt", arrivals, pilots)
        added = book.noise(clean.shape, self._draws)
        if min(antennas) < clean.shape[-2]:
            added = added * first(antennas, clean.shape[-2], clean.device).unsqueeze(-1)
        samples = as_long_as(clean, added).add(added, alpha=math.sqrt(noise))
        pilots = as_long_as(pilots, samples)
        return Sounding(samples, pilots, antennas, book.length, book.is_orthogonal, noise)

    def next_round(self) -> None:
        """`H' = rho H + sqrt(1 - rho^2) N`, conditioned on the final channels `H_end`.

        With `m` rounds left after this step, and `a = 1 - rho^2` and `b = 1 - rho^(2 m)`, that is
        `(rho b H + rho^m a H_end) / c` plus an innovation of variance `a b / c`, where
        `c = 1 - rho^(2 m + 2)`.
        """
        self._rounds_left -= 1
        rho, left = self.conditions.time_correlation, self._rounds_left
        if rho == 1 or not left:
            self.links = self._final
            return
        a, b, c = (1 - rho ** (2 * steps) for steps in (1, left, left + 1))
        mean = (rho * b / c) * self.links + (rho**left * a / c) * self._final
        self.links = mean + self._innovation(a * b / c)

    def _innovation(self, share: float) -> Tensor:
        """Gaussian, with that `share` of the mean power of each final link's entries."""
        H, counts = self._final, (self.topology.rx_antennas, self.tx_antennas)
        rows, columns = (first(x, n, H.device) for x, n in zip(counts, H.shape[-2:], strict=True))
        entries = torch.outer(*(as_numbers(x, H.real) for x in counts))
        amplitudes = safe_sqrt(share * abs2(H).sum((-2, -1)) / entries)[..., None, None]
        exists = rows[:, None, :, None] & columns[:, None, :]
        return self._draws.gaussian(*H.shape) * (amplitudes * exists)

    def _antenna_mismatch(self) -> Tensor:
        """Each antenna's reverse gain over its forward gain is `1 + CN(0, reciprocity_error)`."""
        batch, users, cells, nr, nt = self.links.shape
        spread = math.sqrt(self.conditions.reciprocity_error)
        at_receivers = 1 + spread * self._draws.gaussian(batch, users, 1, nr, 1)
        return at_receivers * (1 + spread * self._draws.gaussian(batch, 1, cells, 1, nt))
