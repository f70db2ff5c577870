"""A user's precoder, called and checked in one way by `solve`, `sweep` and `fit`."""

import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchia.engine.assembly import in_callers_layout
from torchia.engine.call import Solver
from torchia.engine.user_code import has_user_code
from torchia.linalg import abs2, phase_fixes, unit_columns
from torchia.metrics import checked_filters, meets, mmse_receivers, rates_of
from torchia.problem.arguments import ArrayLike, as_tensor, complex_dtype
from torchia.problem.blocks import without_frequency
from torchia.problem.budget_checks import require_within_budgets
from torchia.problem.channel_array import checked_channels
from torchia.problem.network import Network
from torchia.problem.normalized import weighted_sum
from torchia.problem.outcome import Progress
from torchia.problem.parsing import checked_network, has_antenna_budgets, without_clusters
from torchia.solution import Solution, with_fields

_KEYWORDS = (
    "serving",
    "weights",
    "per_antenna",
    "init",
    "error_variance",
    "subcarriers_per_block",
    "min_rates",
    "uplink",
)


class OwnModule(nn.Module):
    """Calls `module(H, power)`, checks its budgets, and scores it on the channels as they came.

    The module gets a copy of `H` `[B, rx, tx, Nr, Nt]` for unit noise, and `power` as a tensor
    `[B, 1]`. A solver's other keywords and `init` go along if they are set and it takes
    them, `error_variance` as a tensor `[B, rx, tx]`. With `subcarriers_per_block`, `H` has its
    frequency axis after `B`. It may be any callable, or a solver with a user's code in it.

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
        per_antenna: bool | ArrayLike = False,
        progress: Progress | None = None,
        error_variance: ArrayLike | None = None,
        subcarriers_per_block: int | None = None,
        min_rates: ArrayLike | None = None,
        uplink: bool = False,
    ) -> Solution:
        channel: Any = {
            "error_variance": error_variance,
            "subcarriers_per_block": subcarriers_per_block,
            "min_rates": min_rates,
            "uplink": uplink,
        }
        if not isinstance(per_antenna, bool | np.bool_):
            per_antenna = as_tensor("per_antenna", per_antenna) / noise
        network = checked_network(H, power / noise, 1.0, serving, weights, per_antenna, **channel)
        given = {
            "serving": serving,
            "weights": weights,
            "per_antenna": per_antenna if has_antenna_budgets(per_antenna) else None,
            "init": None if isinstance(init, str) and init == "svd" else init,
            "generator": generator,
            "progress": progress,
            **channel,
            "uplink": uplink or None,
        }
        if uplink and "uplink" not in self.keywords:
            raise ValueError("uplink must be False for a precoder that takes no argument uplink")
        if given["init"] is not None and "init" not in self.keywords:
            raise ValueError("init must be 'svd' for a precoder that takes no argument init")
        if subcarriers_per_block is not None and "subcarriers_per_block" not in self.keywords:
            raise ValueError(
                "a precoder must take subcarriers_per_block to be used with blocks, and return "
                "beamformers [B, blocks, K, Nt, d]"
            )
        if network.blocks is not None:
            given["error_variance"] = without_frequency(
                given["error_variance"], 2, network.batch_shape
            )
        options = {name: given[name] for name in self.keywords if given[name] is not None}
        links = network
        if network.joint is not None or network.blocks is not None or uplink:
            links = without_clusters(H, [0] * checked_channels(H).matrices.shape[-4])
        began = self.clock()
        found = self._designed(links, network.batch_shape, power / noise, options)
        self.seconds = self.clock() - began
        sent = _checked_beamformers(found, network)
        if progress and "progress" not in options:
            progress(network.batch_shape.numel())
        return _scored(network, sent, noise, found)

    def _designed(
        self, network: Network, batch: torch.Size, power: Tensor | float, options: dict[str, Any]
    ) -> Any:
        def call(dtype: torch.dtype) -> Any:
            channels = network.channels.to(dtype, copy=True)
            copies = {name: _copied(value) for name, value in options.items()}
            if "error_variance" in copies and not isinstance(self.module, Solver):
                errors = as_tensor("error_variance", copies["error_variance"]).to(channels.real)
                axes = channels.shape[:-4] if errors.ndim > len(batch) + 2 else batch
                copies["error_variance"] = errors.expand(*axes, *channels.shape[-4:-2]).clone()
            if self.takes_float_power or isinstance(self.module, Solver):
                found = self.module(network.as_given(channels), _copied(power), **copies)
            else:
                budgets = as_tensor("power", power).to(network.device, dtype.to_real())
                budgets = budgets.expand(*batch, 1).clone()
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


def takes(solver: nn.Module, keyword: str) -> bool:
    """Whether what `as_solver` returned designs for `min_rates`, or for a link model's keyword."""
    flag = "takes_min_rates" if keyword == "min_rates" else "takes_link_models"
    if isinstance(solver, OwnModule):
        module = solver.module
        return keyword in solver.keywords and (
            not isinstance(module, Solver) or getattr(module, flag)
        )
    return bool(getattr(solver, flag))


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
    if min(network.topology.tx_antennas) < network.link_shape[1]:  # padded antennas send nothing
        sent = sent * network.beamformer_rows()
    require_within_budgets(network, sent)
    return sent


def _scored(network: Network, sent: Tensor, noise: float, found: Any) -> Solution:
    """For beamformers `sent` at unit noise. Only what cannot be measured is taken from `found`."""
    rates = rates_of(network, sent)
    columns, once = unit_columns(sent), rates.new_ones(network.batch_shape, dtype=torch.int64)
    phases, beamformers = phase_fixes(columns), sent * noise**0.5
    turns = phases.detach() if network.link_model.blocks is None else phases.detach().unsqueeze(-4)
    reported = vars(found) if isinstance(found, Solution) else {}
    solution = Solution(
        precoders=columns * phases,
        powers=abs2(beamformers).sum(-2),
        beamformers=beamformers * phases,
        receivers=mmse_receivers(network, sent.detach()) * turns,
        rates=rates,
        sum_rate=weighted_sum(rates, network.weights),
        streams=(columns != 0).any(-2).sum(-1),
        iterations=reported.get("iterations", once),
        converged=reported.get("converged", once.bool()),
        history=reported.get("history"),
        objective=reported.get("objective"),
        feasible=None if network.min_rates is None else meets(rates.detach(), network.min_rates),
    )
    return in_callers_layout(solution, network)
