"""A run's means: `results.csv`, `history.csv` and TensorBoard."""

import csv
import io
import itertools
import math
import shutil
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch.utils.tensorboard import SummaryWriter

from torchia.experiments.sweeps.config import Point
from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.metrics import fifth_percentile, jain_index, worst_rate
from torchia.system.atomic import atomic_write, naming

Row = dict[str, Any]


def summarize(run: RunFolder) -> list[Row]:
    """One row per grid point and solver. Sums are exact, so `chunk_size` does not affect them."""
    return [{"solver": label, **point, **_means(run, *cell)} for label, point, cell in cells(run)]


def mean_histories(run: RunFolder) -> list[Row]:
    """A row per grid point, solver and iteration. A channel that has stopped keeps its rate.

    A solver with a fairness objective reports that `objective` in place of the `sum_rate`.
    """
    fair = {cell for *_, cell in cells(run) if next(run.read(*cell, "objective"), None) is not None}
    blanks = dict.fromkeys(["sum_rate", "objective"] if fair else [])
    rows = []
    for label, point, cell in cells(run):
        total = np.zeros(1)
        for part in run.read(*cell, "history"):
            sums = part.sum(0, dtype=np.float64)
            length = max(len(total), len(sums))
            total = np.add(*(np.pad(x, (0, length - len(x)), "edge") for x in (total, sums)))
        name = "objective" if cell in fair else "sum_rate"
        rows += [
            {"solver": label, **point, "iteration": i + 1, **blanks, name: value / run.count}
            for i, value in enumerate(total.tolist())
        ]
    return rows


def cells(run: RunFolder) -> Iterator[tuple[str, Point, tuple[int, int]]]:
    """Each solver's label at each grid point, with the `(point, solver)` indices for `run.read`."""
    for i, point in enumerate(run.config.points):
        for j, label in enumerate(run.config.solvers):
            yield label, run.config.with_power(point), (i, j)


def _means(run: RunFolder, point: int, solver: int) -> Row:
    def mean(parts: Iterable[np.ndarray]) -> float:
        return math.fsum(itertools.chain.from_iterable(x.tolist() for x in parts)) / run.count

    def read(name: str) -> Iterator[np.ndarray]:
        return (part.astype(np.float64) for part in run.read(point, solver, name))

    rate = mean(read("sum_rate"))
    drops, margin = _confidence_interval(np.concatenate([*read("sum_rate")]) - rate, run.drops)
    rates = torch.from_numpy(np.concatenate([*read("rates")]))
    objective = [*read("objective")]
    return {
        "channels": run.count,
        "sum_rate": rate,
        "ci95_low": None if margin is None else rate - margin,
        "ci95_high": None if margin is None else rate + margin,
        "streams": mean(part.mean(-1) for part in read("streams")),
        "iterations": mean(read("iterations")),
        "converged": mean(read("converged")),
        "seconds_per_channel": mean(read("seconds")),
        "worst_rate": mean([worst_rate(rates).numpy()]),
        "fifth_percentile": fifth_percentile(rates).item(),
        "jain_index": mean([jain_index(rates).numpy()]),
        "objective": mean(objective) if objective else None,
        "drops": drops,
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
    if run.config.noise_dbm is not None:  # last, so that the other columns never move
        columns.sort(key=lambda name: name == "power_dbm")
    csv.writer(text).writerows([columns, *([formatted(row[x]) for x in columns] for row in rows)])
    with atomic_write(run.path / name) as file:
        file.write(text.getvalue().encode())


def write_tensorboard(run: RunFolder, rows: list[Row]) -> None:
    """One TensorBoard run per solver. Its steps are whole numbers: dB or dBm, or their tenths."""
    folder = run.path / "tensorboard"
    shutil.rmtree(folder, ignore_errors=True)
    grid = run.config.shown_grid
    axis = next((name for name in ("snr_db", "power_dbm") if name in grid), "")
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
