"""Any module that maps channels to beamformers, with the call and the results of a solver."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchia.engine.assembly import spread
from torchia.engine.call import Solver
from torchia.linalg import abs2, phase_fixes, unit_columns
from torchia.metrics import checked_filters, mmse_receivers, user_rates
from torchia.problem.arguments import ArrayLike, as_tensor
from torchia.problem.link_budget import require_within_budgets
from torchia.problem.network import Network
from torchia.problem.normalized import weighted_sum
from torchia.problem.outcome import Progress
from torchia.problem.topology import first
from torchia.solution import Solution

_KEYWORDS = ("serving", "weights", "per_antenna", "init")


class OwnModule(nn.Module):
    """Calls `module(H, power)` in one way for training, `solve` and sweeps, and scores the result.

    The module gets `H` `[B, rx, tx, Nr, Nt]` for unit noise, and `power` as a tensor `[B, 1]`.
    `serving`, `weights`, `per_antenna` and `init` go along if they are set and it takes them.
    """

    takes_serving = takes_budgets = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, parameters = module, inspect.signature(module.forward).parameters
        takes_any = any(x.kind == x.VAR_KEYWORD for x in parameters.values())
        self.keywords = {x for x in _KEYWORDS if takes_any or x in parameters}

    def forward(
        self,
        H: ArrayLike,
        power: Tensor | float = 1.0,
        noise: float = 1.0,
        init: Any = "svd",
        generator: torch.Generator | None = None,
        *,
        serving: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        per_antenna: bool = False,
        progress: Progress | None = None,
    ) -> Solution:
        network = Network.of(H, power / noise, 1.0, serving, weights, per_antenna)
        ratio = as_tensor("power", power / noise).to(network.device, network.dtype.to_real())
        start = None if isinstance(init, str) and init == "svd" else init
        given = dict(zip(_KEYWORDS, (serving, weights, per_antenna or None, start), strict=True))
        options = {name: given[name] for name in self.keywords if given[name] is not None}
        links = network if network.joint is None else Network.unpooled(H, serving)
        channels = links.channels.to(network.dtype)
        found = self.module(channels, ratio.expand(*network.batch_shape, 1), **options)
        sent = _checked_beamformers(found, network)
        rates = user_rates(network.channels, sent, serving=network.topology.serving)
        columns, once = unit_columns(sent), rates.new_ones(network.batch_shape, dtype=torch.int64)
        phases, beamformers = phase_fixes(columns), sent * noise**0.5
        if progress:
            progress(once.numel())
        solution = Solution(
            precoders=columns * phases,
            powers=abs2(beamformers).sum(-2),
            beamformers=beamformers * phases,
            receivers=mmse_receivers(replace(network, joint=None), sent.detach()) * phases.detach(),
            rates=rates,
            sum_rate=weighted_sum(rates, network.weights),
            streams=(columns != 0).any(-2).sum(-1),
            iterations=getattr(found, "iterations", once),
            converged=getattr(found, "converged", once.bool()),
            history=getattr(found, "history", None),
        )
        return solution if network.joint is None else spread(solution, network.joint)


def as_solver(module: nn.Module) -> nn.Module:
    return module if isinstance(module, Solver) else OwnModule(module)


def _checked_beamformers(found: Any, network: Network) -> Tensor:
    if not isinstance(found, Solution | Tensor):
        raise TypeError(
            f"a precoder must return a Solution or beamformers, got {type(found).__name__}"
        )
    given = found if isinstance(found, Tensor) else found.beamformers
    sent = checked_filters("beamformers", given, -1, network).to(network.dtype)
    if min(network.topology.tx_antennas) < sent.shape[-2]:  # padded antennas send nothing
        sent = sent * first(network.topology.tx_antennas, sent.shape[-2], sent.device).unsqueeze(-1)
    require_within_budgets(network, sent)
    return sent
