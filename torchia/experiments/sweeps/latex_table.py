"""A run's means and their confidence intervals as a LaTeX table, `results.tex`."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import Any

from torchia.experiments.sweeps.run_folder import RunFolder
from torchia.experiments.sweeps.style import Style
from torchia.experiments.sweeps.tables import Row
from torchia.experiments.sweeps.text import AXIS_LABELS, METRIC_LABELS, latex, literal, wrapped
from torchia.system.atomic import atomic_write

_MAX_COLUMNS = 5  # of numbers; more would not fit a page, so they continue below
_HEADING_WIDTH = 14  # characters, about those of a mean with its interval
_MAX_DIGITS = 5  # significant digits of the largest mean


def write_latex(run: RunFolder, rows: list[Row], metrics: Sequence[str], style: Style) -> None:
    """A row per grid point and a column per solver, or for one grid point a row per solver.

    `rows` are those of `tables.metric_rows`.
    """
    axes = {"metric": list(metrics)} | run.config.axes
    grid = [name for name in run.config.axes if name != "solver"]
    varied = [name for name in grid if len(axes[name]) > 1]
    across = "solver" if varied else "metric"
    down = ["metric"] * (len(metrics) > 1) + varied if varied else ["solver"]
    decimals = {m: _decimals([row for row in rows if row["metric"] == m]) for m in metrics}
    cells = {
        tuple(row[name] for name in (*down, across)): _cell(row, decimals[row["metric"]])
        for row in rows
    }

    def shown(name: str, value: Any) -> str:
        if name in ("solver", "metric"):
            return METRIC_LABELS[value] if name == "metric" else style.caption(name, value)
        number = f"{value:.9g}" if isinstance(value, float) else str(value)
        return f"${number}$" if number[1:2].isdigit() and number[0] == "-" else literal(number)

    names = {"solver": "Solver", "metric": "Metric"} | AXIS_LABELS
    width = math.ceil(len(axes[across]) / math.ceil(len(axes[across]) / _MAX_COLUMNS))
    body = []
    for start in range(0, len(axes[across]), width):
        columns = axes[across][start : start + width]
        headings = [names.get(name, name) for name in down] + [shown(across, x) for x in columns]
        body += [r"\midrule" if start else r"\toprule", _line([*map(_heading, headings)])]
        previous: tuple[Any, ...] = ()
        for key in itertools.product(*(axes[name] for name in down)):
            # Outer axes are named only where they change, which a gap marks too.
            same = sum(key[: i + 1] == previous[: i + 1] for i in range(len(key)))
            body += [r"\addlinespace"] * (same < len(key) - 1) if previous else [r"\midrule"]
            left = [""] * same + [latex(shown(*x)) for x in zip(down, key, strict=True)][same:]
            body.append(_line(left + [cells[(*key, column)] for column in columns]))
            previous = key

    fixed = [f"{names.get(n, n)}: {shown(n, axes[n][0])}" for n in grid if n not in varied]
    subject = METRIC_LABELS[metrics[0]] if len(metrics) == 1 else "Results"
    summary = f"{subject} over {run.count} channels"
    if any(row["margin"] is not None for row in rows):
        summary += r", as mean $\pm$ half-width of the 95% confidence interval"
    sentences = [(style.title or "").rstrip("."), summary, "; ".join(fixed)]
    lines = [
        r"% Needs \usepackage{booktabs}. Use table* to span both columns of a paper.",
        r"\begin{table}",
        r"\centering\footnotesize",
        rf"\caption{{{latex('. '.join(filter(None, sentences)))}.}}",
        rf"\begin{{tabular}}{{{'l' * len(down)}{'r' * width}}}",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    with atomic_write(run.path / "results.tex") as file:
        file.write("\n".join([*lines, ""]).encode())


def _decimals(rows: list[Row]) -> int:
    """Enough for two digits of the median interval, or else for three of the largest mean."""
    largest = max((abs(row["value"]) for row in rows if math.isfinite(row["value"])), default=0)
    leading = math.floor(math.log10(largest or 1))
    margins = [row["margin"] for row in rows if 0 < (row["margin"] or 0) < math.inf]
    wanted = 1 - math.floor(math.log10(statistics.median(margins))) if margins else 2 - leading
    return max(0, min(wanted, _MAX_DIGITS - 1 - leading))


def _cell(row: Row, decimals: int) -> str:
    mean, margin = f"{row['value']:.{decimals}f}", row["margin"]
    if margin is None:
        return f"${mean}$"
    margin = margin and max(margin, 10**-decimals)  # a small interval must not look like none
    return rf"${mean} \pm {margin:.{decimals}f}$"


def _heading(text: str) -> str:
    width = max([_HEADING_WIDTH, *map(len, text.split())])  # words stay whole
    lines = [latex(line) for line in wrapped(text, width)]
    stacked = r"\\".join(lines)
    return rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{stacked}\end{{tabular}}" if lines[1:] else stacked


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
