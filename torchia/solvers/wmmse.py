"""The weighted MMSE algorithm of Shi, Razaviyayn, Luo and He."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchia.algorithms.wmmse import with_separated_streams
from torchia.engine.gradients.maximum import Maximum
from torchia.engine.gradients.modes import Gradient
from torchia.engine.iterative import IterativeSolver
from torchia.engine.user_code import behaves_like, fused_step_of
from torchia.kernels.step import FusedStep
from torchia.layers import (
    BudgetedTransmitter,
    LearnedLoading,
    LearnedRelaxation,
    MMSEEstimator,
    MSEWeights,
)
from torchia.layers.budgeted_transmitter import fused_update
from torchia.layers.extrapolation import extrapolated, extrapolated_by_block
from torchia.learning.designs import Redesignable, RobustModule
from torchia.learning.message_passing import Graph, MessagePassing, Survey
from torchia.linalg import abs2
from torchia.problem.arguments import is_validated
from torchia.problem.budget_checks import overspending
from torchia.problem.network import Network
from torchia.problem.normalized import Problem
from torchia.problem.objectives import WeightedSumRate
from torchia.problem.outcome import Outcome
from torchia.signals import Reception, Transmission
from torchia.solvers.replaceable import are_stock, layer_or
from torchia.solvers.unfolded import UnfoldedPrecoder, needs_no_arguments
from torchia.system.pytorch import seen

_STOCK = {"receiver": MMSEEstimator, "weighting": MSEWeights, "transmitter": BudgetedTransmitter}
_BASIC = {"continuation", "loading", "extrapolation", "memory", "relaxation", "sharpening"}
_LEARNED = {*_BASIC, "survey", "messages"}


class WMMSEPrecoder(IterativeSolver):
    """Raises the weighted sum rate, and never lowers it. Users may share a transmitter.

    With `U_k = B_k^-1 H_kk W_k` and `M_k = w_k (I - U_k^H H_kk W_k)^-1`, the next beamformers are
    `W_k = (sum_l H_lk^H U_l M_l U_l^H H_lk + mu I)^-1 H_kk^H U_k M_k`, with the least `mu` that
    keeps the transmitter's budget. A transmitter may end up spending less than that.

    Args:
        max_iterations, tolerance, history, backend, backward_steps, streams: see `IterativeSolver`.
        gradient: `"implicit"` converges fully, and gives all but `history` the exact derivative of
            that result. docs/derivatives.md has the cost and the limits.
        receiver, weighting, transmitter: a module to use in place of `MMSEEstimator`, `MSEWeights`
            or `BudgetedTransmitter`, which is called with all of that layer's arguments.
    """

    takes_serving = takes_budgets = takes_link_models = stays_in_span = True
    fills_budgets = False

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        backward_steps: int | None = None,
        gradient: str | None = None,
        streams: int | Sequence[int] | None = None,
        receiver: nn.Module | None = None,
        weighting: nn.Module | None = None,
        transmitter: nn.Module | None = None,
    ) -> None:
        super().__init__(
            max_iterations,
            tolerance,
            history,
            backend,
            backward_steps=backward_steps,
            streams=streams,
        )
        self.choose_gradient(gradient)
        self.receiver = layer_or("receiver", receiver, MMSEEstimator())
        self.weighting = layer_or("weighting", weighting, MSEWeights())
        self.transmitter = layer_or("transmitter", transmitter, BudgetedTransmitter())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, kind in _STOCK.items():  # the oldest pickles have no layers
            if not hasattr(self, name):
                self.add_module(name, kind())

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        return _within_budgets(problem, state)

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        return Transmission.of_beamformers(self.update(problem, reception))

    def update(
        self,
        problem: Problem,
        reception: Reception,
        noise: Tensor | None = None,
        damping: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """The next beamformers `[B, K, Nt, d]`, as if the noise variance were `noise` `[B, K]`."""
        if (
            are_stock(self, _STOCK)
            and (found := fused_update(problem, damping, reception, noise)) is not None
        ):
            return found
        noise = None if noise is None else problem.link_model.spread(noise)
        receivers, mse_weights = self.receiver(reception, noise), self.weighting(reception, noise)
        if type(self.weighting) is not MSEWeights:
            _require_definite(mse_weights)
        sent = self.transmitter(problem, receivers, mse_weights, damping)
        is_replaced = type(self.transmitter) is not BudgetedTransmitter
        if is_replaced and (complaint := overspending(problem, sent)):
            raise ValueError(complaint)
        return sent

    @classmethod
    def unfolded(
        cls,
        layers: int = 10,
        *,
        pretrained: bool | str = False,
        design: str | None = None,
        shared: bool = False,
        receiver: nn.Module | None = None,
        weighting: nn.Module | None = None,
        transmitter: nn.Module | None = None,
        backend: str = "auto",
        streams: int | Sequence[int] | None = None,
    ) -> UnfoldedPrecoder:
        """A trainable network of `layers` iterations, called like the solver.

        Each iteration learns the noise level to work at, a loading of the transmit filters, and how
        far to extrapolate. They start neutral, which is plain WMMSE. With `design="general"` they
        come from messages between neighbours, and so do a user's priority and power.
        `design="robust"` also sees how large the errors are, and how much a block's links vary.

        Args:
            pretrained: `"general"` weights are trained on exact, flat channels, and `"robust"` ones
                on estimates and blocks. `True` takes whichever of the two suits each call.
                `"rayleigh"` are for 3 users with 4x4 Rayleigh links.
            layers, design, shared, backend, streams: as for `ReconfigurablePrecoder.unfolded`.
            receiver, weighting, transmitter: likewise, for this solver's layers.
        """
        given = {"receiver": receiver, "weighting": weighting, "transmitter": transmitter}
        replaced = {name: layer for name, layer in given.items() if layer is not None}

        def stage() -> LearnedWMMSE:
            return _learned_class(cls)(**replaced if shared else copy.deepcopy(replaced))

        network = UnfoldedPrecoder(stage, layers, shared=shared, backend=backend, streams=streams)
        network.describe("wmmse", {})
        return network.prepared(design, pretrained)

    def fused_step(self) -> FusedStep | None:
        return FusedStep("wmmse") if are_stock(self, _STOCK) else None

    def implicit_gradient(self, network: Network) -> Gradient:
        if fused_step_of(self) is None:  # a user's step or layer may settle elsewhere
            return super().implicit_gradient(network)
        return Maximum(WeightedSumRate(), network, self.max_iterations, self.backend)

    def split(self, beamformers: Tensor) -> Transmission:
        return Transmission.of_beamformers(beamformers)

    def finish(self, problem: Problem, outcome: Outcome) -> Outcome:
        return with_separated_streams(problem, outcome, self.split)


def _within_budgets(problem: Problem, state: Transmission) -> Transmission:
    """Enforce budgets of single antennas on a state that keeps only each transmitter's total."""
    if problem.budgets.is_per_transmitter:
        return state
    sent = problem.project(state.beamformers)
    return Transmission.of_beamformers(sent)._replace(memory=state.memory)


