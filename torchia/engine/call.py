"""What every solver is called with, and the options that all of them have."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchia import fusion
from torchia.engine.assembly import in_callers_layout, interleaved
from torchia.engine.gradients.implicit import is_implicit
from torchia.engine.plan import Plan, with_actual_precision
from torchia.engine.start import (
    Init,
    Start,
    checked_start,
    warn_of_added_streams,
    warn_of_users_left_off,
)
from torchia.engine.user_code import has_own_step, has_user_code, is_from_torchia
from torchia.problem.arguments import (
    ArrayLike,
    one_of,
    per_node,
    random_device,
    real_number,
    true_or_false,
    whole_number,
)
from torchia.problem.joint import MaskGroup, is_mask
from torchia.problem.network import Network
from torchia.problem.outcome import Progress, no_progress
from torchia.problem.parsing import checked_network, has_antenna_budgets
from torchia.problem.uplink import require_no_padding
from torchia.solution import Solution
from torchia.system import pytorch

BACKENDS = ("auto", "torch", "fused")


class Solver(nn.Module):
    """Checks a call, and hands it to `solve`. `IterativeSolver` describes the options."""

    takes_serving = False  # whether it handles shared transmitters and weights
    takes_budgets = False  # whether it handles a serving mask and `per_antenna`
    takes_link_models = False  # whether it handles `error_variance` and `subcarriers_per_block`
    takes_min_rates = False
    aligns_interference = False
    fills_budgets = True  # whether every transmitter always spends its whole budget
    adds_streams = False  # whether it may end with streams that `init` does not have
    depends_on_clusters = True  # whether it matters which users of a mask share a `Clusters` entry
    seed: int | None = None  # of its draws if the call has no generator; by default torch's own
    streams: Any = None
    _caps_streams = False  # a user's class may have `streams` with a meaning of its own

    def __init__(
        self,
        max_iterations: int,
        tolerance: float,
        history: bool,
        backend: str,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.max_iterations = whole_number("max_iterations", max_iterations, 1, 2**63 - 1)
        self.tolerance = real_number("tolerance", tolerance, 0)
        self.history = true_or_false("history", history)
        self.backend = one_of("backend", backend, BACKENDS)
        self._caps_streams = streams is not None or is_from_torchia(type(self))
        if streams is not None:
            per_node("streams", streams, None)
            self.streams = streams

    def choose_gradient(self, gradient: str | None) -> None:
        """For a constructor's `gradient`; see `is_implicit`."""
        if gradient is not None:
            self.gradient = one_of("gradient", gradient, ("implicit",))

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        """How it would run a checked call; `make_plan` explains the last two arguments."""
        raise NotImplementedError

    def check(self, network: Network, start: Start | None) -> None:
        """Refuse, or warn of, a network or a start that does not suit this solver."""

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        """The solution of a checked call. No `start` means the SVD."""
        raise NotImplementedError

    @pytorch.entry_point
    def forward(
        self,
        H: ArrayLike,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        init: Init = "svd",
        generator: torch.Generator | None = None,
        *,
        serving: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        per_antenna: bool | ArrayLike = False,
        progress: Progress | None = None,
        revive: bool | None = None,
        error_variance: ArrayLike | None = None,
        subcarriers_per_block: int | None = None,
        min_rates: ArrayLike | None = None,
        uplink: bool = False,
    ) -> Solution:
        """Design precoders for a batch of networks.

        Args:
            H: `[*batch, rx, tx, Nr, Nt]`, where `H[..., k, l, :, :]` goes from transmitter `l` to
                receiver `k`; or a nested list `H[k][l]` of `[*batch, Nr_k, Nt_l]`.
            power: each transmitter's budget, linear; broadcasts to `[*batch, tx]`.
            noise: each receiver's noise variance, linear; broadcasts to `[*batch, rx]`.
            init: `"svd"`, `"random"`, unit columns `[*batch, K, Nt, d]` or an earlier `Solution`.
            generator: the source of `init="random"`.
            serving: each receiver's transmitter, such as `[0, 0, 1, 1]`, where users share one.
                Or a boolean mask `[*batch, rx, tx]`, whose rows broadcast: marked transmitters all
                carry that user's streams, and precoders are `[*batch, K, tx * Nt, d]`.
            weights: of the rates in the sum; broadcasts to `[*batch, rx]`.
            per_antenna: `power` limits each of a transmitter's antennas instead. Or the
                antennas' own limits, which broadcast to `[*batch, tx, Nt]` and hold beside `power`.
            progress: called now and then with how many more channels have finished.
            revive: switch the streams that `init` has dropped back on, at a low power. By default
                they stay off, with a warning if that leaves a user without any.
            error_variance: `H` is the channel's conditional mean, and each entry's error has this
                variance; broadcasts to `[*batch, rx, tx]`. `rates` are then lower bounds, for
                which what arrives through the error counts as noise.
            subcarriers_per_block: the last batch axis of `H` is frequency, and each run of so many
                subcarriers shares beamformers `[*batch, blocks, K, Nt, d]`. `power` limits the mean
                over the subcarriers, and `rates` are means over them.
            min_rates: each user's least rate in bit/s/Hz; broadcasts to `[*batch, K]`. The
                solution's `feasible` says where they are met.
            uplink: the users are the transmitters, each with its own `power` and `weights`.
                `serving` lists each one's receiver. Or it is a mask `[*batch, rx, tx]` whose marked
                receivers combine their samples, and receive filters are `[*batch, K, rx * Nr, d]`.
        """
        generator = self._generator(generator)
        channel: Any = {
            "error_variance": error_variance,
            "subcarriers_per_block": subcarriers_per_block,
            "min_rates": min_rates,
            "uplink": uplink,
        }
        network, start = self._checked(
            H, power, noise, init, generator, serving, weights, per_antenna, revive, **channel
        )
        is_warm = revive is None and not isinstance(init, str)
        keeps_streams_off = is_warm and not self.adds_streams
        if start and keeps_streams_off and not has_user_code(self, overrides_only=True):
            warn_of_users_left_off(start, network)
        self.check(network, start)
        if self.tolerance and pytorch.is_recording():
            pytorch.refuse(
                "cannot be traced or exported while the data decide when it stops; "
                "set tolerance=0 and a small max_iterations"
            )
        if self.tolerance and pytorch.is_mapped(*inputs_of(self, network, start)):
            pytorch.refuse(
                "cannot run under vmap while the data decide when it stops; "
                "give H a batch axis instead, or set tolerance=0"
            )
        is_for_layers = getattr(self, "is_made_of_layers", False) or self.backend == "torch"
        with fusion.using(self.backend if is_for_layers else "auto"):
            solution = self._solve_groups(network, start, generator, progress or no_progress)
        if start is not None and self.adds_streams and not start.revives:
            warn_of_added_streams(init, start, solution)
        return solution

    @pytorch.entry_point
    def explain(
        self,
        H: ArrayLike,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        init: Init = "svd",
        generator: torch.Generator | None = None,
        **keywords: Any,
    ) -> Plan:
        """How a call with these arguments would run: its back end, kernel and precision, and why.

        It raises what that call would for bad arguments. It solves, compiles and draws nothing.

        Example:
            >>> from torchia import WMMSEPrecoder
            >>> plan = WMMSEPrecoder().explain(torch.ones(8, 8, 1, 1))
            >>> plan.backend, plan.kernel, plan.precision
            ('fused', 'pairs', torch.complex64)
        """
        random_device(generator)  # only to check it, since its state must not move
        keywords.pop("progress", None)
        network, start = self._checked(H, power, noise, init, torch.Generator(), **keywords)
        self.check(network, start)
        notes: tuple[str, ...] = ()
        if groups := self._groups(network):
            largest = max(groups, key=lambda group: len(group.rows))
            notes = (f"the masks split the batch into {len(groups)} parts; this is the largest",)
            network = network.of_group(largest)
        plan = with_actual_precision(self.plan(network, start, is_dry_run=True), network)
        return dataclasses.replace(plan, notes=plan.notes + notes)

    def _generator(self, given: torch.Generator | None) -> torch.Generator | None:
        if given is None and self.seed is not None:
            return torch.Generator().manual_seed(self.seed)
        return given

    def _checked(
        self,
        H: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        init: Init,
        generator: torch.Generator | None,
        serving: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        per_antenna: bool | ArrayLike = False,
        revive: bool | None = None,
        min_rates: ArrayLike | None = None,
        uplink: bool = False,
        **channel: Any,
    ) -> tuple[Network, Start | None]:
        # On an uplink every user has its own transmitter, whoever receives it.
        shared = None if true_or_false("uplink", uplink) else serving
        if not self.takes_budgets and (has_antenna_budgets(per_antenna) or is_mask(shared)):
            budgets = f"per_antenna={per_antenna!r:.40}"
            raise ValueError(
                f"{type(self).__name__} needs one transmitter per user and one budget per "
                f"transmitter, got {'a serving mask' if is_mask(shared) else budgets}; "
                "WMMSEPrecoder, SumRatePrecoder and the fair and linear precoders take that"
            )
        for name, value in (("serving", shared), ("weights", weights)):
            if value is not None and not self.takes_serving:
                raise ValueError(
                    f"{type(self).__name__} is defined only for the plain sum rate of "
                    f"transmitter-receiver pairs; WMMSEPrecoder and SumRatePrecoder take {name}="
                )
        if min_rates is not None and not self.takes_min_rates:
            raise ValueError(
                f"{type(self).__name__} cannot keep least rates; MinPowerPrecoder, SumRatePrecoder "
                "and EnergyEfficiencyPrecoder take min_rates="
            )
        options: Any = {**channel, "min_rates": min_rates, "uplink": uplink}
        network = checked_network(H, power, noise, serving, weights, per_antenna, **options)
        if self.aligns_interference:
            require_no_padding(network.uplink, type(self).__name__)
        for name, value in channel.items():
            if value is not None and not self.takes_link_models:
                raise ValueError(
                    f"this {type(self).__name__} is defined only for exact, flat channels; "
                    "WMMSEPrecoder and its unfolded(), SumRatePrecoder and the fair and linear "
                    f"precoders take {name}="
                )
        if network.link_model.blocks is not None and has_own_step(self):
            raise ValueError(
                f"{type(self).__name__} has a step or a layer of your own, and those get only flat "
                "channels; leave subcarriers_per_block unset, or use torchia's own"
            )
        if self._caps_streams and self.streams is not None:
            limits = per_node("streams", self.streams, network.users)
            topology = network.topology._replace(most_streams=limits)
            network = dataclasses.replace(network, topology=topology)
        start = checked_start(init, network, generator, self.fills_budgets)
        if revive is not None and true_or_false("revive", revive) and start is not None:
            start = start._replace(revives=True)
        return network, start

    def _groups(self, network: Network) -> tuple[MaskGroup, ...]:
        """The parts of the batch that this solver has to take one by one, if any."""
        widths = {group.width for group in network.groups}
        return network.groups if self.depends_on_clusters or len(widths) > 1 else ()

    def _solve_groups(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        """`solve`, for each `MaskGroup` apart if there are several, on the caller's antennas."""
        if not self._groups(network):
            solution = self.solve(network, start, generator, progress)
            return in_callers_layout(solution, network)
        parts, draws = [], None if generator is None else generator.get_state()
        for group in network.groups:
            if generator is not None and draws is not None:  # each draws what it would alone
                generator.set_state(draws)
            own = network.of_group(group)
            own_start = start and start.of_group(network, group, own.tx_antennas[0])
            parts.append(self._solve_groups(own, own_start, generator, progress))
        return interleaved(parts, [group.rows for group in network.groups], network.batch_shape)

    def extra_repr(self) -> str:
        return (
            f"max_iterations={self.max_iterations}, tolerance={self.tolerance}, "
            f"backend={self.backend!r}{self._streams_repr()}"
            + ", gradient='implicit'"
            * is_implicit(self)
        )

    def _streams_repr(self) -> str:
        is_capped = self._caps_streams and self.streams is not None
        return f", streams={self.streams}" if is_capped else ""


def inputs_of(solver: nn.Module, network: Network, start: Start | None) -> list[Tensor | None]:
    """Every tensor that a call depends on."""
    given = () if start is None else start[:2]
    return [*network.tensors, *given, *pytorch.tensors_of(solver)]
