"""What a run's figures share: colours, labels, and a panel for each setting."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchia.experiments.sweeps.tables import Row

Grid = dict[str, list[Any]]

# Okabe and Ito's colours, with markers and dashes for print in grey.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS, DASHES = "osD^vP<X", ["-", "--", "-.", ":"]
AXIS_LABELS = {
    "power_dbm": "Transmit power (dBm)",
    "tx_antennas": "Transmit antennas",
    "snr_db": "SNR (dB)",
    "alpha": "Cross-link amplitude \N{GREEK SMALL LETTER ALPHA}",
    "kappa": "Ricean factor \N{GREEK SMALL LETTER KAPPA}",
    "estimation_error": "Estimation error",
    "size": "Users x Nr x Nt",
}
_CAPTIONS = {
    "power_dbm": "{:g} dBm",
    "size": "{}",
    "alpha": "\N{GREEK SMALL LETTER ALPHA} = {:g}",
    "kappa": "\N{GREEK SMALL LETTER KAPPA} = {:g}",
    "estimation_error": "error {:g}",
    "snr_db": "{:g} dB",
    "solver": "{}",
    "metric": "{}",
}


def caption(name: str, value: Any) -> str:
    return _CAPTIONS[name].format(value) if name in _CAPTIONS else f"{name} = {value}"


def panels(
    figure: Figure,
    rows: list[Row],
    grid: Grid,
    plotted: Sequence[str],
    height: float = 2.9,
    metric_in_title: bool = False,
) -> Iterator[tuple[Axes, list[Row]]]:
    """Yield a subplot and its rows for each combination of the grid axes that are not `plotted`."""
    ordered = dict.fromkeys([*(name for name in grid if name not in _CAPTIONS), *_CAPTIONS])
    names = [name for name in ordered if name in grid and name not in plotted]
    combinations = list(itertools.product(*(grid[name] for name in names)))
    columns = min(len(combinations), 2 if len(combinations) == 4 else 3)
    if len(grid.get("metric", ())) in (2, 3, 4) and len(combinations) > 4:
        columns = len(grid["metric"])
    lines = math.ceil(len(combinations) / columns)
    figure.set_size_inches(3.5 * columns, height * lines)
    for place, values in enumerate(combinations, 1):
        fixed = dict(zip(names, values, strict=True))
        untitled = [name for name in ("estimation_error", "solver") if len(grid[name]) == 1]
        untitled += [] if metric_in_title else ["metric"]
        shown = [n for n in names if n not in untitled or (n == "estimation_error" and fixed[n])]
        panel = figure.add_subplot(lines, columns, place)
        panel.set_title(", ".join(caption(name, fixed[name]) for name in shown))
        yield panel, [row for row in rows if fixed.items() <= row.items()]
