"""Compute one piece of a sweep: design precoders on estimated channels, and score on true ones."""

import time
from typing import Any

import torch
from torch import Tensor, nn

from torchia import fusion
from torchia.channels.drop import reversed_links
from torchia.engine.call import Solver
from torchia.experiments.sweeps import capacity_curve
from torchia.experiments.sweeps.channels import SweepChannels, Truth
from torchia.experiments.sweeps.config import (
    ENTRY_KEYS,
    TOLD_KEYS,
    Point,
    SweepConfig,
    is_over_the_air,
)
from torchia.experiments.sweeps.demands import antenna_budgets, min_rates_at, power_results
from torchia.experiments.sweeps.grid import PILOT_POWERS, PILOT_SETTINGS
from torchia.experiments.sweeps.run_folder import OVERHEAD, Piece
from torchia.io.checkpoints import load_solver
from torchia.kernels import cache
from torchia.metrics import user_rates
from torchia.problem.blocks import Blocks
from torchia.problem.outcome import joined_histories
from torchia.problem.parsing import checked_network
from torchia.solvers.constrained import ConstrainedSolver
from torchia.solvers.energy_efficiency import EnergyEfficiencyPrecoder
from torchia.solvers.over_the_air import OverTheAirPrecoder, default_options, over_the_air
from torchia.solvers.own_module import OwnModule, as_solver, takes
from torchia.solvers.registry import PRETRAINED, build
from torchia.solvers.unfolded import DEFAULT_WEIGHTS

_MAX_ENTRIES = 2**27  # channel coefficients in memory at once, but at least one draw


