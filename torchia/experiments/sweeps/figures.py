"""A run's figure, as PNG and PDF. It never touches pyplot or Matplotlib's global settings."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchia.experiments.sweeps import user_figures
from torchia.experiments.sweeps.config import FIGURES, checked_metrics
from torchia.experiments.sweeps.panels import (
    AXIS_LABELS,
    COLORS,
    DASHES,
    MARKERS,
    Grid,
    caption,
    panels,
)
from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.experiments.sweeps.tables import Row, mean_histories, summarize
from torchia.problem.arguments import one_of
from torchia.system.atomic import atomic_write

_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 7.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a label is text, dollar signs included
}
_METRIC_LABELS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "worst_rate": "Worst user's rate (bit/s/Hz)",
    "fifth_percentile": "5th percentile of rates (bit/s/Hz)",
    "jain_index": "Jain's index",
    "objective": "Each solver's objective (bit/s/Hz)",
}


def plot(
    run: str | os.PathLike[str], figure: str | None = None, metrics: Sequence[str] | None = None
) -> Path:
    """Draw a finished run, and return the path of the PNG; the PDF is beside it.

    Args:
        figure: `"rate"`, `"convergence"`, `"regime_map"`, `"time"`, `"user_rates"` or `"map"`; by
            default the config's.
        metrics: for `"rate"`, `"regime_map"` and `"time"`, any of `"sum_rate"`, `"worst_rate"`,
            `"fifth_percentile"` and `"jain_index"`, a panel each; by default the config's.
    """
    folder = RunFolder(run)
    kind = folder.config.figure if figure is None else one_of("figure", figure, FIGURES)
    if kind == "convergence" and not folder.config.history:
        raise ValueError(f"figure 'convergence' needs a run with history: true, which {run} is not")
    if kind == "regime_map" and folder.config.model:
        raise ValueError(
            f"figure 'regime_map' needs the axes alpha and snr_db, which {run} has not"
        )
    shown = checked_metrics(folder.config.metrics if metrics is None else metrics)
    if metrics is not None and kind in (*_USER_FIGURES, "convergence"):
        raise ValueError(
            f"metrics must go with figure 'rate', 'regime_map' or 'time', got {kind!r}"
        )
    with matplotlib.rc_context(_STYLE):
        if kind in _USER_FIGURES:
            drawn = _USER_FIGURES[kind](folder)
        elif kind == "convergence":
            drawn = _convergence(mean_histories(folder), folder.config.axes)
        else:
            rows = [_with_metric(row, metric) for row in summarize(folder) for metric in shown]
            drawn = _MEAN_FIGURES[kind](rows, folder.config.axes | {"metric": shown})
        for suffix in ("pdf", "png"):
            path = folder.path / f"{kind}.{suffix}"
            with atomic_write(path) as file:
                drawn.savefig(file, format=suffix, dpi=200)
    return path


def _with_metric(row: Row, metric: str) -> Row:
    """Put `metric` in the row's `value`. Only the sum rate has a confidence interval."""
    interval = {} if metric == "sum_rate" else {"ci95_low": None}
    return row | {"metric": metric, "value": row[metric]} | interval


def _curves(panel: Axes, rows: list[Row], x: str, by: str, names: list[Any], **style: Any) -> None:
    """One curve of the rows' values over `x` for each of the `names` in column `by`."""
    for i, name in enumerate(names):
        own = [row for row in rows if row[by] == name]
        own = own if x == "size" else sorted(own, key=lambda row: row[x])
        xs, color = [row[x] for row in own], COLORS[i % len(COLORS)]
        look = {"marker": MARKERS[i % len(MARKERS)], "ls": DASHES[i % len(DASHES)], **style}
        panel.plot(xs, [row["value"] for row in own], color=color, lw=1.1, ms=4, mfc="none", **look)
        if own[0].get("ci95_low") is not None:
            low, high = ([row[edge] for row in own] for edge in ("ci95_low", "ci95_high"))
            panel.fill_between(xs, low, high, color=color, alpha=0.15, lw=0)
    panel.set_ylabel(_METRIC_LABELS[rows[0]["metric"]])
    panel.grid(alpha=0.3, lw=0.5)
    panel.legend(panel.lines, [caption(by, name) for name in names])


