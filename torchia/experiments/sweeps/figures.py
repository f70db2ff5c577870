"""A run's figure, as PNG and PDF. It never touches pyplot or Matplotlib's global settings."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from torchia.experiments.sweeps.channels import SweepChannels
from torchia.experiments.sweeps.config import FIGURES, OVER_ITERATIONS, SweepConfig, checked_metrics
from torchia.experiments.sweeps.latex_table import write_latex
from torchia.experiments.sweeps.layout import Grid, PanelFigure
from torchia.experiments.sweeps.net_rates import net_rates
from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.experiments.sweeps.style import Style
from torchia.experiments.sweeps.tables import Row, cases, mean_histories, metric_rows
from torchia.experiments.sweeps.text import AXIS_LABELS, METRIC_LABELS
from torchia.problem.arguments import one_of
from torchia.problem.serving import own_links
from torchia.system.atomic import atomic_write

# Okabe and Ito's colours, with markers and dashes for print in grey.
_COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS, _DASHES = "osD^vP<X", ["-", "--", "-.", ":"]
_RC_PARAMS: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 7.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "mathtext.fontset": "dejavuserif",
    "text.parse_math": True,  # these two fix the notation that text.py writes
    "text.usetex": False,
}
_USER_RATE = "User rate (bit/s/Hz)"
_MIN_RATE = 0.01  # bit/s/Hz; the map marks a user below it as having no rate
_QUANTILES = 501  # points on a distribution's curve


def plot(
    run: str | os.PathLike[str],
    figure: str | None = None,
    metrics: Sequence[str] | None = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Mapping[str, str] | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    size: float | Sequence[float] | None = None,
) -> Path:
    r"""Draw a finished run, and return the PNG's path. The PDF and `results.tex` are beside it.

    Args:
        figure: `"rate"`, `"convergence"`, `"net_rate"`, `"regime_map"`, `"time"`, `"user_rates"` or
            `"map"`; by default the config's.
        metrics: for `"rate"`, `"regime_map"` and `"time"`, any of `"sum_rate"`, `"worst_rate"`,
            `"fifth_percentile"`, `"jain_index"`, `"total_power"`, `"efficiency"` and `"feasible"`,
            a panel each; by default the config's.
        title, xlabel, ylabel: text, with any maths between `\(` and `\)`. These and the following
            override the config's `plot`.
        labels: such text by solver, shown in place of its name.
        xscale, yscale: `"linear"` or `"log"`.
        size: the width, or `(width, height)`, in inches.
    """
    folder = RunFolder(run)
    kind = folder.config.figure if figure is None else one_of("figure", figure, FIGURES)
    if kind in OVER_ITERATIONS and not folder.config.history:
        raise ValueError(f"figure {kind!r} needs a run with history: true, which {run} is not")
    if kind == "regime_map" and folder.config.model:
        raise ValueError(
            f"figure 'regime_map' needs the axes alpha and snr_db, which {run} has not"
        )
    shown = checked_metrics(folder.config.metrics if metrics is None else metrics)
    if metrics is not None and kind in (*_USER_FIGURES, *OVER_ITERATIONS):
        raise ValueError(
            f"metrics must go with figure 'rate', 'regime_map' or 'time', got {kind!r}"
        )
    texts = {"title": title, "xlabel": xlabel, "ylabel": ylabel, "labels": labels}
    style = texts | {"xscale": xscale, "yscale": yscale, "size": size}
    chosen, rows = _style(folder.config, kind, shown, style), metric_rows(folder, shown)
    with matplotlib.rc_context(_RC_PARAMS):
        drawn = PanelFigure(chosen)
        if kind in _USER_FIGURES:
            _USER_FIGURES[kind](drawn, folder)
        elif kind == "convergence":
            _convergence(drawn, mean_histories(folder), folder.config)
        elif kind == "net_rate":
            _net_rate(drawn, net_rates(folder), folder.config.axes)
        else:
            _MEAN_FIGURES[kind](drawn, rows, folder.config.axes | {"metric": shown})
        drawn.finish()
        for suffix in ("pdf", "png"):
            path = folder.path / f"{kind}.{suffix}"
            with atomic_write(path) as file:
                drawn.savefig(file, format=suffix, dpi=200)
    write_latex(folder, rows, shown, chosen)
    return path


def _style(config: SweepConfig, kind: str, metrics: list[str], given: dict[str, Any]) -> Style:
    """`given` over the config's `plot`, whose x and y keys are for its own figure and metrics."""
    stale = ("x", "y") if kind != config.figure else ("y",) if metrics != config.metrics else ()
    stored = {key: value for key, value in config.plot.items() if not key.startswith(stale)}
    given = {key: value for key, value in given.items() if value is not None}
    if isinstance(given.get("labels"), Mapping):
        given["labels"] = {**stored.get("labels", {}), **given["labels"]}
    return Style.of(stored | given, list(config.solvers), kind, metrics)


