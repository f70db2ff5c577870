"""Parse and check a sweep's config. The manual's page on sweeps describes each key."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchia.experiments.sweeps.grid import (
    DBM_AXES,
    MAX_PIECES,
    PILOT_POWERS,
    model_grid,
    plain_grid,
    require_known,
    with_snr_from_dbm,
)
from torchia.experiments.sweeps.style import STYLE_KEYS, Style
from torchia.problem.arguments import non_negative, one_of, real_number, true_or_false, whole_number
from torchia.problem.serving import plain_serving
from torchia.solvers.energy_efficiency import checked_consumption

_DRAW_SIZE = 128  # how many networks are drawn from one random generator
_WIDEBAND_DRAW_SIZE = 16  # with subcarriers, which make each network far larger
TOLD_KEYS = ("told_error", "told_blocks")
ENTRY_KEYS = ("init", "over_the_air", *TOLD_KEYS)  # of a solver's entry, beside its options
FIGURES = ("rate", "convergence", "net_rate", "regime_map", "time", "user_rates", "map")
POWER_METRICS = ("total_power", "efficiency", "feasible")
# A run's manifest has these only where they are set, so that other runs keep their format.
DEMAND_KEYS = ("uplink", "min_rates", "antenna_shares", "circuit_power", "amplifier_efficiency")
METRICS = ("sum_rate", "worst_rate", "fifth_percentile", "jain_index", *POWER_METRICS)
_FILE_KEYS = ("file", "layout", "variable", "axes", "power_gains", "max_bytes")
OVER_ITERATIONS = ("convergence", "net_rate")  # the figures that need the history
DRAWING_KEYS = ("figure", "metrics", "coherence_times", "symbols_per_number")
_NO_EFFECT_ON_RESULTS = ("output", "chunk_size", "noise_dbm", "plot", *DRAWING_KEYS)
_COHERENCE_TIMES = [x * 10.0**n for n in (2, 3, 4) for x in (1, 2, 5)] + [1e5]


# One combination of the grid's values. A file has its own size and fading, which are `None`.
Point = dict[str, Any]
_POINT_KEYS = ("size", "kappa", "alpha", "estimation_error", "snr_db")


@dataclass(frozen=True)
class SweepConfig:
    solvers: dict[str, dict[str, Any]]
    grid: dict[str, list[Any]]
    channels: dict[str, Any] | None = None
    count: int | None = None
    serving: Any = None
    weights: list[float] | None = None
    init: str = "svd"
    precision: str = "complex64"
    history: bool = False
    seed: int = 0
    figure: str = "rate"
    chunk_size: int = 4096
    output: str | None = None
    per_antenna: bool = False
    metrics: Sequence[str] = ("sum_rate",)
    noise_dbm: float | None = None  # if `grid.snr_db` was given as budgets in dBm
    plot: dict[str, Any] = dataclasses.field(default_factory=dict)  # a `Style`, as it was written
    coherence_times: Sequence[float] = tuple(_COHERENCE_TIMES)  # in symbols, for the net rates
    symbols_per_number: float = 0.5  # the airtime of feedback
    uplink: bool = False
    min_rates: Any = None
    antenna_shares: Any = None
    circuit_power: float | None = None
    amplifier_efficiency: float = 1.0

    @classmethod
    def of(cls, raw: Mapping[str, Any]) -> "SweepConfig":
        """Check `raw` and fill in the defaults."""
        if "model" in raw and "solvers" not in raw:
            raise ValueError("the config must be for a sweep, but this one is for torchia fit")
        is_model = isinstance(raw.get("channels"), Mapping) and "model" in raw["channels"]
        raw = raw if is_model else with_snr_from_dbm(raw)
        known = [field.name for field in dataclasses.fields(cls)]
        require_known("", raw, [name for name in known if not (is_model and name == "noise_dbm")])
        config = cls(**{"solvers": None, "grid": {}, **raw})
        from_file = config.channels is not None and not is_model
        if from_file:
            require_known("channels.", config.channels, _FILE_KEYS)
            if not isinstance(file := raw["channels"].get("file"), str):
                raise ValueError(f"channels.file must be a path, got {file!r}")
        count = 100 if config.count is None and not from_file else config.count
        serving, weights = plain_serving(config.serving), config.weights
        figure = one_of("figure", config.figure, FIGURES)
        if figure == ("regime_map" if is_model else "map"):
            verb = "cannot be of" if is_model else "needs"
            raise ValueError(f"figure {figure!r} {verb} a channels.model")
        if is_model and serving is not None:
            raise ValueError("serving must not be given with channels.model, which has its own")
        grid, channels = config.grid, config.channels or {}
        solvers, metrics = _solvers(config.solvers), checked_metrics(config.metrics)
        needs = {
            "efficiency": ("circuit_power", config.circuit_power is not None),
            "feasible": ("min_rates", config.min_rates is not None or "min_rate" in (grid or {})),
        }
        for metric, (key, is_given) in needs.items():
            if metric in metrics and not is_given:
                raise ValueError(f"{key} must be given for the metric {metric}, got none")
        return cls(
            solvers=solvers,
            grid=model_grid(grid, channels) if is_model else plain_grid(grid, from_file),
            channels=config.channels,
            count=None if count is None else whole_number("count", count, 1),
            serving=serving,
            weights=None if weights is None else non_negative("weights", weights).tolist(),
            init=one_of("init", config.init, ("svd", "random")),
            precision=one_of("precision", config.precision, ("complex64", "complex128")),
            history=true_or_false("history", config.history) or figure in OVER_ITERATIONS,
            seed=whole_number("seed", config.seed, 0),
            figure=figure,
            chunk_size=whole_number("chunk_size", config.chunk_size, 1),
            output=None if config.output is None else str(config.output),
            per_antenna=true_or_false("per_antenna", config.per_antenna),
            metrics=metrics,
            noise_dbm=config.noise_dbm,
            plot=_plot(config, list(solvers), metrics),
            coherence_times=_coherence_times(config.coherence_times),
            symbols_per_number=real_number("symbols_per_number", config.symbols_per_number, 0),
            **_demands(config, is_model),
        )

    @property
    def points(self) -> list[Point]:
        names = [*dict.fromkeys([*(_POINT_KEYS if self.model is None else ()), *self.grid])]
        axes = (self.grid.get(name, [None]) for name in names)
        return [dict(zip(names, values, strict=True)) for values in itertools.product(*axes)]

    @property
    def model(self) -> str | None:
        """The name of the model with path loss, or the preset, that the channels come from."""
        return (self.channels or {}).get("model")

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values that a figure varies over: the grid, in the user's units, and the solvers."""
        axes = {**self.shown_grid, "solver": list(self.solvers)}
        if self.channels is not None and axes.get("alpha") == [1] and self.model is None:
            del axes["alpha"]  # alpha = 1 leaves the file's cross links unscaled
        return axes

    @property
    def shown_grid(self) -> dict[str, list[Any]]:
        """The `grid`, with powers in dBm in place of SNRs if it was given so."""
        grid = dict(self.grid)
        for snr, power in DBM_AXES.items():
            if self.noise_dbm is not None and snr in grid:
                grid[power] = [self.with_power({snr: x})[power] for x in grid.pop(snr)]
        return grid

    def with_power(self, point: Point) -> Point:
        """`point`, with its powers in dBm added if the config gave them so."""
        if (noise := self.noise_dbm) is None:
            return point
        return point | {DBM_AXES[x]: round(point[x] + noise, 9) for x in DBM_AXES if x in point}

    @property
    def has_pilots(self) -> bool:
        return any(name in self.grid for name in PILOT_POWERS)

    @property
    def is_over_the_air(self) -> bool:
        """Whether any solver's entry asks for that, or the figure does."""
        return self.figure == "net_rate" or any(map(is_over_the_air, self.solvers.values()))

    @property
    def has_demands(self) -> bool:
        """Whether it has least rates or a circuit power."""
        has_min_rates = self.min_rates is not None or "min_rate" in self.grid
        return has_min_rates or self.circuit_power is not None

    @property
    def is_uplink(self) -> bool:
        return self.uplink or bool((self.channels or {}).get("uplink"))

    @property
    def has_blocks(self) -> bool:
        return "subcarriers_per_block" in self.grid

    @property
    def may_have_subcarriers(self) -> bool:
        """Whether a network can have a frequency axis. For a file, its layout decides."""
        if self.channels is not None and self.model is None:
            return self.has_blocks or self.has_pilots
        return "subcarriers" in self.grid or (self.channels or {}).get("subcarriers") is not None

    def told(self, entry: Mapping[str, Any]) -> dict[str, bool]:
        """Whether the solver of an `entry` gets each of these keywords."""
        return {
            "error_variance": entry.get("told_error", self.has_pilots),
            "subcarriers_per_block": self.has_blocks and entry.get("told_blocks", True),
        }

    @property
    def draw_size(self) -> int:
        return _WIDEBAND_DRAW_SIZE if self.may_have_subcarriers else _DRAW_SIZE

    @property
    def piece_size(self) -> int:
        """`chunk_size`, rounded up to whole draws."""
        return -(-self.chunk_size // self.draw_size) * self.draw_size

    def require_few_pieces(self, count: int) -> None:
        points, parts = math.prod(map(len, self.grid.values())), -(-count // self.piece_size)
        if points * len(self.solvers) * parts > MAX_PIECES:
            raise ValueError(
                f"a sweep must have at most {MAX_PIECES:,} pieces, but has {points:,} grid "
                f"points x {len(self.solvers)} solver(s) x {parts:,} chunk(s) of count; "
                "shrink the grid or raise chunk_size"
            )

    def differences(self, other: "SweepConfig") -> list[str]:
        """The keys in which `other` gives other results. The order of solvers and axes counts."""

        def compared(config: SweepConfig, name: str) -> Any:
            value = getattr(config, name)
            return [*value.items()] if name in ("solvers", "grid") else value

        names = [name for name in vars(self) if name not in _NO_EFFECT_ON_RESULTS]
        return [name for name in names if compared(self, name) != compared(other, name)]


def is_over_the_air(entry: Mapping[str, Any]) -> bool:
    return entry.get("over_the_air") not in (None, False)


def _demands(config: SweepConfig, is_model: bool) -> dict[str, Any]:
    """The checked values of `DEMAND_KEYS`."""
    uplink, grid = true_or_false("uplink", config.uplink), config.grid or {}
    if is_model and (uplink or "uplink" in grid):
        raise ValueError(
            "uplink must be a key of channels for a channels.model; the cellular and cell-free "
            "models have it"
        )
    if config.min_rates is not None and "min_rate" in grid:
        raise ValueError(f"min_rates must be unset with grid.min_rate, got {config.min_rates!r}")
    if config.antenna_shares is not None and config.per_antenna:
        raise ValueError("per_antenna must be false with antenna_shares, got true")
    consumption = config.circuit_power, config.amplifier_efficiency
    if consumption != (None, 1):
        consumption = checked_consumption(*consumption)  # type: ignore[arg-type]
    lists = {name: getattr(config, name) for name in ("min_rates", "antenna_shares")}
    checked = {
        name: x if x is None else non_negative(name, x).tolist() for name, x in lists.items()
    }
    return checked | {"uplink": uplink} | dict(zip(DEMAND_KEYS[-2:], consumption, strict=True))


def _coherence_times(given: Any) -> list[float]:
    times = given if isinstance(given, list | tuple) and given else [given]
    return sorted({real_number("coherence_times", time, 1) for time in times})


def checked_metrics(given: Any) -> list[str]:
    names = given if isinstance(given, list | tuple) and given else [given]
    return list(dict.fromkeys(one_of("metrics", name, METRICS) for name in names))


def overridden(raw: Mapping[str, Any], key: str, value: Any, path: str = "") -> dict[str, Any]:
    """`raw` with the dotted `key` set. A solver's label may itself hold dots."""
    known = [str(name) for name in raw if key == str(name) or key.startswith(f"{name}.")]
    head = max(known, key=len, default=key.split(".")[0])
    if head == key or path == "plot.labels.":
        return {**raw, key: value}
    inner = raw.get(head) or {}
    inner = {"solver": inner} if isinstance(inner, str) else inner
    if not isinstance(inner, Mapping):
        raise ValueError(f"unknown key {key!r}: {head} has no keys of its own")
    return {**raw, head: overridden(inner, key[len(head) + 1 :], value, f"{path}{head}.")}


def _solvers(given: Any) -> dict[str, dict[str, Any]]:
    if isinstance(given, list) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given, Mapping) or not any(given.values()):
        raise ValueError(f"solvers must map labels to solvers, or list their names, got {given!r}")
    solvers = {}
    for label, entry in given.items():
        if entry is None:  # removed by an override
            continue
        entry = {"solver": entry} if isinstance(entry, str) else entry
        if not isinstance(entry, Mapping) or not ("solver" in entry or "checkpoint" in entry):
            raise ValueError(f"solvers.{label} must have 'solver' or 'checkpoint', got {entry!r}")
        if "solver" not in entry:
            require_known(f"solvers.{label}.", entry, ["checkpoint", *ENTRY_KEYS])
        one_of(f"solvers.{label}.init", entry.get("init", "svd"), ("svd", "random"))
        for key in TOLD_KEYS:
            true_or_false(f"solvers.{label}.{key}", entry.get(key, True))
        solvers[str(label)] = dict(entry)
    return solvers


def _plot(config: SweepConfig, solvers: list[str], metrics: list[str]) -> dict[str, Any]:
    given = {} if config.plot is None else config.plot
    require_known("plot.", given, STYLE_KEYS)
    plot = {key: value for key, value in given.items() if value is not None}
    if isinstance(plot.get("labels"), Mapping):  # a solver that an override removed needs no label
        removed = set(map(str, config.solvers)) - set(solvers)
        plot["labels"] = {str(k): x for k, x in plot["labels"].items() if str(k) not in removed}
    style = Style.of(plot, solvers, config.figure, metrics, "plot.")
    return plot | ({"size": style.size} if style.size else {})
