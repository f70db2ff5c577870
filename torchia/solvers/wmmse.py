"""The weighted MMSE algorithm of Shi, Razaviyayn, Luo and He."""

import torch
from torch import Tensor, nn

from torchia.engine.iterative import IterativeSolver
from torchia.kernels.step import WMMSE, FusedStep
from torchia.layers.budgeted_transmitter import budgeted_beamformers, within_budget
from torchia.layers.learned import LearnedLoading, LearnedRelaxation
from torchia.linalg import gram, loaded_factor, phase_fixes, safe_sqrt, singular_modes
from torchia.problem.arguments import flag
from torchia.problem.normalized import Problem
from torchia.problem.outcome import Outcome
from torchia.signals import Reception, Transmission
from torchia.solvers.unfolded import UnfoldedPrecoder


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

    @classmethod
    def unfolded(
        cls, layers: int = 10, *, pretrained: bool = False, shared: bool = False
    ) -> UnfoldedPrecoder:
        """A trainable network of `layers` iterations, called like the solver.

        Each iteration learns the noise level to work at, a loading of the transmit filters, and how
        far to extrapolate. They start neutral, which is plain WMMSE.

        Args: as for `ReconfigurablePrecoder.unfolded`.
        """
        network = UnfoldedPrecoder("wmmse", LearnedWMMSE, layers, shared, {})
        return network.load_pretrained() if flag("pretrained", pretrained) else network

    def fused_step(self) -> FusedStep | None:
        return (
            FusedStep("wmmse", (), update=WMMSE) if type(self).step is WMMSEPrecoder.step else None
        )

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        """Rotate each user's streams so that a linear receiver separates them. No rate changes."""
        beamformers = Transmission.of(outcome.precoders, outcome.powers).beamformers
        reception = Reception.on(problem, beamformers)
        rotated = beamformers @ singular_modes(reception.whiten(reception.signal)).vectors
        state = Transmission.of_beamformers(rotated * phase_fixes(rotated))
        receivers = Reception.on(problem, state.beamformers).mmse_filters()
        return outcome._replace(precoders=state.precoders, powers=state.powers, receivers=receivers)


class LearnedWMMSE(WMMSEPrecoder):
    """One layer of `WMMSEPrecoder.unfolded`.

    From WMMSE's update `X` of the beamformers `W`, and the previous layer's `X'` and `W'`, it makes
    `Y = X + extrapolation (X - X') + relaxation (X - W) + memory (W - W')`, and it sends
    `Y + sharpening Y Y^H Y`.
    """

    def __init__(self) -> None:
        super().__init__(1, 0)
        self.continuation = LearnedLoading()  # the noise variance to design for
        self.loading = LearnedLoading()  # divides the term that holds the beamformers in place
        self.extrapolation = LearnedRelaxation()
        self.memory = LearnedRelaxation()
        self.relaxation = LearnedRelaxation()
        self.sharpening = LearnedRelaxation()  # moves power towards a user's stronger streams

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        def amount(module: nn.Module) -> Tensor:
            return module(reception).to(current.dtype)[..., None, None]

        current = state.beamformers
        previous, earlier = state.memory or (current, current)
        damping = (1 / self.loading(reception), current)
        plain = wmmse_update(problem, reception, self.continuation(reception), damping)
        ahead = plain + amount(self.extrapolation) * (plain - previous)
        ahead = ahead + amount(self.relaxation) * (plain - current)
        ahead = ahead + amount(self.memory) * (current - earlier)
        ahead = ahead + amount(self.sharpening) * (ahead @ (ahead.mH @ ahead))
        sent = Transmission.of_beamformers(within_budget(ahead, problem.topology))
        return sent._replace(memory=(plain, current))


def wmmse_update(
    problem: Problem,
    reception: Reception,
    noise: Tensor | None = None,
    damping: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The next beamformers `[B, K, Nt, d]`, as if the noise variance were `noise` `[B, K]`.

    For `damping`, see `budgeted_beamformers`.
    """
    whitened = reception.whiten(reception.signal.to(torch.complex128), noise)
    root = loaded_factor(gram(whitened.mH))  # of M = I + S^H Q^-1 S, which needs no inverse
    if problem.weights is not None:
        root = root * safe_sqrt(problem.weights)[..., None, None]
    return budgeted_beamformers(
        problem, reception.estimators(noise).to(root.dtype) @ root, root.mH, damping
    )