def _name_curves(figure: PanelFigure, panel: Axes, by: str, values: list[Any]) -> None:
    labels = [figure.style.caption(by, value) for value in values]
    figure.legend_entries = list(zip(panel.lines, labels, strict=True))


def _curves(panel: Axes, rows: list[Row], x: str, by: str, names: list[Any], **style: Any) -> None:
    """One curve of the rows' values over `x` for each of the `names` in column `by`."""
    for i, name in enumerate(names):
        own = [row for row in rows if row[by] == name]
        own = own if x == "size" else sorted(own, key=lambda row: row[x])
        xs, color = [row[x] for row in own], _COLORS[i % len(_COLORS)]
        look = {"marker": _MARKERS[i % len(_MARKERS)], "ls": _DASHES[i % len(_DASHES)], **style}
        panel.plot(xs, [row["value"] for row in own], color=color, lw=1.1, ms=4, mfc="none", **look)
        if own[0].get("margin") is not None:
            low, high = ([row["value"] + sign * row["margin"] for row in own] for sign in (-1, 1))
            if own[0]["metric"] == "feasible":
                low, high = [max(x, 0) for x in low], [min(x, 1) for x in high]
            panel.fill_between(xs, low, high, color=color, alpha=0.15, lw=0)
    panel.set_ylabel(METRIC_LABELS[rows[0]["metric"]])
    panel.grid(alpha=0.3, lw=0.5)


def _rate(figure: PanelFigure, rows: list[Row], grid: Grid) -> None:
    names = [n for n in (*AXIS_LABELS, *grid) if n in grid and n not in ("solver", "metric")]
    x = next((name for name in names if len(grid[name]) > 1), names[0])
    for panel, own in figure.panels(rows, grid, [x, "solver"]):
        _curves(panel, own, x, "solver", grid["solver"])
        panel.set_xlabel(AXIS_LABELS.get(x, x))
        is_linear = x.endswith(("_db", "_dbm")) or isinstance(grid[x][0], str)
        if not is_linear and 0 < 30 * min(grid[x]) < max(grid[x]):
            panel.set_xscale("log")
        elif x == "subcarriers_per_block":
            panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if own[0]["metric"] == "total_power" and all(row["value"] > 0 for row in own):
            panel.set_yscale("log")
    _name_curves(figure, panel, "solver", grid["solver"])


def _convergence(figure: PanelFigure, rows: list[Row], config: SweepConfig) -> None:
    grid, xlabel = config.axes, "Round" if config.is_over_the_air else "Iteration"
    metric = "objective" if "objective" in rows[0] else "sum_rate"
    rows = [row | {"metric": metric, "value": row["sum_rate"] or row[metric] or 0} for row in rows]
    by = _snr_axis(grid) if len(grid.get(_snr_axis(grid), ())) > 1 else "solver"
    for panel, own in figure.panels(rows, grid, [by]):
        _curves(panel, own, "iteration", by, grid[by], markevery=0.15)
        panel.set(xlabel=xlabel, xscale="log")
    _name_curves(figure, panel, by, grid[by])


def _net_rate(figure: PanelFigure, rows: list[Row], grid: Grid) -> None:
    rows = [row | {"metric": "net_rate", "value": row["net_rate"]} for row in rows]
    for panel, own in figure.panels(rows, grid, ["solver"]):
        _curves(panel, own, "coherence_time", "solver", grid["solver"])
        panel.set(xlabel="Coherence time (symbols)", xscale="log")
    _name_curves(figure, panel, "solver", grid["solver"])


def _snr_axis(grid: Grid) -> str:
    return "snr_db" if "snr_db" in grid else "power_dbm"


def _time(figure: PanelFigure, rows: list[Row], grid: Grid) -> None:
    rows = [row | {"microseconds": row["seconds_per_channel"] * 1e6} for row in rows]
    for panel, own in figure.panels(rows, grid, ["solver"]):
        _curves(panel, own, "microseconds", "solver", grid["solver"], ls="none")
        panel.set(xlabel="Time per channel (\N{MICRO SIGN}s)", xscale="log")
    _name_curves(figure, panel, "solver", grid["solver"])


