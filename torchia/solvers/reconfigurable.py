"""Alexandropoulos and Papadias's reconfigurable algorithm."""

from torch import Tensor, nn

from torchia.kernels import FusedStep
from torchia.layers import MMSEReceiver, PrewhitenedSVD, ReverseLinkMMSE, Waterfilling
from torchia.signals import Reception, Transmission
from torchia.solvers.iterative import IterativeSolver


class ReconfigurablePrecoder(IterativeSolver):
    """Algorithm 1 of the paper: it aligns strong interference and ignores weak interference.

    Every user starts with all its streams, and waterfilling drops those that do not pay.
    docs/algorithm.md gives the iteration and where it falls short.

    Args:
        max_iterations, tolerance, history, backend: see `IterativeSolver`.
        myopic: run Algorithm 2, whose transmitters need no interference covariance.
        orthonormalize: replace `G_k` by an orthonormal basis of its span; not in the paper.
        receiver, reverse_link, svd, waterfilling: a module to use in place of that layer.

    Example:
        >>> import torch
        >>> ReconfigurablePrecoder(backend="torch")(torch.eye(2)[None, None], power=6.0)
        Solution(batch=[], users=1, mean sum_rate=4, converged=1/1)
    """

    def __init__(
        self,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        myopic: bool = False,
        orthonormalize: bool = False,
        receiver: nn.Module | None = None,
        reverse_link: nn.Module | None = None,
        svd: nn.Module | None = None,
        waterfilling: nn.Module | None = None,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend)
        if myopic and svd is not None:
            raise ValueError("myopic=True sets up the default svd layer, but svd was replaced")
        if orthonormalize and reverse_link is not None:
            raise ValueError(
                "orthonormalize=True sets up the default reverse_link layer, "
                "but reverse_link was replaced"
            )
        self.receiver = _layer("receiver", receiver, MMSEReceiver())
        self.reverse_link = _layer("reverse_link", reverse_link, ReverseLinkMMSE(orthonormalize))
        self.svd = _layer("svd", svd, PrewhitenedSVD(myopic))
        self.waterfilling = _layer("waterfilling", waterfilling, Waterfilling())

    def step(
        self, channels: Tensor, state: Transmission, reception: Reception, iteration: int
    ) -> Transmission:
        receivers = self.receiver(reception)
        directions = self.reverse_link(channels, receivers, state.gates)
        modes = self.svd(channels, directions, reception)
        allocation = self.waterfilling(modes.gains)
        return Transmission.of(modes.vectors, allocation.powers, allocation.gates)

    def fused_step(self) -> FusedStep | None:
        layers = (self.receiver, self.reverse_link, self.svd, self.waterfilling)
        stock = (MMSEReceiver, ReverseLinkMMSE, PrewhitenedSVD, Waterfilling)
        if (
            tuple(map(type, layers)) != stock
            or any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers)
            or type(self).step is not ReconfigurablePrecoder.step
        ):
            return None
        options = (bool(self.svd.myopic), bool(self.reverse_link.orthonormalize))
        return FusedStep("reconfigurable", options)


def _layer(name: str, replacement: nn.Module | None, default: nn.Module) -> nn.Module:
    if replacement is not None and not isinstance(replacement, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module instance, got {replacement!r}")
    return default if replacement is None else replacement
