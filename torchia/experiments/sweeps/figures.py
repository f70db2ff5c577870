"""A run's figure, as PNG and PDF. It never touches pyplot or Matplotlib's global settings."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchia.experiments.sweeps.config import FIGURES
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
# Okabe and Ito's colours, with markers and dashes for print in grey.
_COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS, _DASHES = "osD^vP<X", ["-", "--", "-.", ":"]
_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "alpha": "Cross-link amplitude \N{GREEK SMALL LETTER ALPHA}",
    "kappa": "Ricean factor \N{GREEK SMALL LETTER KAPPA}",
    "estimation_error": "Estimation error",
    "size": "Users x Nr x Nt",
}
_CAPTIONS = {
    "size": "{}",
    "alpha": "\N{GREEK SMALL LETTER ALPHA} = {:g}",
    "kappa": "\N{GREEK SMALL LETTER KAPPA} = {:g}",
    "estimation_error": "error {:g}",
    "snr_db": "{:g} dB",
    "solver": "{}",
}
_RATE = "Sum rate (bit/s/Hz)"


def plot(run: str | os.PathLike[str], figure: str | None = None) -> Path:
    """Draw a finished run, and return the path of the PNG; the PDF is beside it.

    Args:
        figure: `"rate"`, `"convergence"`, `"regime_map"` or `"time"`; by default the config's.
    """
    folder = RunFolder(run)
    kind = folder.config.figure if figure is None else one_of("figure", figure, FIGURES)
    if kind == "convergence" and not folder.config.history:
        raise ValueError(f"figure 'convergence' needs a run with history: true, which {run} is not")
    rows = mean_histories(folder) if kind == "convergence" else summarize(folder)
    axes = {**folder.config.grid, "solver": list(folder.config.solvers)}
    with matplotlib.rc_context(_STYLE):
        drawn = _DRAW[kind](rows, axes)
        for suffix in ("pdf", "png"):
            path = folder.path / f"{kind}.{suffix}"
            with replacing(path) as file:
                drawn.savefig(file, format=suffix, dpi=200)
    return path


_Grid = dict[str, list[Any]]


def _panels(
    figure: Figure, rows: list[Row], grid: _Grid, used: Sequence[str], height: float = 2.9
) -> Iterator[tuple[Axes, list[Row]]]:
    """A panel, with its rows, for each combination of the axes that the plot does not use."""
    names = [name for name in _CAPTIONS if name in grid and name not in used]
    combinations = list(itertools.product(*(grid[name] for name in names)))
    columns = min(len(combinations), 2 if len(combinations) == 4 else 3)
    lines = math.ceil(len(combinations) / columns)
    figure.set_size_inches(3.5 * columns, height * lines)
    for place, values in enumerate(combinations, 1):
        fixed = dict(zip(names, values, strict=True))
        quiet = [name for name in ("estimation_error", "solver") if len(grid[name]) == 1]
        shown = [n for n in names if n not in quiet or (n == "estimation_error" and fixed[n])]
        panel = figure.add_subplot(lines, columns, place)
        panel.set_title(", ".join(_CAPTIONS[name].format(fixed[name]) for name in shown))
        yield panel, [row for row in rows if fixed.items() <= row.items()]


def _curves(panel: Axes, rows: list[Row], x: str, by: str, names: list[Any], **style: Any) -> None:
    """One curve of the sum rate over `x` for each of the `names` in column `by`."""
    for i, name in enumerate(names):
        own = [row for row in rows if row[by] == name]
        own = own if x == "size" else sorted(own, key=lambda row: row[x])
        xs, color = [row[x] for row in own], _COLORS[i % len(_COLORS)]
        look = {"marker": _MARKERS[i % len(_MARKERS)], "ls": _DASHES[i % len(_DASHES)], **style}
        panel.plot(
            xs, [row["sum_rate"] for row in own], color=color, lw=1.1, ms=4, mfc="none", **look
        )
        if own[0].get("ci95_low") is not None:
            low, high = ([row[edge] for row in own] for edge in ("ci95_low", "ci95_high"))
            panel.fill_between(xs, low, high, color=color, alpha=0.15, lw=0)
    panel.set_ylabel(_RATE)
    panel.grid(alpha=0.3, lw=0.5)
    panel.legend(panel.lines, [_CAPTIONS[by].format(name) for name in names])


def _rate(rows: list[Row], grid: _Grid) -> Figure:
    figure = Figure(layout="constrained")
    x = next((name for name in _AXIS_LABELS if len(grid.get(name, ())) > 1), "snr_db")
    for panel, own in _panels(figure, rows, grid, [x, "solver"]):
        _curves(panel, own, x, "solver", grid["solver"])
        panel.set_xlabel(_AXIS_LABELS[x])
        if x not in ("size", "snr_db") and 0 < 30 * min(grid[x]) < max(grid[x]):
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    return figure


def _convergence(rows: list[Row], grid: _Grid) -> Figure:
    figure = Figure(layout="constrained")
    by = "snr_db" if len(grid["snr_db"]) > 1 else "solver"
    for panel, own in _panels(figure, rows, grid, [by]):
        _curves(panel, own, "iteration", by, grid[by], markevery=0.15)
        panel.set(xlabel="Iteration", xscale="log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.legend(
            panel.lines,
            [_CAPTIONS[by].format(name) for name in grid[by]],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
        )
    figure.set_figwidth(figure.get_figwidth() * 1.25)
    return figure


def _time(rows: list[Row], grid: _Grid) -> Figure:
    figure = Figure(layout="constrained")
    rows = [row | {"microseconds": row["seconds_per_channel"] * 1e6} for row in rows]
    for panel, own in _panels(figure, rows, grid, ["solver"]):
        _curves(panel, own, "microseconds", "solver", grid["solver"], ls="none")
        panel.set(xlabel="Time per channel (\N{MICRO SIGN}s)", xscale="log")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
        panel.legend(panel.lines, grid["solver"]).remove()  # inside, it would hide points
    figure.legend(panel.lines, grid["solver"], loc="outside right center", frameon=False)
    figure.set_figwidth(figure.get_figwidth() + 1.7)
    return figure


def _regime_map(rows: list[Row], grid: _Grid) -> Figure:
    """Each solver's mean rate as a percentage of the best solver's, over alpha and SNR."""

    def point(row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in _AXIS_LABELS)

    best: dict[tuple[Any, ...], float] = {}
    for row in rows:
        best[point(row)] = max(best.get(point(row), 1e-300), row["sum_rate"])
    figure = Figure(layout="constrained")
    alphas, snrs = sorted(grid["alpha"]), sorted(grid["snr_db"])
    for panel, own in _panels(figure, rows, grid, ["alpha", "snr_db"], height=2.3):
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
        panel.set(xlabel=_AXIS_LABELS["snr_db"], ylabel=_AXIS_LABELS["alpha"])
    figure.colorbar(image, ax=figure.axes, label="% of the best sum rate", extend="min", aspect=30)
    return figure


_DRAW: dict[str, Callable[[list[Row], _Grid], Figure]] = {
    "rate": _rate,
    "convergence": _convergence,
    "regime_map": _regime_map,
    "time": _time,
}
