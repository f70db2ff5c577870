"""Alexandropoulos and Papadias's reconfigurable algorithm."""

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchia.engine.iterative import IterativeSolver
from torchia.fusion import fused
from torchia.kernels.step import FusedStep
from torchia.layers import (
    LearnedLoading,
    LearnedRelaxation,
    LearnedTemperature,
    MMSEReceiver,
    PrewhitenedSVD,
    ReverseLinkMMSE,
    SoftplusWaterfilling,
    Waterfilling,
)
from torchia.linalg import Modes, settle_ties
from torchia.problem.normalized import Problem
from torchia.signals import Reception, Transmission
from torchia.solvers.replaceable import are_stock, layer_or
from torchia.solvers.unfolded import UnfoldedPrecoder

_STOCK = {
    "receiver": MMSEReceiver,
    "reverse_link": ReverseLinkMMSE,
    "svd": PrewhitenedSVD,
    "waterfilling": Waterfilling,
}


class ReconfigurablePrecoder(IterativeSolver):
    """Algorithm 1 of the paper: it aligns strong interference and ignores weak interference.

    Every user starts with all its streams, and waterfilling drops those that do not pay.
    docs/algorithm.md gives the iteration and where it falls short.

    Args:
        max_iterations, tolerance, history, backend, backward_steps, streams: see `IterativeSolver`.
        gradient: `"implicit"` converges fully, and gives all but `history` the exact derivative of
            that result. docs/derivatives.md has the cost and the limits.
        myopic: run Algorithm 2, whose transmitters need no interference covariance.
        orthonormalize: replace `G_k` by an orthonormal basis of its span; not in the paper.
        receiver, reverse_link, svd, waterfilling: a module to use in place of that layer.

    Example:
        >>> import torch
        >>> ReconfigurablePrecoder(backend="torch")(torch.eye(2)[None, None], power=6.0)
        Solution(batch=[], users=1, mean sum_rate=4, converged=1/1)
    """

    stays_in_span = True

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
        myopic: bool = False,
        orthonormalize: bool = False,
        receiver: nn.Module | None = None,
        reverse_link: nn.Module | None = None,
        svd: nn.Module | None = None,
        waterfilling: nn.Module | None = None,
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
        if myopic and svd is not None:
            raise ValueError("myopic=True sets up the default svd layer, but svd was replaced")
        if orthonormalize and reverse_link is not None:
            raise ValueError(
                "orthonormalize=True sets up the default reverse_link layer, "
                "but reverse_link was replaced"
            )
        self.receiver = layer_or("receiver", receiver, MMSEReceiver())
        self.reverse_link = layer_or("reverse_link", reverse_link, ReverseLinkMMSE(orthonormalize))
        self.svd = layer_or("svd", svd, PrewhitenedSVD(myopic))
        self.waterfilling = layer_or("waterfilling", waterfilling, Waterfilling())

    def step(
        self, problem: Problem, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        receivers = self.receiver(reception)
        directions = self.reverse_link(problem.channels, receivers, state)
        modes = self.svd(problem.channels, directions, reception)
        allocation = self.waterfilling(modes.gains)
        # At a tie the SVD's basis is arbitrary. Only with orthonormal directions is the next
        # iteration blind to that choice, so that there is a derivative to get right.
        is_orthonormal = getattr(self.reverse_link, "orthonormalize", False)
        sensitivity = allocation.sensitivity if is_orthonormal else None
        ties = (
            (None, None) if modes.ties is None or sensitivity is None else (modes.ties, sensitivity)
        )
        inputs = (modes.vectors, allocation.powers, *ties)
        (precoders,) = fused("ties", _settled, *inputs) or _settled(*inputs)
        return Transmission(precoders, allocation.powers, allocation.gates)

    @classmethod
    def unfolded(
        cls,
        layers: int = 10,
        *,
        pretrained: bool | str = False,
        design: str | None = None,
        shared: bool = False,
        temperature: float = 0.02,
        myopic: bool = False,
        orthonormalize: bool = True,
        receiver: nn.Module | None = None,
        reverse_link: nn.Module | None = None,
        svd: nn.Module | None = None,
        waterfilling: nn.Module | None = None,
        backend: str = "auto",
        streams: int | Sequence[int] | None = None,
    ) -> UnfoldedPrecoder:
        """A trainable network of `layers` iterations, called like the solver.

        Each iteration learns three diagonal loadings, an over-relaxation and the temperature of a
        soft waterfilling. They start neutral: as `temperature` goes to 0, the untrained network
        becomes the solver.

        Args:
            layers: how many iterations.
            pretrained: load weights that ship with torchia, made for the default settings. `True`
                or `"general"` are for all kinds of networks. `"rayleigh"` are for 3 users with
                4x4 Rayleigh links. `"over_the_air"` are five layers for `OverTheAirPrecoder`.
            design: `"general"` settings fade to neutral outside the range that training has seen,
                and `"basic"` ones do not. By default that of the weights, or else `"basic"`.
            shared: use one set of parameters for all iterations.
            temperature: the waterfilling's softness before training, as a share of the budget.
            myopic: as for the solver.
            orthonormalize: as for the solver, but on by default.
            receiver, reverse_link, svd, waterfilling: a module to use in place of that layer.
                Each iteration gets a copy of its own, unless `shared`.
            backend, streams: see `UnfoldedPrecoder`.
        """
        given = {
            "receiver": receiver,
            "reverse_link": reverse_link,
            "svd": svd,
            "waterfilling": waterfilling,
        }
        replaced = {name: layer for name, layer in given.items() if layer is not None}

        def stage() -> "ReconfigurablePrecoder":
            learned: dict[str, Any] = {
                "receiver": MMSEReceiver(LearnedLoading()),
                "reverse_link": ReverseLinkMMSE(
                    orthonormalize, LearnedLoading(), LearnedRelaxation()
                ),
                "svd": PrewhitenedSVD(myopic, LearnedLoading(abrupt=True)),
                "waterfilling": SoftplusWaterfilling(LearnedTemperature(temperature)),
            }
            learned |= replaced if shared else copy.deepcopy(replaced)
            return cls(1, 0, **learned)

        options = {"temperature": temperature, "myopic": myopic, "orthonormalize": orthonormalize}
        network = UnfoldedPrecoder(stage, layers, shared=shared, backend=backend, streams=streams)
        network.describe("reconfigurable", options)
        return network.prepared(design, pretrained)

    def fused_step(self) -> FusedStep | None:
        if not are_stock(self, _STOCK):
            return None
        options = (bool(self.svd.myopic), bool(self.reverse_link.orthonormalize))
        return FusedStep("reconfigurable", options, regroup=True)


def _settled(vectors: Tensor, powers: Tensor, ties: Any, sensitivity: Any) -> tuple[Tensor]:
    return Transmission.of(settle_ties(Modes(vectors, powers, ties), sensitivity), powers)[:1]
