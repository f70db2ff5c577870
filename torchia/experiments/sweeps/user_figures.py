"""Figures of single users' rates: their distribution, and a map of one drop."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchia.experiments.sweeps.channels import SweepChannels
from torchia.experiments.sweeps.panels import COLORS, DASHES, panels
from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.experiments.sweeps.tables import Row, cells
from torchia.problem.serving import own_links

_USER_RATE = "User rate (bit/s/Hz)"
_MIN_RATE = 0.01  # bit/s/Hz; the map marks a user below it as having no rate
_QUANTILES = np.linspace(0, 1, 501)


def _panels(figure: Figure, run: RunFolder, plotted: list[str]) -> Iterator[tuple[Axes, list[Row]]]:
    rows = [{"solver": label, **point, "cell": cell} for label, point, cell in cells(run)]
    return panels(figure, rows, run.config.axes, plotted)


def distribution(run: RunFolder) -> Figure:
    figure = Figure(layout="constrained")
    for panel, rows in _panels(figure, run, ["solver"]):
        for i, row in enumerate(rows):
            point, solver = row["cell"]
            rates = np.concatenate([part.ravel() for part in run.read(point, solver, "rates")])
            look: dict[str, Any] = {"color": COLORS[i % len(COLORS)], "ls": DASHES[i % len(DASHES)]}
            panel.plot(np.quantile(rates, _QUANTILES), _QUANTILES, lw=1.1, **look)
        panel.set(xlabel=_USER_RATE, ylabel="Share of users below", ylim=(0, 1))
        panel.grid(alpha=0.3, lw=0.5)
    labels = [row["solver"] for row in rows]
    figure.legend(panel.lines, labels, loc="outside right center", frameon=False)
    figure.set_figwidth(figure.get_figwidth() + 1.9)
    return figure


def drop_map(run: RunFolder) -> Figure:
    """The run's first drop, with each user in the colour of its rate."""
    if run.config.model is None:
        raise ValueError("figure 'map' needs a run on a model with positions, such as cellular")
    figure, channels = Figure(layout="constrained"), SweepChannels(run.config)
    first_rates = {cell: next(run.read(*cell, "rates"))[0] for _, _, cell in cells(run)}
    scale = Normalize(0, max(rates.max() for rates in first_rates.values()))
    for panel, (row,) in _panels(figure, run, []):
        drop = channels.first_block(run.config.points[row["cell"][0]])
        if drop.rx_positions is None or drop.tx_positions is None:
            raise ValueError(f"figure 'map' needs positions, which {run.config.model} has not")
        users, sites = drop.rx_positions[0].numpy(), drop.tx_positions[0].numpy()
        rates = first_rates[row["cell"]]
        own = own_links(drop.serving, drop.channels).expand(drop.channels.shape[:3])[0].numpy()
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
    figure.legend(panel.collections, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.colorbar(dots, ax=figure.axes, label=_USER_RATE, aspect=30)
    figure.set_size_inches(figure.get_figwidth() + 0.7, figure.get_figheight() + 0.4)
    return figure