def _regime_map(figure: PanelFigure, rows: list[Row], grid: Grid) -> None:
    """Each solver's mean rate as a percentage of the best solver's, over alpha and SNR."""

    def point(row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in grid if name != "solver")

    best: dict[tuple[Any, ...], float] = {}
    for row in rows:
        best[point(row)] = max(best.get(point(row), 1e-300), row["value"])
    snr_axis = _snr_axis(grid)
    alphas, snrs = sorted(grid.get("alpha", [1])), sorted(grid[snr_axis])
    only_sum_rate = grid["metric"] == ["sum_rate"]
    for panel, own in figure.panels(rows, grid, ["alpha", snr_axis], 2.5, not only_sum_rate):
        shares = np.empty((len(alphas), len(snrs)))
        for row in own:
            place = alphas.index(row["alpha"]), snrs.index(row[snr_axis])
            shares[place] = 100 * row["value"] / best[point(row)]
        image = panel.imshow(shares, "viridis", vmin=50, vmax=100, origin="lower", aspect="auto")
        for (i, j), share in np.ndenumerate(shares):
            color = "black" if share > 80 else "white"
            panel.text(j, i, f"{share:.0f}", ha="center", va="center", color=color, size=7)
        panel.set_xticks(range(len(snrs)), [f"{snr:g}" for snr in snrs])
        panel.set_yticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
        panel.set(xlabel=AXIS_LABELS[snr_axis], ylabel=AXIS_LABELS["alpha"])
        if figure.style.size and panel.get_position().x0 > figure.axes[0].get_position().x0:
            panel.yaxis.set_visible(False)  # it repeats the first column's, and the cells need room
    label = "% of the best" + " sum rate" * only_sum_rate
    side: Any = "bottom" if figure.style.size else "right"  # a given width is needed for the cells
    figure.colorbar(image, ax=figure.axes, label=label, extend="min", aspect=30, location=side)


def _user_rates(figure: PanelFigure, run: RunFolder) -> None:
    """The empirical distribution function of single users' rates."""
    every = [row | {"indices": (point, solver)} for row, point, solver in cases(run)]
    for panel, rows in figure.panels(every, run.config.axes, ["solver"]):
        for i, row in enumerate(rows):
            point, solver = row["indices"]
            rates = np.concatenate([*run.read(point, solver, "rates")])
            look: dict[str, Any] = {
                "color": _COLORS[i % len(_COLORS)],
                "ls": _DASHES[i % len(_DASHES)],
            }
            is_log = figure.style.yscale == "log"  # then begin at one user's share, not at 0
            shares = (
                np.geomspace(1 / rates.size, 1, _QUANTILES)
                if is_log
                else np.linspace(0, 1, _QUANTILES)
            )
            quantiles = np.quantile(rates, shares, method="inverted_cdf" if is_log else "linear")
            panel.plot(quantiles, shares, lw=1.1, **look)
        panel.set(xlabel=_USER_RATE, ylabel="Share of users below", ylim=(0, 1))
        panel.grid(alpha=0.3, lw=0.5)
    _name_curves(figure, panel, "solver", list(run.config.solvers))


def _drop_map(figure: PanelFigure, run: RunFolder) -> None:
    """The run's first drop, with each user in the colour of its rate."""
    if run.config.model is None:
        raise ValueError("figure 'map' needs a run on a model with positions, such as cellular")
    channels = SweepChannels(run.config)
    rows: list[Row] = [
        row | {"point": run.config.points[i], "rates": next(run.read(i, j, "rates"))[0]}
        for row, i, j in cases(run)
    ]
    scale = Normalize(0, max(row["rates"].max() for row in rows))
    for panel, (row,) in figure.panels(rows, run.config.axes, []):
        (network, links, (drop,)), rates = channels.truth(row["point"], slice(0, 1)), row["rates"]
        if drop.rx_positions is None or drop.tx_positions is None:
            raise ValueError(f"figure 'map' needs positions, which {run.config.model} has not")
        users, sites = drop.rx_positions[0].numpy(), drop.tx_positions[0].numpy()
        own = own_links(links, network.channels).reshape(len(users), -1).numpy()
        if not own.all() or len(sites) == 1:  # where all serve everyone, lines would hide the map
            served, serving = own.nonzero()
            ends = np.stack([users[served], sites[serving]]).transpose(2, 0, 1)
            panel.plot(*ends, color="0.6", lw=0.6, zorder=1)
        panel.scatter(sites[:, 0], sites[:, 1], marker="^", s=16, color="black", lw=0)
        (x, y), is_on = users.T, rates >= _MIN_RATE
        dots = panel.scatter(x[is_on], y[is_on], c=rates[is_on], s=20, norm=scale, lw=0)
        panel.scatter(x[~is_on], y[~is_on], marker="x", s=14, color="#D55E00", lw=0.8)
        panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    labels = ["Transmitter", "User", "User without a rate"]
    figure.legend_entries = list(zip(panel.collections, labels, strict=True))
    figure.colorbar(dots, ax=figure.axes, label=_USER_RATE, aspect=30)


_USER_FIGURES = {"user_rates": _user_rates, "map": _drop_map}
_MEAN_FIGURES = {"rate": _rate, "regime_map": _regime_map, "time": _time}
