"""Hypothesis strategies for networks: shapes, ranks, symmetries and scales."""

from dataclasses import dataclass, replace

import torch
from hypothesis import strategies as st
from support import seeded

SMALLEST = {torch.complex64: -46, torch.complex128: -325}  # powers of 10, just past the last float
GENERIC = ["generic", "path loss", "real", "low rank"]
SYMMETRIC = ["identity", "fourier", "unitary", "one matrix", "ones", "twins", "diagonal"]


@dataclass(frozen=True)
class Case:
    """Two networks, described by what Hypothesis can print and shrink."""

    users: int
    nr: int
    nt: int
    cells: int
    structure: str
    snr_db: int
    faint: str  # which links are scaled down
    exponent: int
    dtype: torch.dtype
    seed: int

    @property
    def serving(self):
        return [k % self.cells for k in range(self.users)]

    @property
    def call(self):
        power = torch.full((self.cells,), 10 ** (self.snr_db / 10), dtype=torch.float64)
        return {"power": power} | ({"serving": self.serving} if self.cells < self.users else {})

    def for_solver(self, solver):
        return self if solver.takes_serving else replace(self, cells=self.users)

    def channels(self):
        H, scale = self._unscaled(), 10.0**self.exponent
        where = {
            "none": slice(0, 0),
            "all": slice(None),
            "receiver": (slice(None), 0),
            "transmitter": (slice(None), slice(None), 0),
            "direct link": (slice(None), 0, 0),
            "cross links": (slice(None), torch.eye(self.cells)[self.serving] == 0),
            "antenna": (..., 0),
        }
        H[where[self.faint]] *= scale
        return H.to(self.dtype)

    def _unscaled(self):
        generator, links = seeded(self.seed), (2, self.users, self.cells)
        nr, nt, size = self.nr, self.nt, max(self.nr, self.nt)

        def draw(*shape):
            return torch.randn(shape, dtype=torch.complex128, generator=generator)

        H, identity = draw(*links, nr, nt), torch.eye(size, dtype=torch.complex128)
        match self.structure:
            case "path loss":
                return H * 10 ** (-3 * torch.rand(*links, 1, 1, generator=generator))
            case "real":
                return H.real + 0j
            case "low rank":
                return draw(*links, nr, (nr + 1) // 2) @ draw(*links, (nr + 1) // 2, nt)
            case "identity":
                return draw(*links, 1, 1) * identity[:nr, :nt]
            case "fourier":
                return draw(*links, 1, 1) * torch.fft.fft(identity, norm="ortho")[:nr, :nt]
            case "unitary":
                return (
                    draw(*links, 1, 1) * torch.linalg.qr(draw(*links, size, size)).Q[..., :nr, :nt]
                )
            case "one matrix":
                return draw(*links, 1, 1) * draw(nr, nt)
            case "ones":
                return torch.ones_like(H)
            case "twins":
                H[:, -1] = H[:, 0]
            case "diagonal":
                return H * identity[:nr, :nt]
        return H


SIZES = st.one_of(
    st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(1, 4)),
    st.sampled_from([(3, 4, 4), (3, 2, 2), (12, 1, 1), (4, 1, 16), (6, 2, 8), (2, 8, 2)]),
)
FAINT = ["none", "all", "receiver", "transmitter", "direct link", "cross links", "antenna"]


@st.composite
def cases(draw, structures=GENERIC + SYMMETRIC, dtypes=tuple(SMALLEST), faint=FAINT, top_db=40):
    (users, nr, nt), dtype = draw(SIZES), draw(st.sampled_from(dtypes))
    return Case(
        users,
        nr,
        nt,
        cells=draw(st.sampled_from([users, (users + 1) // 2, 1])),
        structure=draw(st.sampled_from(structures)),
        snr_db=draw(st.integers(-30, top_db)),
        faint=draw(st.sampled_from(faint)),
        exponent=draw(st.integers(-46, 0) | st.integers(SMALLEST[dtype], 0)),
        dtype=dtype,
        seed=draw(st.integers(0, 2**16)),
    )