def _rate(rows: list[Row], grid: Grid) -> Figure:
    figure = Figure(layout="constrained")
    names = [n for n in (*AXIS_LABELS, *grid) if n in grid and n not in ("solver", "metric")]
    x = next((name for name in names if len(grid[name]) > 1), names[0])
    for panel, own in panels(figure, rows, grid, [x, "solver"]):
        _curves(panel, own, x, "solver", grid["solver"])
        panel.set_xlabel(AXIS_LABELS.get(x, x))
        is_linear = x.endswith(("_db", "_dbm")) or isinstance(grid[x][0], str)
        if not is_linear and 0 < 30 * min(grid[x]) < max(grid[x]):
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    return figure


def _convergence(rows: list[Row], grid: Grid) -> Figure:
    figure = Figure(layout="constrained")
    metric = "objective" if "objective" in rows[0] else "sum_rate"
    rows = [row | {"metric": metric, "value": row["sum_rate"] or row[metric] or 0} for row in rows]
    by = _snr_axis(grid) if len(grid.get(_snr_axis(grid), ())) > 1 else "solver"
    for panel, own in panels(figure, rows, grid, [by]):
        _curves(panel, own, "iteration", by, grid[by], markevery=0.15)
        panel.set(xlabel="Iteration", xscale="log")
        panel.xaxis.set_major_formatter("{x:g}")
        labels = [caption(by, name) for name in grid[by]]
        panel.legend(panel.lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.set_figwidth(figure.get_figwidth() * 1.25)
    return figure


def _snr_axis(grid: Grid) -> str:
    return "snr_db" if "snr_db" in grid else "power_dbm"


def _time(rows: list[Row], grid: Grid) -> Figure:
    figure = Figure(layout="constrained")
    rows = [row | {"microseconds": row["seconds_per_channel"] * 1e6} for row in rows]
    for panel, own in panels(figure, rows, grid, ["solver"]):
        _curves(panel, own, "microseconds", "solver", grid["solver"], ls="none")
        panel.set(xlabel="Time per channel (\N{MICRO SIGN}s)", xscale="log")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
        panel.legend(panel.lines, grid["solver"]).remove()  # inside, it would hide points
    figure.legend(panel.lines, grid["solver"], loc="outside right center", frameon=False)
    figure.set_figwidth(figure.get_figwidth() + 1.7)
    return figure


def _regime_map(rows: list[Row], grid: Grid) -> Figure:
    """Each solver's mean rate as a percentage of the best solver's, over alpha and SNR."""

    def point(row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in grid if name != "solver")

    best: dict[tuple[Any, ...], float] = {}
    for row in rows:
        best[point(row)] = max(best.get(point(row), 1e-300), row["value"])
    figure = Figure(layout="constrained")
    snr_axis = _snr_axis(grid)
    alphas, snrs = sorted(grid.get("alpha", [1])), sorted(grid[snr_axis])
    only_sum_rate = grid["metric"] == ["sum_rate"]
    for panel, own in panels(figure, rows, grid, ["alpha", snr_axis], 2.3, not only_sum_rate):
        shares = np.empty((len(alphas), len(snrs)))
        for row in own:
            place = alphas.index(row["alpha"]), snrs.index(row[snr_axis])
            shares[place] = 100 * row["value"] / best[point(row)]
        image = panel.imshow(shares, "viridis", vmin=50, vmax=100, origin="lower", aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            color = "black" if share > 80 else "white"
            panel.text(j, i, f"{share:.0f}", ha="center", va="center", color=color, size=8)
        panel.set_xticks(range(len(snrs)), [f"{snr:g}" for snr in snrs])
        panel.set_yticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
        panel.set(xlabel=AXIS_LABELS[snr_axis], ylabel=AXIS_LABELS["alpha"])
    label = "% of the best" + " sum rate" * only_sum_rate
    figure.colorbar(image, ax=figure.axes, label=label, extend="min", aspect=30)
    return figure


_USER_FIGURES = {"user_rates": user_figures.distribution, "map": user_figures.drop_map}
_MEAN_FIGURES: dict[str, Callable[[list[Row], Grid], Figure]] = {
    "rate": _rate,
    "regime_map": _regime_map,
    "time": _time,
}
