"""Alignment by Gauss-Newton steps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchia.engine.start import Start
from torchia.kernels.step import ALIGN, ALIGNMENT_DAMPING, LEAST_DAMPING, FusedStep
from torchia.linalg import abs2, loaded_factor, orthonormal_columns, solve, unit_columns
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.fixed_streams import FixedStreamsSolver
from torchia.system.memory import require_memory

_MOST_ENTRIES = 2**22  # of the Gram matrices that are held at once


class GaussNewtonIAPrecoder(FixedStreamsSolver):
    """Solves `U_k^H H_kl V_l = 0` for all `k != l`, by damped Gauss-Newton steps on both sides.

    With links scaled to unit norm, each step is the least change of the subspaces that solves the
    linearised equations. Where alignment is feasible that takes a few dozen steps, and the end is
    quadratic. Like `MinLeakagePrecoder` it ignores the direct links, and sends at equal power.
    A step solves `K (K - 1) d^2` equations together. It stops once both the change of the sum rate
    and the squared length of the step are below the `tolerance`, so it aligns at any SNR.

    Args: see `FixedStreamsSolver`.
    """

    def __init__(
        self,
        streams: int | Sequence[int] | None = None,
        max_iterations: int = 100,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        check_feasibility: bool = True,
    ) -> None:
        super().__init__(
            streams,
            max_iterations,
            tolerance,
            history,
            backend,
            check_feasibility=check_feasibility,
        )

    def check(self, network: Network, start: Start | None) -> None:
        size = (network.users * max(self.stream_limits(network.topology))) ** 2
        require_memory(
            f"GaussNewtonIAPrecoder, with {size} equations,", 256 * size**2, network.device
        )
        super().check(network, start)

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        given = problem.links.dtype
        inputs = (
            problem.channels.to(torch.complex128),
            state.memory[0],
            _basis(state.precoders, given),
        )
        size = max(_MOST_ENTRIES // state.powers.shape[1:].numel() ** 4, 1)
        parts = [
            _gauss_newton(*part) for part in zip(*(x.split(size) for x in inputs), strict=True)
        ]
        by_U, by_V = (torch.cat(side) for side in zip(*parts, strict=True))
        length = abs2(torch.cat([by_U, by_V], -2).detach()).sum((1, 2, 3))
        sent = Transmission.at_equal_power(_basis(inputs[2] - by_V, given).to(given))
        return sent._replace(memory=(_basis(inputs[1] - by_U, given), length))

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        filters = Reception.on(problem, state).mmse_filters()
        no_step = filters.new_zeros(len(filters), dtype=torch.float64)
        return state._replace(memory=(_basis(filters, problem.links.dtype), no_step))

    def residual(self, state: Transmission) -> Tensor:
        return state.memory[1]

    def fused_step(self) -> FusedStep:
        return FusedStep("alignment", (), update=ALIGN)


def _basis(columns: Tensor, given: torch.dtype) -> Tensor:
    return orthonormal_columns(unit_columns(columns.to(torch.complex128)), given)


def _gauss_newton(H: Tensor, U: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """What to subtract from orthonormal `U` `[B, K, Nr, d]` and `V` `[B, K, Nt, d]`."""
    users, streams = (torch.eye(n, device=H.device) for n in (H.shape[1], V.shape[-1]))
    H = unit_columns(H.flatten(-2).unsqueeze(-1)).view_as(H) * (1 - users)[..., None, None]
    left, right = U.unsqueeze(2), V.unsqueeze(1)
    leaks = left.mH @ H @ right  # [B, k, l, a, b]
    A, C = H @ right - left @ leaks, left.mH @ H - leaks @ right.mH  # the slopes by `U` and by `V`

    # The slopes' Gram matrix couples equations that share a column of `U`, or one of `V`.
    by_U = torch.einsum("zklrb,zkmre->zklbme", A, A.conj())
    by_V = torch.einsum("zklat,zjlct->zklajc", C, C.conj())
    coupling = torch.einsum("zklbme,kj,ac->zklabjmce", by_U, users.to(H), streams.to(H))
    coupling = coupling + torch.einsum("zklajc,lm,be->zklabjmce", by_V, users.to(H), streams.to(H))
    damping = ALIGNMENT_DAMPING * abs2(leaks).mean((1, 2, 3, 4)) + LEAST_DAMPING
    factor = loaded_factor(coupling.flatten(1, 4).flatten(2), damping)
    y = solve(factor, leaks.flatten(1).unsqueeze(-1)).view_as(leaks)
    return (A @ y.mH).sum(2), (C.mH @ y).sum(1)
