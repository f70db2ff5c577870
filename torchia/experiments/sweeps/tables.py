"""A run's means: `results.csv`, `history.csv` and TensorBoard."""

import csv
import io
import math
import shutil
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch.utils.tensorboard import SummaryWriter

from torchia.experiments.sweeps import capacity_curve
from torchia.experiments.sweeps.config import POWER_METRICS
from torchia.experiments.sweeps.grid import PILOT_POWERS
from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.metrics import fifth_percentile, jain_index, worst_rate
from torchia.system.atomic import atomic_write, naming

Row = dict[str, Any]
_LATER_COLUMNS = ("symbols", "feedback", *POWER_METRICS)  # which not every run or solver has


def summarize(run: RunFolder) -> list[Row]:
    """One row per grid point and solver. Sums are exact, so `chunk_size` does not affect them."""
    rows = [row | _means(run, point, solver) for row, point, solver in cases(run)]
    present = [name for name in _LATER_COLUMNS if any(name in row for row in rows)]
    return [
        {name: x for name, x in row.items() if name not in present}
        | {x: row.get(x) for x in present}
        for row in rows
    ]


def metric_rows(run: RunFolder, metrics: Sequence[str]) -> list[Row]:
    """Each row of `summarize` per `metric`, with its `value` and its 95% interval's `margin`."""
    rows = []
    for row, (_, point, solver) in zip(summarize(run), cases(run), strict=True):
        for metric in metrics:
            margin = None  # a percentile is not a mean over channels
            if row.get(metric) is None:
                raise ValueError(f"metrics must be among those of {run.path}, got {metric!r}")
            if metric in POWER_METRICS:
                values = run.results(point, solver)[metric].astype(np.float64)
                margin = _confidence_interval(values - row[metric], run.drops)[1]
            elif metric == "sum_rate" and row["ci95_high"] is not None:
                margin = row["ci95_high"] - row[metric]
            elif score := {"worst_rate": worst_rate, "jain_index": jain_index}.get(metric):
                rates = torch.from_numpy(np.concatenate([*run.read(point, solver, "rates")]))
                margin = _confidence_interval(
                    score(rates.double()).numpy() - row[metric], run.drops
                )[1]
            rows.append(row | {"metric": metric, "value": row[metric], "margin": margin})
    return rows


def mean_histories(run: RunFolder) -> list[Row]:
    """A row per grid point, solver and iteration. A channel that has stopped keeps its rate.

    A solver with a fairness objective reports that `objective` in place of the `sum_rate`.
    """
    fair = {(i, j) for _, i, j in cases(run) if next(run.read(i, j, "objective"), None) is not None}
    blanks = dict.fromkeys(["sum_rate", "objective"] if fair else [])
    rows = []
    for row, point, solver in cases(run):
        name = "objective" if (point, solver) in fair else "sum_rate"
        rows += [
            {**row, "iteration": i + 1, **blanks, name: value}
            for i, value in enumerate(mean_history(run, point, solver))
        ]
    return rows


def mean_history(run: RunFolder, point: int, solver: int) -> list[float]:
    total = np.zeros(1)
    for part in run.read(point, solver, "history"):
        sums = part.sum(0, dtype=np.float64)
        length = max(len(total), len(sums))
        total = np.add(*(np.pad(x, (0, length - len(x)), "edge") for x in (total, sums)))
    return list((total / run.count).tolist())


def cases(run: RunFolder) -> Iterator[tuple[Row, int, int]]:
    """Each solver at each grid point: the columns that name it, and the two indices for `read`."""
    for i, point in enumerate(run.config.points):
        for j, label in enumerate(run.config.solvers):
            yield {"solver": label, **run.config.with_power(point)}, i, j


