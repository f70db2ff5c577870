"""The weighted MMSE algorithm of Shi, Razaviyayn, Luo and He."""

import torch
from torch import Tensor

from torchia.kernels import FusedStep
from torchia.layers.budgeted_transmitter import budgeted_beamformers
from torchia.linalg import gram, loaded_factor, phase_fixes, safe_sqrt, singular_modes
from torchia.outcome import Outcome
from torchia.problem import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.iterative import IterativeSolver


class WMMSEPrecoder(IterativeSolver):
    """Climbs the weighted sum rate, and never lowers it. Users may share a transmitter.

    With `U_k = B_k^-1 H_kk W_k` and `M_k = w_k (I - U_k^H H_kk W_k)^-1`, the next beamformers are
    `W_k = (sum_l H_lk^H U_l M_l U_l^H H_lk + mu I)^-1 H_kk^H U_k M_k`, with the least `mu` that
    keeps the transmitter's budget. A transmitter may end up spending less than that.

    Args: see `IterativeSolver`.
    """

    takes_serving = True
    fills_budgets = False

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        return Transmission.of_beamformers(wmmse_update(problem, reception))

    def fused_step(self) -> FusedStep | None:
        return FusedStep("wmmse", ()) if type(self).step is WMMSEPrecoder.step else None

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        """Rotate each user's streams to be orthogonal: no rate changes, and dead ones show."""
        beamformers = Transmission.of(outcome.precoders, outcome.powers).beamformers
        rotated = beamformers @ singular_modes(beamformers).vectors
        state = Transmission.of_beamformers(rotated * phase_fixes(rotated))
        receivers = Reception.of(problem.channels, state.beamformers).mmse_filters()
        return outcome._replace(precoders=state.precoders, powers=state.powers, receivers=receivers)


def wmmse_update(problem: Problem, reception: Reception, noise: Tensor | None = None) -> Tensor:
    """The next beamformers `[B, K, Nt, d]`, as if the noise variance were `noise` `[B, K]`."""
    whitened = reception.whiten(reception.signal.to(torch.complex128), noise)
    root = loaded_factor(gram(whitened.mH))  # of M = I + S^H Q^-1 S, which needs no inverse
    if problem.weights is not None:
        root = root * safe_sqrt(problem.weights)[..., None, None]
    return budgeted_beamformers(problem, reception.estimators(noise).to(root.dtype) @ root, root.mH)