def _require_definite(weights: Tensor) -> None:
    if not is_validated(weights):
        return
    M = seen(weights).detach().to(torch.complex128)
    is_hermitian = abs2(M - M.mH).sum((-2, -1)) < 1e-10 * abs2(M).sum((-2, -1))
    if not (is_hermitian & (torch.linalg.cholesky_ex(M).info == 0)).all():
        raise ValueError(
            "weighting must return Hermitian positive definite matrices [B, K, d, d], but got "
            "others; for example, return A @ A.mH plus a little of the identity"
        )


class LearnedWMMSE(WMMSEPrecoder, Redesignable):
    """One layer of `WMMSEPrecoder.unfolded`. Its `memory` is `extrapolated`'s, then any `Graph`."""

    def __init__(self, **layers: Any) -> None:
        super().__init__(**layers)  # which may be a user's, with other arguments than WMMSE's
        self.max_iterations, self.tolerance = 1, 0.0
        self._add(is_general=False)

    def redesign(self, design: str) -> None:
        if (design != "basic") != hasattr(self, "messages"):
            self._rebuild(is_general=design != "basic")
        for part in self.modules():
            if isinstance(part, RobustModule):
                part.redesign(design)

    def _rebuild(self, is_general: bool) -> None:
        before = {name: part for name, part in self.named_children() if name in _LEARNED}
        like = next(nn.ModuleDict(before).parameters())
        for name in _LEARNED.intersection(dir(self)):
            delattr(self, name)
        self._add(is_general)
        for name, part in self.named_children():
            if name in _LEARNED:
                part.to(like).requires_grad_(like.requires_grad).train(self.training)

    def _add(self, is_general: bool) -> None:
        if is_general:
            self.survey, self.messages = Survey(), MessagePassing()
            return
        self.continuation = LearnedLoading()  # the noise variance to design for
        self.loading = LearnedLoading()  # divides the curvature in a user's own signal
        self.extrapolation = LearnedRelaxation()  # this and the rest are `extrapolated`'s amounts
        self.memory = LearnedRelaxation()
        self.relaxation = LearnedRelaxation()
        self.sharpening = LearnedRelaxation()

    def begin(self, problem: Problem, state: Transmission) -> Transmission:
        state = super().begin(problem, state)
        graph = self.survey(problem, state) if hasattr(self, "survey") else ()
        return state._replace(memory=(*[state.beamformers] * 2, *graph))

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        current, model = state.beamformers, problem.link_model
        previous, earlier, *graph = state.memory or (current, current)
        if hasattr(self, "messages"):
            if not graph or any(name in _BASIC for name, _ in self.named_children()):
                raise ValueError(
                    "a layer of the general design must follow its network's first one, and has "
                    f"none of {sorted(_BASIC)}; use design='basic' or pretrained='rayleigh'"
                )
            chosen, graph = self.messages(problem, state, reception, Graph(*graph))
            noise, damping, priority, boost, amounts, error_scale = chosen
            if error_scale is not None:
                model = model.with_scaled_errors(error_scale)
                priority = priority + 0 * error_scale  # DDP wants a gradient, also without errors
            weights = Graph(*graph).user_weights * priority
            problem = problem._replace(weights=weights, link_model=model)
        else:
            noise, damping = self.continuation(reception), self.loading(reception).reciprocal()
            learned = (self.extrapolation, self.relaxation, self.memory, self.sharpening)
            boost, amounts = None, torch.stack([module(reception) for module in learned], -1)
            noise, damping, amounts = map(model.block_means, (noise, damping, amounts))
        plain = self.update(problem, reception, noise, (damping, current))
        step = (plain, previous, current, earlier), amounts, boost, problem.topology
        blocks = model.blocks
        sent = extrapolated(*step) if blocks is None else extrapolated_by_block(*step, blocks)
        return _within_budgets(problem, sent._replace(memory=(*sent.memory, *graph)))


def _learned_class(solver: type[WMMSEPrecoder]) -> type[LearnedWMMSE]:
    """The class of a layer of `solver.unfolded()`, with the methods that `solver` overrides."""
    if solver is WMMSEPrecoder:
        return LearnedWMMSE
    if behaves_like(solver) is WMMSEPrecoder and not needs_no_arguments(solver):
        return LearnedWMMSE
    if solver.step is not WMMSEPrecoder.step:
        raise ValueError(
            f"{solver.__name__}.unfolded() needs WMMSE's step, but that class overrides it; "
            f"override update instead, or use UnfoldedPrecoder({solver.__name__}())"
        )
    base: type = solver
    return _combined_class(base)


@functools.cache
def _combined_class(solver: type) -> type[LearnedWMMSE]:
    members = {
        "__module__": solver.__module__,
        "__reduce__": lambda layer: (_blank_layer, (solver,), layer.__getstate__()),
    }
    return type(f"Learned{solver.__name__}", (LearnedWMMSE, solver), members)


def _blank_layer(solver: type[WMMSEPrecoder]) -> LearnedWMMSE:
    """For pickles, which cannot find a class that was made at run time by its name."""
    return object.__new__(_learned_class(solver))
