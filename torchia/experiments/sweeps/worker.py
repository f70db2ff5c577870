"""Compute one piece of a sweep: design precoders on estimated channels, and score on true ones."""

import time
from typing import Any

import torch
from torch import Tensor, nn

from torchia import fusion
from torchia.engine.call import Solver
from torchia.experiments.sweeps.channels import SweepChannels
from torchia.experiments.sweeps.config import BLOCK_SIZE, Point, SweepConfig
from torchia.experiments.sweeps.run_folder import Piece
from torchia.io.checkpoints import load_solver
from torchia.kernels import cache
from torchia.metrics import user_rates
from torchia.problem.network import Network
from torchia.problem.outcome import joined_histories
from torchia.solvers.own_module import OwnModule, as_solver
from torchia.solvers.registry import PRETRAINED, build
from torchia.solvers.unfolded import DEFAULT_WEIGHTS

_MAX_ENTRIES = 2**27  # channel coefficients in memory at once, but at least one block


class Worker:
    """Computes pieces on one device. `shipped` names the weights that `pretrained=True` means."""

    def __init__(
        self, config: SweepConfig, device: torch.device, shipped: str = DEFAULT_WEIGHTS
    ) -> None:
        self.channels, self.shipped = SweepChannels(config), shipped
        self.config, self.device, self.points = config, device, config.points
        self.entries = list(config.solvers.values())
        self.solvers = [self._solver(label, entry) for label, entry in config.solvers.items()]
        self.batch_sizes: dict[tuple[Any, ...], int] = {}  # by `_shape_key` and solver index
        # One channel of each size finds mistakes before anything is written, and keeps compilation
        # out of the timings.
        for size, point in {_shape_key(point): i for i, point in enumerate(self.points)}.items():
            sample = self.channels.truth(self.points[point], slice(0, 1))
            for index, (label, solver) in enumerate(zip(config.solvers, self.solvers, strict=True)):
                self.batch_sizes[size, index] = self._batch_size(solver, *sample)
                trial = Piece(point, index, 0, 1)
                if isinstance(solver, OwnModule) and not solver.takes_float_power:
                    alike = [x for x in enumerate(self.points) if _shape_key(x[1]) == size]
                    by_snr = {other["snr_db"]: i for i, other in alike}
                    trials = (Piece(i, index, 0, 1) for i in by_snr.values())
                    is_needed = any(self._needs_float_power(solver, piece) for piece in trials)
                    solver.takes_float_power = is_needed
                try:
                    self._solve(trial)
                except ValueError as error:
                    raise ValueError(f"solvers.{label}: {error}") from error

    @torch.no_grad()
    def _needs_float_power(self, solver: OwnModule, piece: Piece) -> bool:
        """Whether a user's module works with a float `power`, but not with a tensor `[B, 1]`.

        The trial's `B` differs from every other axis, so that a tensor cannot broadcast by chance.
        """
        if isinstance(solver.module, Solver):  # which always gets a number
            return False
        truth, estimate, power, call = self._inputs(piece)
        sizes = {*estimate.shape, estimate.shape[2] * estimate.shape[-1]}
        count = min({*range(2, 9)} - sizes)

        def repeated(values: Any, ndim: int) -> Any:
            return torch.cat([values] * count) if getattr(values, "ndim", 0) == ndim else values

        H = truth.as_given(repeated(estimate, 5))
        call = {name: repeated(x, 3 if name == "serving" else 4) for name, x in call.items()}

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

    def _batch_size(self, solver: Any, sample: Network, serving: Any) -> int:
        """How many channels the solver gets at once. A GPU kernel is compiled now or not at all."""
        is_fused = False
        solver = solver.module if isinstance(solver, OwnModule) else solver
        if isinstance(solver, Solver):
            H, per_antenna = sample.channels.to(self.device), self.config.per_antenna
            network = Network.of(H, serving=serving, per_antenna=per_antenna)
            count = len(self.points) * self.channels.count
            is_fused = solver.plan(network, None, count).is_fused
        if self.device.type == "cpu" and not is_fused:  # PyTorch's rounding varies with the batch
            return BLOCK_SIZE
        return max(_MAX_ENTRIES // (BLOCK_SIZE * sample.channels.numel()), 1) * BLOCK_SIZE

    def _solver(self, label: str, entry: dict[str, Any]) -> nn.Module:
        options = {key: value for key, value in entry.items() if key not in ("solver", "init")}
        try:
            if path := options.pop("checkpoint", None):
                solver = load_solver(path, entry.get("solver"), options)
            else:
                wants_default = options.get("pretrained", True) is True and "design" not in options
                if wants_default and entry["solver"] in list(PRETRAINED):
                    options["pretrained"] = self.shipped
                solver = build(entry["solver"], **options)
        except ValueError as error:
            raise ValueError(f"solvers.{label}: {error}") from error
        inner = solver.module if isinstance(solver, OwnModule) else solver
        if isinstance(inner, Solver):
            inner.history = self.config.history
        solver = as_solver(inner).to(self.device).eval()
        if isinstance(solver, OwnModule):
            solver.clock = self._clock
        return solver

    def solve(self, piece: Piece) -> dict[str, Tensor]:
        """The per-channel results, which on the CPU do not depend on the size of the piece."""
        size = self.batch_sizes[_shape_key(self.points[piece.point]), piece.solver]
        parts = [
            self._solve(piece._replace(start=start, stop=min(start + size, piece.stop)))
            for start in range(piece.start, piece.stop, size)
        ]
        joined = {name: [part[name] for part in parts] for name in parts[0]}
        return {
            name: (joined_histories if name == "history" else torch.cat)(values)
            for name, values in joined.items()
        }

    def _inputs(self, piece: Piece) -> tuple[Network, Tensor, float, dict[str, Any]]:
        """The true networks, the estimate of their channels, the power, and the call's keywords."""
        config, point, rows = self.config, self.points[piece.point], slice(piece.start, piece.stop)
        truth, serving = self.channels.truth(point, rows)
        estimate = self.channels.estimate(truth, point["estimation_error"], rows).to(self.device)
        power = self.channels.power(point)
        call = {
            "serving": serving,
            "weights": config.weights,
            "per_antenna": config.per_antenna or None,
        }
        if self.entries[piece.solver].get("init", config.init) == "random":
            call["init"] = self.channels.random_start(truth, serving, rows).to(self.device)
        return truth, estimate, power, {name: x for name, x in call.items() if x is not None}

    @torch.no_grad()
    def _solve(self, piece: Piece) -> dict[str, Tensor]:
        truth, estimate, power, call = self._inputs(piece)
        found, seconds = self._timed(piece.solver, truth.as_given(estimate), power, **call)
        channels, beamformers = truth.channels.to(self.device), found.beamformers
        rates = user_rates(channels, beamformers, serving=call.get("serving")).double()
        sum_rate = (rates * rates.new_tensor(self.config.weights or 1.0)).sum(-1)
        results = {
            "sum_rate": sum_rate,
            "rates": rates,
            "streams": (beamformers != 0).any(-2).sum(-1).expand_as(rates),
            "iterations": found.iterations,
            "converged": found.converged,
            "seconds": torch.full_like(sum_rate, seconds / len(sum_rate)),
        }
        if found.objective is not None:
            results["objective"] = found.objective
        if self.config.history:
            results["history"] = sum_rate[:, None] if found.history is None else found.history
        return {name: values.cpu() for name, values in results.items()}

    def _timed(self, solver: int, *arguments: Any, **call: Any) -> tuple[Any, float]:
        """The solution and its time in seconds. A call that had to compile a kernel is repeated."""
        for _ in range(2):
            began, misses = self._clock(), cache.misses
            with fusion.without_compiling():
                found = self.solvers[solver](*arguments, **call)
            if cache.misses == misses:
                break
        own = self.solvers[solver]
        return found, own.seconds if isinstance(own, OwnModule) else self._clock() - began

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _shape_key(point: Point) -> tuple[Any, ...]:
    """The values of a grid point that can affect the shape of its networks."""
    ignored = ("kappa", "alpha", "estimation_error", "snr_db")
    return tuple(value for name, value in point.items() if name not in ignored)