class Worker:
    """Computes pieces on one device. `shipped` names the weights that `pretrained=True` means."""

    def __init__(self, config: SweepConfig, device: torch.device, shipped: str) -> None:
        self.channels, self.shipped = SweepChannels(config), shipped
        self.config, self.device, self.points = config, device, config.points
        self.entries = list(config.solvers.values())
        self.solvers = [self._solver(label, entry) for label, entry in config.solvers.items()]
        self.batch_sizes: dict[tuple[Any, ...], int] = {}  # by `_shape_key` and solver index
        # One channel of each size finds mistakes before anything is written, and keeps compilation
        # out of the timings.
        keys = [*map(self._shape_key, self.points)]
        for size, point in {key: i for i, key in enumerate(keys)}.items():
            for index, (label, solver) in enumerate(zip(config.solvers, self.solvers, strict=True)):
                self.batch_sizes[size, index] = self._batch_size(Piece(point, index, 0, 1))
                if isinstance(solver, OwnModule) and not solver.takes_float_power:
                    alike = [i for i, key in enumerate(keys) if key == size]
                    by_snr = {self.points[i].get("snr_db"): i for i in alike}
                    trials = (Piece(i, index, 0, 1) for i in by_snr.values())
                    is_needed = any(self._needs_float_power(solver, piece) for piece in trials)
                    solver.takes_float_power = is_needed
                try:
                    self._solve(Piece(point, index, 0, 1))
                except ValueError as error:
                    raise ValueError(f"solvers.{label}: {error}") from error

    def _shape_key(self, point: Point) -> tuple[Any, ...]:
        """What in a grid point can affect the shape of its networks, or a solver's kernel."""
        ignored = ["kappa", "alpha", "estimation_error", "snr_db", "min_rate"]
        ignored += [*PILOT_POWERS, *PILOT_SETTINGS]
        is_told = any(entry.get("told_error") for entry in self.entries)
        has_error = is_told and bool(point.get("estimation_error"))
        return has_error, *(value for name, value in point.items() if name not in ignored)

    @torch.no_grad()
    def _needs_float_power(self, solver: OwnModule, piece: Piece) -> bool:
        """Whether a user's module works with a float `power`, but not with a tensor `[B, 1]`.

        The trial's `B` differs from every other axis, so that a tensor cannot broadcast by chance.
        """
        if isinstance(solver.module, Solver):  # which always gets a number
            return False
        truth, estimate, power, call = self._inputs(piece)
        sizes = {*estimate.shape, estimate.shape[-3] * estimate.shape[-1]}
        rows = [0] * min({*range(2, 10)} - sizes)
        H, call = truth.network.as_given(estimate[rows]), _of_networks(call, rows)

        def rates(takes_float_power: bool) -> Tensor | None:
            solver.takes_float_power = takes_float_power
            try:
                with torch.random.fork_rng([]):
                    return solver(H, power, **call).rates
            except Exception:  # a real error is raised again by the run that follows
                return None

        with_float, with_tensor = rates(True), rates(False)
        if with_float is None:
            return False
        return with_tensor is None or not torch.allclose(with_float, with_tensor, 1e-3, 1e-3)

    def _batch_size(self, piece: Piece) -> int:
        """How many channels the solver gets at once. A GPU kernel is compiled now or not at all."""
        truth, estimate, _, call = self._inputs(piece)
        is_fused, solver, draw = False, self.solvers[piece.solver], self.config.draw_size
        if isinstance(inner := _unwrapped(solver), OverTheAirPrecoder):  # a draw has one generator
            return draw
        if isinstance(inner, Solver):
            problem = {name: x for name, x in call.items() if name not in ("init", "weights")}
            count = len(self.points) * self.channels.count * len(estimate)
            is_fused = inner.plan(checked_network(estimate, **problem), None, count).is_fused
        if self.device.type == "cpu" and not is_fused:  # PyTorch's rounding varies with the batch
            return draw
        return max(_MAX_ENTRIES // (draw * truth.network.channels.numel()), 1) * draw

    def _solver(self, label: str, entry: dict[str, Any]) -> nn.Module:
        options = {k: x for k, x in entry.items() if k not in ("solver", *ENTRY_KEYS)}
        try:
            if entry.get("solver") == capacity_curve.NAME:
                return capacity_curve.CapacityCurve(self.config, options)
            if entry.get("solver") == "energy_efficiency":
                options = self._with_consumption(options)
            if path := options.pop("checkpoint", None):
                solver = load_solver(path, entry.get("solver"), options)
            else:
                if is_over_the_air(entry):
                    options = default_options(entry["solver"], options)
                wants_default = options.get("pretrained", True) is True and "design" not in options
                is_older = self.shipped != DEFAULT_WEIGHTS
                if wants_default and is_older and entry["solver"] in list(PRETRAINED):
                    options["pretrained"] = self.shipped
                solver = build(entry["solver"], **options)
            if is_over_the_air(entry):
                solver = over_the_air(solver, entry["over_the_air"], "over_the_air")
            elif isinstance(solver, OverTheAirPrecoder) and entry.get("over_the_air") is False:
                solver = solver.solver
            if isinstance(solver, OverTheAirPrecoder):
                self._require_true_channels()
        except ValueError as error:
            raise ValueError(f"solvers.{label}: {error}") from error
        if isinstance(inner := solver, Solver):
            inner.history = self.config.history
        solver = as_solver(inner).to(self.device).eval()
        if isinstance(solver, OwnModule):
            solver.clock = self._clock
        for key, (keyword, is_told) in zip(TOLD_KEYS, self.config.told(entry).items(), strict=True):
            if is_told and not takes(solver, keyword):
                raise ValueError(
                    f"solvers.{label} must take {keyword} or have {key}: false, "
                    f"got {type(inner).__name__}, which does not take it"
                )
        return solver

    def _with_consumption(self, options: dict[str, Any]) -> dict[str, Any]:
        names = ("circuit_power", "amplifier_efficiency")
        if self.config.circuit_power is None or not options.keys().isdisjoint(names):
            raise ValueError(
                "circuit_power, and any amplifier_efficiency, must be keys of the config itself, "
                "where they count for all solvers' efficiency"
            )
        return options | {name: getattr(self.config, name) for name in names}

    def _require_true_channels(self) -> None:
        grid = self.config.grid
        for name in ("estimation_error", *PILOT_POWERS, "subcarriers_per_block"):
            if name in grid and (name != "estimation_error" or any(grid[name])):
                raise ValueError(
                    f"grid.{name} must be unset over the air, where nodes estimate flat channels "
                    f"themselves, got {grid[name]}"
                )

    def solve(self, piece: Piece) -> dict[str, Tensor]:
        """The per-channel results, which on the CPU do not depend on the size of the piece."""
        size = self.batch_sizes[self._shape_key(self.points[piece.point]), piece.solver]
        parts = [
            self._solve(piece._replace(start=start, stop=min(start + size, piece.stop)))
            for start in range(piece.start, piece.stop, size)
        ]
        joined = {name: [part[name] for part in parts] for name in parts[0]}
        return {
            name: (joined_histories if name == "history" else torch.cat)(values)
            for name, values in joined.items()
        }

    def _inputs(self, piece: Piece) -> tuple[Truth, Tensor, float, dict[str, Any]]:
        """The true networks, and the solver's channels, power and keywords.

        A solver that is not told of blocks gets each one's centre subcarrier as a network.
        """
        config, point, rows = self.config, self.points[piece.point], slice(piece.start, piece.stop)
        entry, truth = self.entries[piece.solver], self.channels.truth(point, rows)
        told = config.told(entry)
        estimate, variance = self.channels.estimate(truth, point, rows, told["error_variance"])
        if config.is_uplink:
            truth, estimate, variance = truth.reversed(), reversed_links(estimate), variance.mT
        solver, power = self.solvers[piece.solver], self.channels.power(point)
        keeps_rates = not isinstance(solver, capacity_curve.CapacityCurve) and takes(
            solver, "min_rates"
        )
        call = {
            "serving": truth.serving,
            "weights": config.weights,
            "per_antenna": antenna_budgets(config, power),
            "uplink": config.is_uplink or None,
            "min_rates": min_rates_at(config, point) if keeps_rates else None,
            "error_variance": variance.to(self.device) if told["error_variance"] else None,
        }
        if entry.get("init", config.init) == "random":
            call["init"] = self.channels.random_start(truth, rows).to(self.device)
        call = {name: x for name, x in call.items() if x is not None}
        if (blocks := _blocks(truth, point)) and told["subcarriers_per_block"]:
            call["subcarriers_per_block"] = blocks.size
            if "error_variance" in call:
                call["error_variance"] = call["error_variance"].unsqueeze(1)
            if "init" in call:
                call["init"] = call["init"].unsqueeze(1).repeat_interleave(blocks.number, 1)
        elif blocks:
            firsts = range(0, blocks.subcarriers, blocks.size)
            centres = [(n + min(n + blocks.size, blocks.subcarriers)) // 2 for n in firsts]
            call = _of_networks(call, [i for i in range(len(estimate)) for _ in centres])
            estimate = estimate[:, centres].flatten(0, 1)
        return truth, estimate.to(self.device), power, call

    @torch.no_grad()
    def _solve(self, piece: Piece) -> dict[str, Tensor]:
        truth, estimate, power, call = self._inputs(piece)
        solver, point = self.solvers[piece.solver], self.points[piece.point]
        blocks, unit, inner = _blocks(truth, point), self.channels.noise(point), _unwrapped(solver)
        if isinstance(solver, capacity_curve.CapacityCurve):
            bound: dict[str, Tensor] = solver(truth, power, self.device)
            return bound | {"total_power": unit * bound["total_power"]}
        if isinstance(inner, EnergyEfficiencyPrecoder) and self.config.circuit_power is not None:
            inner.circuit_power = self.config.circuit_power / unit  # solvers see unit noise
        H, rows = truth.network.as_given(estimate), slice(piece.start, piece.stop)
        found, seconds = self._timed(solver, rows, H, power, **call)
        channels, beamformers = truth.network.channels.to(self.device), found.beamformers
        names = ["iterations", "converged", "objective"] + ["history"] * self.config.history
        reported = {name: x for name in names if (x := getattr(found, name)) is not None}
        if isinstance(inner, ConstrainedSolver):  # whose objective has the unit of power in it
            factor = 1 / unit if inner.counts_rates else unit
            reported |= {name: reported[name].double() * factor for name in names[2:]}
        if blocks and "subcarriers_per_block" not in call:  # each block was a network
            by_block = {name: x.unflatten(0, (len(channels), -1)) for name, x in reported.items()}
            reported = {name: _mean_over_band(x, blocks) for name, x in by_block.items()}
            reported["converged"] = by_block["converged"].all(1)
            beamformers = beamformers.unflatten(0, (len(channels), -1))
        network: Any = {"serving": truth.serving, "uplink": self.config.is_uplink}
        size = blocks.size if blocks else None
        rates = user_rates(channels, beamformers, subcarriers_per_block=size, **network)
        rates, streams = rates.double(), (beamformers != 0).any(-2).sum(-1)
        sum_rate = (rates * rates.new_tensor(self.config.weights or 1.0)).sum(-1)
        results = {
            "sum_rate": sum_rate,
            "rates": rates,
            "streams": (_mean_over_band(streams, blocks) if blocks else streams).expand_as(rates),
            "seconds": torch.full_like(sum_rate, seconds / len(sum_rate)),
            **reported,
            **power_results(self.config, point, beamformers, blocks, unit, rates),
        }
        if isinstance(inner, OverTheAirPrecoder):
            overhead = inner.overhead(H, **call)
            results |= {x: torch.full((len(sum_rate),), getattr(overhead, x)) for x in OVERHEAD}
        if self.config.history:
            results.setdefault("history", sum_rate[:, None])
        return {name: values.cpu() for name, values in results.items()}

    def _timed(
        self, solver: nn.Module, rows: slice, *arguments: Any, **call: Any
    ) -> tuple[Any, float]:
        """The solution and its time in seconds. A call that had to compile a kernel is repeated."""
        for _ in range(2):
            if isinstance(_unwrapped(solver), OverTheAirPrecoder):
                call["generator"] = self.channels.soundings(rows)
            began, misses = self._clock(), cache.misses
            with fusion.without_compiling():
                found = solver(*arguments, **call)
            if cache.misses == misses:
                break
        return found, solver.seconds if isinstance(solver, OwnModule) else self._clock() - began

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _unwrapped(solver: nn.Module) -> Any:
    return solver.module if isinstance(solver, OwnModule) else solver


def _blocks(truth: Truth, point: Point) -> Blocks | None:
    """The subcarriers that share beamformers. Without a block size, each has its own."""
    if not truth.has_subcarriers:
        return None
    return Blocks.of(point.get("subcarriers_per_block", 1), truth.network.channels)


def _mean_over_band(values: Tensor, blocks: Blocks) -> Tensor:
    """Of `[B, blocks, ...]`, where each block counts by its subcarriers."""
    values = values.double().movedim(1, -1)
    return (values * blocks.lengths(values)).sum(-1) / blocks.subcarriers


def _of_networks(call: dict[str, Any], rows: list[int]) -> dict[str, Any]:
    """A call's keywords for those `rows` of its batch. Only tensors of 3 or more axes have one."""
    return {name: x[rows] if getattr(x, "ndim", 0) > 2 else x for name, x in call.items()}
