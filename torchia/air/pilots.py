"""The pilots of one sounding, and the noise on what a node receives of them.

Every stream has a pilot sequence of `tau` symbols. They are kept as rows of unit norm, so samples
are divided by `sqrt(tau)` and their noise has the variance `1 / tau`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.problem.arguments import random_device
from torchia.problem.topology import Topology, first
from torchia.system.pytorch import standard_gamma


class Draws(NamedTuple):
    """Random numbers from the call's `generator`, with the dtype and the device of `like`."""

    generator: torch.Generator | None
    like: Tensor

    @property
    def _origin(self) -> dict[str, Any]:
        device = random_device(self.generator) or self.like.device
        return {"generator": self.generator, "device": device}

    def gaussian(self, *shape: int) -> Tensor:
        """`CN(0, 1)`. It is drawn in single precision, so that a seed means the same in both."""
        return torch.randn(shape, dtype=torch.complex64, **self._origin).to(self.like)

    def phases(self, *shape: int) -> Tensor:
        turns = torch.rand(shape, dtype=torch.float32, **self._origin).to(self.like.real)
        return _unit_circle(turns)

    def wishart_factor(self, batch: tuple[int, ...], rows: int, columns: int) -> Tensor:
        """`L` with `L L^H` distributed as `N N^H`, for `CN(0, 1)` entries `N` `[rows, columns]`.

        With more columns than rows this is Bartlett's square factor, at a cost that does not grow.
        """
        if columns <= rows:
            return self.gaussian(*batch, rows, columns)
        shapes = float(columns) - torch.arange(
            rows, dtype=torch.float64, device=self._origin["device"]
        )
        diagonal = standard_gamma(shapes.expand(*batch, rows), self.generator).sqrt()
        return self.gaussian(*batch, rows, rows).tril(-1) + diagonal.to(self.like).diag_embed()


class PilotBook(NamedTuple):
    """Pilots of `length` symbols for so many `streams` of each user."""

    length: int
    streams: tuple[int, ...]
    topology: Topology

    @property
    def is_orthogonal(self) -> bool:
        return self.length >= sum(self.streams)

    @property
    def shortest(self) -> int:
        """The least `length` at which each transmitter can tell its users' streams apart."""
        return max(sum(self.streams[k] for k in cell) for cell in self.topology.cells)

    def sequences(self, batch: int, draws: Draws) -> Tensor:
        """`[B or 1, K, d, T]`, with zeros for the streams that a user does not have.

        Orthogonal pilots are written in their own basis, with `T` the number of streams, and
        `noise` adds the other dimensions. Otherwise each cell has rows of the DFT matrix, scrambled
        by random phases of its own.
        """
        like, users = draws.like, len(self.streams)
        exists = first(self.streams, max(self.streams), like.device).unsqueeze(-1)
        if self.is_orthogonal:
            rows = exists.flatten().cumsum(0).view(users, -1, 1) - 1
            is_own = rows == torch.arange(sum(self.streams), device=like.device)
            return (is_own & exists).to(like.dtype).unsqueeze(0)
        by_cell = self.topology.grouped(exists, 0)
        rows = self.topology.ungrouped(by_cell.flatten(1).cumsum(1).view_as(by_cell), 0)
        products = rows * torch.arange(self.length, device=like.device) % self.length
        dft = _unit_circle(products.to(like.real.dtype) / self.length) * exists
        scrambling = draws.phases(batch, len(self.topology.cells), 1, self.length)
        return self.topology.per_user(scrambling, 1) * (dft * self.length**-0.5)

    def noise(self, shape: torch.Size, draws: Draws) -> Tensor:
        """For samples `[B, N, m, T]`, with up to `m` more columns for what no pilot occupies.

        No estimate changes if a node's samples and pilots are rotated alike, so those columns need
        only the right Gram matrix.
        """
        *batch, antennas, occupied = shape
        rest = draws.wishart_factor((*batch,), antennas, self.length - occupied)
        return torch.cat([draws.gaussian(*shape), rest], -1) * self.length**-0.5


def as_long_as(sequences: Tensor, samples: Tensor) -> Tensor:
    """Padded with zeros, for the columns that `PilotBook.noise` has added."""
    return pad(sequences, (0, samples.shape[-1] - sequences.shape[-1]))


def _unit_circle(turns: Tensor) -> Tensor:
    return torch.complex((2 * math.pi * turns).cos(), (2 * math.pi * turns).sin())
