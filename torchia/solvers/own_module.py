"""A user's precoder, called and checked in one way by `solve`, `sweep` and `fit`."""

import inspect
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchia.engine.assembly import spread
from torchia.engine.call import Solver
from torchia.engine.user_code import has_user_code
from torchia.linalg import abs2, phase_fixes, unit_columns
from torchia.metrics import checked_filters, mmse_receivers, user_rates
from torchia.problem.arguments import ArrayLike, as_tensor, complex_dtype
from torchia.problem.budget_checks import require_within_budgets
from torchia.problem.network import Network
from torchia.problem.normalized import weighted_sum
from torchia.problem.outcome import Progress
from torchia.problem.topology import first
from torchia.solution import Solution, with_fields

_KEYWORDS = ("serving", "weights", "per_antenna", "init")


class OwnModule(nn.Module):
    """Calls `module(H, power)`, checks its budgets, and scores it on the channels as they came.

    The module gets a copy of `H` `[B, rx, tx, Nr, Nt]` for unit noise, and `power` as a tensor
    `[B, 1]`. `serving`, `weights`, `per_antenna` and `init` go along if they are set and it takes
    them. It may be any callable, or a solver with a user's code in it.

    Attributes:
        takes_float_power: give it `power` as a number and unequal antennas as a nested list, as
            classes for released sweeps expect.
        clock, seconds: how a sweep times the module, and its last call without the checks.
    """

    def __init__(self, module: Callable[..., Any]) -> None:
        super().__init__()
        if not callable(module):
            raise TypeError(f"a precoder must be callable, got {type(module).__name__}")
        self.module, self.takes_float_power = module, False
        self.clock: Callable[[], float] = time.perf_counter
        self.seconds = 0.0
        self.takes_serving = module.takes_serving if isinstance(module, Solver) else True
        function = module.forward if isinstance(module, nn.Module) else module
        parameters = inspect.signature(function).parameters
        takes_any = any(x.kind == x.VAR_KEYWORD for x in parameters.values())
        self.keywords = {x for x in _KEYWORDS if takes_any or x in parameters}
        if isinstance(module, Solver):
            self.keywords |= {"generator", "progress"} & parameters.keys()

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
        given = {
            "serving": serving,
            "weights": weights,
            "per_antenna": per_antenna or None,
            "init": None if isinstance(init, str) and init == "svd" else init,
            "generator": generator,
            "progress": progress,
        }
        if given["init"] is not None and "init" not in self.keywords:
            raise ValueError("init must be 'svd' for a precoder that takes no argument init")
        options = {name: given[name] for name in self.keywords if given[name] is not None}
        links = network if network.joint is None else Network.without_clusters(H, serving)
        began = self.clock()
        found = self._designed(links, power / noise, options)
        self.seconds = self.clock() - began
        sent = _checked_beamformers(found, network)
        if progress and "progress" not in options:
            progress(network.batch_shape.numel())
        return _scored(network, sent, noise, found)

    def _designed(self, network: Network, power: Tensor | float, options: dict[str, Any]) -> Any:
        def call(dtype: torch.dtype) -> Any:
            channels = network.channels.to(dtype, copy=True)
            copies = {name: _copied(value) for name, value in options.items()}
            if self.takes_float_power or isinstance(self.module, Solver):
                found = self.module(network.as_given(channels), _copied(power), **copies)
            else:
                budgets = as_tensor("power", power).to(network.device, dtype.to_real())
                budgets = budgets.expand(*network.batch_shape, 1).clone()
                found = self.module(channels, budgets, **copies)
            if isinstance(found, Solution) and not torch.equal(
                channels, network.channels.to(dtype)
            ):
                # These two cannot be measured again, and may be those of the changed channels.
                return with_fields(found, {"history": None, "objective": None})
            return found

        try:
            return call(network.dtype)
        except RuntimeError:  # PyTorch's products refuse to mix precisions
            weights = self.module.parameters() if isinstance(self.module, nn.Module) else ()
            others = {complex_dtype(x.dtype) for x in weights} - {network.dtype}
            if not others:
                raise
        return call(others.pop())


def as_solver(module: Callable[..., Any]) -> nn.Module:
    """torchia's own solvers as they are, and anything with a user's code as an `OwnModule`."""
    return module if isinstance(module, Solver) and not has_user_code(module) else OwnModule(module)


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    return [*value] if isinstance(value, list) else value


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


def _scored(network: Network, sent: Tensor, noise: float, found: Any) -> Solution:
    """For beamformers `sent` at unit noise. Only what cannot be measured is taken from `found`."""
    rates = user_rates(network.channels, sent, serving=network.topology.serving)
    columns, once = unit_columns(sent), rates.new_ones(network.batch_shape, dtype=torch.int64)
    phases, beamformers = phase_fixes(columns), sent * noise**0.5
    reported = vars(found) if isinstance(found, Solution) else {}
    solution = Solution(
        precoders=columns * phases,
        powers=abs2(beamformers).sum(-2),
        beamformers=beamformers * phases,
        receivers=mmse_receivers(replace(network, joint=None), sent.detach()) * phases.detach(),
        rates=rates,
        sum_rate=weighted_sum(rates, network.weights),
        streams=(columns != 0).any(-2).sum(-1),
        iterations=reported.get("iterations", once),
        converged=reported.get("converged", once.bool()),
        history=reported.get("history"),
        objective=reported.get("objective"),
    )
    return solution if network.joint is None else spread(solution, network.joint)