def _means(run: RunFolder, point: int, solver: int) -> Row:
    def mean(values: Any) -> float:
        return math.fsum(values.tolist()) / run.count

    found = {name: x.astype(np.float64) for name, x in run.results(point, solver).items()}
    rate, rates = mean(found["sum_rate"]), torch.from_numpy(found["rates"])
    drops, margin = _confidence_interval(found["sum_rate"] - rate, run.drops)
    is_capacity = [*run.config.solvers.values()][solver].get("solver") == capacity_curve.NAME
    return {
        "channels": run.count,
        "sum_rate": rate,
        "ci95_low": None if margin is None else rate - margin,
        "ci95_high": None if margin is None else rate + margin,
        "streams": mean(found["streams"].mean(-1)),
        "iterations": mean(found["iterations"]),
        "converged": mean(found["converged"]),
        "seconds_per_channel": mean(found["seconds"]),
        "worst_rate": mean(worst_rate(rates)),
        "fifth_percentile": fifth_percentile(rates).item(),
        "jain_index": mean(jain_index(rates)),
        "objective": mean(found["objective"]) if "objective" in found else None,
        "drops": drops,
        **{name: mean(found[name]) for name in _LATER_COLUMNS if name in found},
        **dict.fromkeys(capacity_curve.NOT_UNIQUE if is_capacity else ()),
    }


def _confidence_interval(
    deviations: np.ndarray, drops: np.ndarray | None
) -> tuple[int | None, float | None]:
    """The number of drops, and the half-width of the mean's 95% Student's t interval.

    Only drops are independent. With `s_g` the sum of drop `g`'s deviations from the mean, the
    variance of the mean of `N` channels in `G` drops is `G / (G - 1) sum_g s_g^2 / N^2`.
    """
    if drops is None:
        return None, None
    sums = np.bincount(drops, deviations)[np.bincount(drops) > 0]
    if (count := len(sums)) == 1:
        return 1, None
    spread = math.sqrt(count / (count - 1) * math.fsum(sums**2)) / len(deviations)
    return count, float(stdtrit(count - 1, 0.975)) * spread


def write_csv(run: RunFolder, name: str, rows: list[Row]) -> None:
    def formatted(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"  # or a spreadsheet would run it as a formula
        return format(value, ".9g") if isinstance(value, float) else value

    columns, text = list(rows[0]), io.StringIO()
    if run.config.noise_dbm is not None:  # after the older columns, which must never move
        columns.sort(key=lambda name: (name in _LATER_COLUMNS, name.endswith("power_dbm")))
    csv.writer(text).writerows([columns, *([formatted(row[x]) for x in columns] for row in rows)])
    with atomic_write(run.path / name) as file:
        file.write(text.getvalue().encode())


def write_tensorboard(run: RunFolder, rows: list[Row]) -> None:
    """One TensorBoard run per solver. Steps are whole numbers: dB, their tenths, or block sizes."""
    folder = run.path / "tensorboard"
    shutil.rmtree(folder, ignore_errors=True)
    grid = run.config.shown_grid
    varied = [name for name in (*PILOT_POWERS, "subcarriers_per_block") if grid.get(name, [])[1:]]
    axis = next((name for name in (*varied, "snr_db", "power_dbm") if name in grid), "")
    scale = 1 if all(value == int(value) for value in grid.get(axis, [])) else 10
    suffix = f"_by_{'tenths_of_' * (scale > 1)}{axis}" * bool(axis)
    for index, label in enumerate(run.config.solvers):
        name = "".join(c if c.isalnum() or c in "-+" else "_" for c in label)[:60]
        own = [row for row in rows if row["solver"] == label]
        with naming(folder), SummaryWriter(str(folder / f"{index}_{name}")) as writer:
            for row in sorted(own, key=lambda row: row.get(axis, 0)):
                others = ",".join(f"{key}={row[key]}" for key in grid if key != axis)
                step = round(row.get(axis, 0) * scale)
                for metric in dict.fromkeys(["sum_rate", *run.config.metrics]):
                    writer.add_scalar(f"{metric}{suffix}/{others}", row[metric], step)
