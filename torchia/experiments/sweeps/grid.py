"""Check the `grid` of a sweep's config: its axes, their values and their units."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torchia.channels.drop import MAX_DB
from torchia.channels.models import require_settings
from torchia.problem.arguments import real_number, whole_number

MAX_PIECES = 10**6  # since each piece of the results is a file
# Without a model, a power in dBm is kept as its ratio to `noise_dbm`.
DBM_AXES = {"snr_db": "power_dbm", "pilot_snr_db": "pilot_power_dbm"}
PILOT_POWERS = ("pilot_snr_db", "pilot_power_dbm")
PILOT_SETTINGS = ("pilots", "time_correlation")
FREQUENCY_SETTINGS = ("subcarriers", "subcarrier_spacing", "delay_spread")
KNOWLEDGE_AXES = ("estimation_error", *PILOT_POWERS, *PILOT_SETTINGS, "subcarriers_per_block")
SWEEP_AXES = (*KNOWLEDGE_AXES, "min_rate")  # those that are no argument of a channel model

_RICEAN_GRID = {"size": "3x4x4", "kappa": 0.0}
_COMMON_GRID = {"alpha": 1.0, "estimation_error": 0.0, "snr_db": 20.0}
_COUNTS = ("pilots", "subcarriers", "subcarriers_per_block")
_RANGES = dict.fromkeys(("snr_db", *PILOT_POWERS), (-MAX_DB, MAX_DB)) | {
    "estimation_error": (0, 1),
    "time_correlation": (-1, 1),
}


def require_known(prefix: str, given: Any, known: Iterable[str]) -> None:
    if not isinstance(given, Mapping):
        raise ValueError(f"{prefix.rstrip('.')} must hold keys and values, got {given!r}")
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"known: {', '.join(known)}"
            raise ValueError(f"unknown key '{prefix}{key}'; {hint}")


def with_snr_from_dbm(raw: Mapping[str, Any]) -> Mapping[str, Any]:
    """A config whose grid has SNRs in place of the powers that go with `noise_dbm`."""
    grid = dict(raw["grid"]) if isinstance(raw.get("grid"), Mapping) else {}
    is_physical = "power_dbm" in grid or "noise_dbm" in raw
    _require_pilot_unit(grid, is_physical)
    if not is_physical:
        return raw
    if "power_dbm" not in grid or "noise_dbm" not in raw or grid.get("snr_db") is not None:
        raise ValueError("grid.power_dbm and noise_dbm go together, in place of grid.snr_db")
    noise = real_number("noise_dbm", raw["noise_dbm"], -MAX_DB)
    for snr, name in DBM_AXES.items():
        if name in grid:
            powers = (real_number(f"grid.{name}", x, -MAX_DB) for x in _listed(grid.pop(name)))
            grid[snr] = [round(power - noise, 9) for power in powers]
    return {**raw, "grid": grid, "noise_dbm": noise}


def plain_grid(given: Any, from_file: bool) -> dict[str, list[Any]]:
    """The grid for a file or for the Ricean model."""
    defaults = _COMMON_GRID if from_file else _RICEAN_GRID | _COMMON_GRID
    optional = SWEEP_AXES if from_file else SWEEP_AXES + FREQUENCY_SETTINGS
    require_known("grid.", given, dict.fromkeys([*defaults, *optional]))
    if not from_file:
        _require_subcarriers(given, "grid.subcarriers")
    return _axes(_with_one_kind_of_error({**defaults, **given}), _grid_value)


def model_grid(given: Any, channels: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The grid for a channel model, which checks the axes that are its arguments."""
    require_known("grid.", given, given)
    _require_pilot_unit(given, True)
    if misplaced := [name for name in SWEEP_AXES if name in channels]:
        raise ValueError(f"{misplaced[0]} must be a key of grid, got channels.{misplaced[0]}")
    grid = {"estimation_error": 0.0, **given}
    grid["estimation_error"] = grid.pop("estimation_error")  # last, wherever it was written
    settings = [name for name in (*channels, *grid) if name not in ("model", *SWEEP_AXES)]
    require_settings(channels["model"], settings)
    _require_subcarriers({**channels, **grid}, "channels.subcarriers")

    def checked(name: str, value: Any) -> Any:
        if not isinstance(value, str | int | float):
            raise ValueError(f"grid.{name} must list numbers, words or flags, got {value!r}")
        return _grid_value(name, value) if name in SWEEP_AXES else value

    return _axes(_with_one_kind_of_error(grid), checked)


def _require_pilot_unit(grid: Mapping[str, Any], is_physical: bool) -> None:
    wrong, right = PILOT_POWERS if is_physical else PILOT_POWERS[::-1]
    if wrong in grid:
        raise ValueError(
            f"the pilot power must be grid.{right} {'with' if is_physical else 'without'} "
            f"channels.model or noise_dbm, got grid.{wrong}"
        )


def _require_subcarriers(settings: Mapping[str, Any], key: str) -> None:
    if "subcarriers_per_block" in settings and settings.get("subcarriers") is None:
        raise ValueError(f"{key} must be given with grid.subcarriers_per_block, got none")


def _with_one_kind_of_error(grid: dict[str, Any]) -> dict[str, Any]:
    """Estimates come from pilots or from `estimation_error`, so pilots remove that axis."""
    if any(name in grid for name in PILOT_POWERS):
        if [*_listed(error := grid.pop("estimation_error"))] != [0]:
            raise ValueError(f"grid.estimation_error must be 0 with a pilot power, got {error!r}")
    elif alone := [name for name in PILOT_SETTINGS if name in grid]:
        raise ValueError(
            f"grid.{alone[0]} must go with grid.pilot_snr_db or grid.pilot_power_dbm, got neither"
        )
    return grid


def _listed(values: Any) -> Any:
    return values if isinstance(values, list | tuple | range) else [values]


def _axes(given: Mapping[str, Any], checked: Callable[[str, Any], Any]) -> dict[str, list[Any]]:
    grid = {}
    for name, listed in given.items():
        values = _listed(listed)
        whole_number(f"the length of grid.{name}", len(values), 0, MAX_PIECES)
        grid[name] = [checked(name, value) for value in values]
        if not values or len(set(grid[name])) < len(values):
            raise ValueError(f"grid.{name} must list distinct values, got {listed!r}")
    return grid


def _grid_value(name: str, value: Any) -> str | float:
    if name == "size":
        if not (isinstance(value, str) and re.fullmatch(r"[1-9]\d*(x[1-9]\d*){2}", value)):
            raise ValueError(f"grid.size must be users x Nr x Nt, such as 3x4x4, got {value!r}")
        return value
    return checked_setting("grid.", name, value)


def checked_setting(prefix: str, name: str, value: Any) -> float:
    """One value of a numeric axis. Training has settings of the same names."""
    if name in _COUNTS:
        return whole_number(prefix + name, value, 1)
    lowest, highest = _RANGES.get(name, (0, math.inf))
    number = real_number(prefix + name, value, lowest)
    if number > highest:
        raise ValueError(f"{prefix}{name} must be at most {highest}, got {value!r}")
    return number
