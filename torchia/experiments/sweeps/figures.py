"""A run's figure, as PNG and PDF. It never touches pyplot or Matplotlib's global settings."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchia.experiments.sweeps import user_figures
from torchia.experiments.sweeps.config import FIGURES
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
from torchia.system.atomic import replacing

_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 7.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a label is text, dollar signs included
}
_RATE = "Sum rate (bit/s/Hz)"


def plot(run: str | os.PathLike[str], figure: str | None = None) -> Path:
    """Draw a finished run, and return the path of the PNG; the PDF is beside it.

    Args:
        figure: `"rate"`, `"convergence"`, `"regime_map"`, `"time"`, `"user_rates"` or `"map"`; by
            default the config's.
    """
    folder = RunFolder(run)
    kind = folder.config.figure if figure is None else one_of("figure", figure, FIGURES)
    if kind == "convergence" and not folder.config.history:
        raise ValueError(f"figure 'convergence' needs a run with history: true, which {run} is not")
    if kind == "regime_map" and folder.config.model:
        raise ValueError(
            f"figure 'regime_map' needs the axes alpha and snr_db, which {run} has not"
        )
    with matplotlib.rc_context(_STYLE):
        if kind in _OF_USERS:
            drawn = _OF_USERS[kind](folder)
        else:
            rows = mean_histories(folder) if kind == "convergence" else summarize(folder)
            drawn = _DRAW[kind](rows, folder.config.axes)
        for suffix in ("pdf", "png"):
            path = folder.path / f"{kind}.{suffix}"
            with replacing(path) as file:
                drawn.savefig(file, format=suffix, dpi=200)
    return path


def _curves(panel: Axes, rows: list[Row], x: str, by: str, names: list[Any], **style: Any) -> None:
    """One curve of the sum rate over `x` for each of the `names` in column `by`."""
    for i, name in enumerate(names):
        own = [row for row in rows if row[by] == name]
        own = own if x == "size" else sorted(own, key=lambda row: row[x])
        xs, color = [row[x] for row in own], COLORS[i % len(COLORS)]
        look = {"marker": MARKERS[i % len(MARKERS)], "ls": DASHES[i % len(DASHES)], **style}
        panel.plot(
            xs, [row["sum_rate"] for row in own], color=color, lw=1.1, ms=4, mfc="none", **look
        )
        if own[0].get("ci95_low") is not None:
            low, high = ([row[edge] for row in own] for edge in ("ci95_low", "ci95_high"))
            panel.fill_between(xs, low, high, color=color, alpha=0.15, lw=0)
    panel.set_ylabel(_RATE)
    panel.grid(alpha=0.3, lw=0.5)
    panel.legend(panel.lines, [caption(by, name) for name in names])


def _rate(rows: list[Row], grid: Grid) -> Figure:
    figure = Figure(layout="constrained")
    names = [name for name in (*AXIS_LABELS, *grid) if name in grid and name != "solver"]
    x = next((name for name in names if len(grid[name]) > 1), names[0])
    for panel, own in panels(figure, rows, grid, [x, "solver"]):
        _curves(panel, own, x, "solver", grid["solver"])
        panel.set_xlabel(AXIS_LABELS.get(x, x))
        is_level = x.endswith(("_db", "_dbm")) or isinstance(grid[x][0], str)
        if not is_level and 0 < 30 * min(grid[x]) < max(grid[x]):
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    return figure


def _convergence(rows: list[Row], grid: Grid) -> Figure:
    figure = Figure(layout="constrained")
    by = "snr_db" if len(grid.get("snr_db", ())) > 1 else "solver"
    for panel, own in panels(figure, rows, grid, [by]):
        _curves(panel, own, "iteration", by, grid[by], markevery=0.15)
        panel.set(xlabel="Iteration", xscale="log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.legend(
            panel.lines,
            [caption(by, name) for name in grid[by]],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
        )
    figure.set_figwidth(figure.get_figwidth() * 1.25)
    return figure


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
        best[point(row)] = max(best.get(point(row), 1e-300), row["sum_rate"])
    figure = Figure(layout="constrained")
    alphas, snrs = sorted(grid["alpha"]), sorted(grid["snr_db"])
    for panel, own in panels(figure, rows, grid, ["alpha", "snr_db"], height=2.3):
        shares = np.empty((len(alphas), len(snrs)))
        for row in own:
            place = alphas.index(row["alpha"]), snrs.index(row["snr_db"])
            shares[place] = 100 * row["sum_rate"] / best[point(row)]
        image = panel.imshow(shares, "viridis", vmin=50, vmax=100, origin="lower", aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            color = "black" if share > 80 else "white"
            panel.text(j, i, f"{share:.0f}", ha="center", va="center", color=color, size=8)
        panel.set_xticks(range(len(snrs)), [f"{snr:g}" for snr in snrs])
        panel.set_yticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
        panel.set(xlabel=AXIS_LABELS["snr_db"], ylabel=AXIS_LABELS["alpha"])
    figure.colorbar(image, ax=figure.axes, label="% of the best sum rate", extend="min", aspect=30)
    return figure


_OF_USERS = {"user_rates": user_figures.distribution, "map": user_figures.drop_map}
_DRAW: dict[str, Callable[[list[Row], Grid], Figure]] = {
    "rate": _rate,
    "convergence": _convergence,
    "regime_map": _regime_map,
    "time": _time,
}
