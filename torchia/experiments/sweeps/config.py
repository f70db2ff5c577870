"""Parse and check a sweep's config. docs/sweeps.md describes each key."""

import dataclasses
import difflib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchia.channels.models import require_settings
from torchia.problem.arguments import non_negative, one_of, real_number, true_or_false, whole_number
from torchia.problem.serving import plain_serving

BLOCK_SIZE = 128  # how many networks are drawn from one random generator
_MAX_PIECES = 10**6  # since each piece of the results is a file
FIGURES = ("rate", "convergence", "regime_map", "time", "user_rates", "map")
METRICS = ("sum_rate", "worst_rate", "fifth_percentile", "jain_index")
_RICEAN_GRID = {"size": "3x4x4", "kappa": 0.0}
_COMMON_GRID = {"alpha": 1.0, "estimation_error": 0.0, "snr_db": 20.0}
_FILE_KEYS = ("file", "layout", "variable", "axes", "power_gains", "max_bytes")
_NO_EFFECT_ON_RESULTS = ("output", "chunk_size", "figure", "metrics", "noise_dbm")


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

    @classmethod
    def of(cls, raw: Mapping[str, Any]) -> "SweepConfig":
        """Check `raw` and fill in the defaults."""
        if "model" in raw and "solvers" not in raw:
            raise ValueError("the config must be for a sweep, but this one is for torchia fit")
        is_model = isinstance(raw.get("channels"), Mapping) and "model" in raw["channels"]
        raw = raw if is_model else _with_snr_from_dbm(raw)
        known = [field.name for field in dataclasses.fields(cls)]
        _require_known("", raw, [name for name in known if not (is_model and name == "noise_dbm")])
        config = cls(**{"solvers": None, "grid": {}, **raw})
        if config.channels is not None and not is_model:
            _require_known("channels.", config.channels, _FILE_KEYS)
            if not isinstance(file := config.channels.get("file"), str):
                raise ValueError(f"channels.file must be a path, got {file!r}")
        from_file = config.channels is not None and not is_model
        count = 100 if config.count is None and not from_file else config.count
        serving, weights = plain_serving(config.serving), config.weights
        figure = one_of("figure", config.figure, FIGURES)
        if figure == ("regime_map" if is_model else "map"):
            verb = "cannot be of" if is_model else "needs"
            raise ValueError(f"figure {figure!r} {verb} a channels.model")
        return cls(
            solvers=_solvers(config.solvers),
            grid=_model_grid(config) if is_model else _grid(config.grid, from_file),
            channels=config.channels,
            count=None if count is None else whole_number("count", count, 1),
            serving=serving,
            weights=None if weights is None else non_negative("weights", weights).tolist(),
            init=one_of("init", config.init, ("svd", "random")),
            precision=one_of("precision", config.precision, ("complex64", "complex128")),
            history=true_or_false("history", config.history) or figure == "convergence",
            seed=whole_number("seed", config.seed, 0),
            figure=figure,
            chunk_size=whole_number("chunk_size", config.chunk_size, 1),
            output=None if config.output is None else str(config.output),
            per_antenna=true_or_false("per_antenna", config.per_antenna),
            metrics=checked_metrics(config.metrics),
            noise_dbm=config.noise_dbm,
        )

    @property
    def points(self) -> list[Point]:
        names = _POINT_KEYS if self.model is None else list(self.grid)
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
        """The `grid`, with `power_dbm` in place of `snr_db` if that was given."""
        if self.noise_dbm is None:
            return self.grid
        grid = dict(self.grid)
        powers = [self.with_power({"snr_db": snr})["power_dbm"] for snr in grid.pop("snr_db")]
        return grid | {"power_dbm": powers}

    def with_power(self, point: Point) -> Point:
        """`point`, with `power_dbm` added if the config gave its powers in dBm."""
        if self.noise_dbm is None:
            return point
        return point | {"power_dbm": round(point["snr_db"] + self.noise_dbm, 9)}

    @property
    def piece_size(self) -> int:
        """`chunk_size`, rounded up to whole blocks."""
        return -(-self.chunk_size // BLOCK_SIZE) * BLOCK_SIZE

    def require_few_pieces(self, count: int) -> None:
        points, parts = math.prod(map(len, self.grid.values())), -(-count // self.piece_size)
        if points * len(self.solvers) * parts > _MAX_PIECES:
            raise ValueError(
                f"a sweep must have at most {_MAX_PIECES:,} pieces, but has {points:,} grid "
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


def checked_metrics(given: Any) -> list[str]:
    names = given if isinstance(given, list | tuple) and given else [given]
    return list(dict.fromkeys(one_of("metrics", name, METRICS) for name in names))


def overridden(raw: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """`raw` with the dotted `key` set. A solver's label may itself hold dots."""
    known = [str(name) for name in raw if key == str(name) or key.startswith(f"{name}.")]
    head = max(known, key=len, default=key.split(".")[0])
    if head == key:
        return {**raw, key: value}
    inner = raw.get(head) or {}
    inner = {"solver": inner} if isinstance(inner, str) else inner
    if not isinstance(inner, Mapping):
        raise ValueError(f"unknown key {key!r}: {head} has no keys of its own")
    return {**raw, head: overridden(inner, key[len(head) + 1 :], value)}


def _with_snr_from_dbm(raw: Mapping[str, Any]) -> Mapping[str, Any]:
    """`grid.power_dbm` and `noise_dbm` are another way to give `grid.snr_db`."""
    grid = dict(raw["grid"]) if isinstance(raw.get("grid"), Mapping) else {}
    if "power_dbm" not in grid and "noise_dbm" not in raw:
        return raw
    if "power_dbm" not in grid or "noise_dbm" not in raw or grid.get("snr_db") is not None:
        raise ValueError("grid.power_dbm and noise_dbm go together, in place of grid.snr_db")
    rest, powers = dict(raw), grid.pop("power_dbm")
    noise = real_number("noise_dbm", rest.pop("noise_dbm"), -300)
    powers = powers if isinstance(powers, list | tuple | range) else [powers]
    grid["snr_db"] = [round(real_number("grid.power_dbm", x, -300) - noise, 9) for x in powers]
    return rest | {"grid": grid, "noise_dbm": noise}


def _require_known(prefix: str, given: Any, known: Iterable[str]) -> None:
    if not isinstance(given, Mapping):
        raise ValueError(f"{prefix.rstrip('.')} must hold keys and values, got {given!r}")
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"known: {', '.join(known)}"
            raise ValueError(f"unknown key '{prefix}{key}'; {hint}")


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
            _require_known(f"solvers.{label}.", entry, ["checkpoint", "init"])
        one_of(f"solvers.{label}.init", entry.get("init", "svd"), ("svd", "random"))
        solvers[str(label)] = dict(entry)
    return solvers


def _grid(given: Any, from_file: bool) -> dict[str, list[Any]]:
    defaults = _COMMON_GRID if from_file else _RICEAN_GRID | _COMMON_GRID
    _require_known("grid.", given, list(defaults))
    return _axes({**defaults, **given}, _grid_value)


def _model_grid(config: SweepConfig) -> dict[str, list[Any]]:
    """The grid for a channel model. Its axes are arguments of the model, which checks them."""
    assert config.channels is not None
    _require_known("grid.", config.grid, config.grid)
    given = {"estimation_error": 0.0, **config.grid}
    given["estimation_error"] = given.pop("estimation_error")  # last, wherever it was written
    settings = [k for k in (*config.channels, *given) if k not in ("model", "estimation_error")]
    require_settings(config.channels["model"], settings)
    if config.serving is not None:
        raise ValueError("serving must not be given with channels.model, which has its own")

    def checked(name: str, value: Any) -> Any:
        if not isinstance(value, str | int | float):
            raise ValueError(f"grid.{name} must list numbers, words or flags, got {value!r}")
        return _grid_value(name, value) if name == "estimation_error" else value

    return _axes(given, checked)


def _axes(given: Mapping[str, Any], checked: Callable[[str, Any], Any]) -> dict[str, list[Any]]:
    grid = {}
    for name, listed in given.items():
        values = listed if isinstance(listed, list | tuple | range) else [listed]
        whole_number(f"the length of grid.{name}", len(values), 0, _MAX_PIECES)
        grid[name] = [checked(name, value) for value in values]
        if not values or len(set(grid[name])) < len(values):
            raise ValueError(f"grid.{name} must list distinct values, got {listed!r}")
    return grid


def _grid_value(name: str, value: Any) -> str | float:
    if name == "size":
        if not (isinstance(value, str) and re.fullmatch(r"[1-9]\d*(x[1-9]\d*){2}", value)):
            raise ValueError(f"grid.size must be users x Nr x Nt, such as 3x4x4, got {value!r}")
        return value
    number = real_number(f"grid.{name}", value, -300 if name == "snr_db" else 0)
    highest = {"snr_db": 300, "estimation_error": 1}.get(name, number)
    if number > highest:
        raise ValueError(f"grid.{name} must be at most {highest}, got {value!r}")
    return number
