"""Arrange a figure's panels, axes, title and legend, whatever its kind."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator

from torchia.experiments.sweeps.style import Style
from torchia.experiments.sweeps.tables import Row
from torchia.experiments.sweeps.text import CAPTIONS, wrapped

Grid = dict[str, list[Any]]

# In inches.
_PANEL_WIDTH = 3.5  # with its labels; a column of an IEEE paper
_MIN_PANEL = 0.5  # without its labels
_LINE_HEIGHT = 0.15
_MARGIN = 0.1  # kept free beside the title and the legend
_LEGEND_SAMPLE = 0.5  # a curve's sample in the legend, with the padding


class PanelFigure(Figure):
    """A figure of `panels`, with one legend below them, where it cannot cover a curve."""

    def __init__(self, style: Style) -> None:
        super().__init__(layout="constrained", dpi=200)
        FigureCanvasAgg(self)  # measures text
        self.style = style
        self.drawn_panels: list[Axes] = []  # unlike `axes`, without a colour bar
        self.legend_entries: list[tuple[Any, str]] = []
        self._rows = 1
        self._unwrapped: dict[Text, str] = {}

    def panels(
        self,
        rows: list[Row],
        grid: Grid,
        plotted: Sequence[str],
        height: float = 2.7,
        metric_in_title: bool = False,
    ) -> Iterator[tuple[Axes, list[Row]]]:
        """Yield a subplot and its rows for each combination of the axes that are not `plotted`."""
        ordered = dict.fromkeys([*(name for name in grid if name not in CAPTIONS), *CAPTIONS])
        names = [name for name in ordered if name in grid and name not in plotted]
        combinations = list(itertools.product(*(grid[name] for name in names)))
        columns = self._columns(len(combinations), len(grid.get("metric", ())))
        lines = self._rows = math.ceil(len(combinations) / columns)
        width = self.style.size[0] if self.style.size else _PANEL_WIDTH * columns
        shrink = math.sqrt(width / columns / _PANEL_WIDTH)  # less than the width: text stays large
        self.set_size_inches(width, height * shrink * lines)
        untitled = [name for name in ("estimation_error", "solver") if len(grid.get(name, ())) == 1]
        untitled += [] if metric_in_title else ["metric"]
        for place, values in enumerate(combinations, 1):
            fixed = dict(zip(names, values, strict=True))
            shown = [
                n for n in names if n not in untitled or (n == "estimation_error" and fixed[n])
            ]
            if self.style.title is not None:  # it replaces what all panels have in common
                shown = [name for name in shown if len(grid[name]) > 1]
            panel = self.add_subplot(lines, columns, place)
            panel.set_title(", ".join(self.style.caption(name, fixed[name]) for name in shown))
            self.drawn_panels.append(panel)
            yield panel, [row for row in rows if fixed.items() <= row.items()]

    def _columns(self, panels: int, metrics: int) -> int:
        size = self.style.size
        if len(size) == 2:  # the number that makes the panels' shorter side longest
            return max(
                range(1, panels + 1), key=lambda n: min(size[0] / n, size[1] / -(-panels // n))
            )
        columns = metrics if metrics > 1 and panels > 4 else min(panels, 2 if panels == 4 else 3)
        narrowest = 2.3 if panels <= 3 else 1.7  # inches; many panels would not fit a page's height
        return min(columns, max(1, int(size[0] / narrowest))) if size else columns

    def finish(self) -> None:
        """Apply the style to the drawn panels, and make all text fit."""
        style, (width, height) = self.style, self.get_size_inches()
        for panel in self.drawn_panels:
            _set_scale(panel, "x", style.xscale)
            _set_scale(panel, "y", style.yscale)
            labels = {"xlabel": style.xlabel, "ylabel": style.ylabel}
            panel.set(**{key: text for key, text in labels.items() if text is not None})
        if self.legend_entries:
            height += self._add_legend(width - _MARGIN)
        if style.title:
            title = self.suptitle(style.title, fontsize="medium")
            self._wrap(title, width - _MARGIN)
            height += title.get_window_extent().height / self.dpi
        self.set_figheight(style.size[1] if len(style.size) == 2 else height)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "constrained_layout not applied")  # refused below
            self.draw_without_rendering()
            while self._wrap_panel_text():
                if len(style.size) < 2:
                    self.set_figheight(height + _LINE_HEIGHT * self._added_lines())
                self.draw_without_rendering()
        if style.size and not self._fits():
            raise ValueError(
                f"size must leave room for {len(self.drawn_panels)} panel(s), their labels and "
                f"the legend, got {'x'.join(f'{x:g}' for x in style.size)} inches"
            )

    def _add_legend(self, width: float) -> float:
        """Add the legend with the fewest rows that fit `width`, and return its height."""
        handles, labels = zip(*self.legend_entries, strict=True)
        options: Any = {"loc": "outside lower center", "frameon": False, "columnspacing": 1.2}
        counts = {math.ceil(len(labels) / rows) for rows in range(1, len(labels) + 1)}
        for columns in sorted(counts, reverse=True):
            # Labels are set afterwards, since Matplotlib before 3.10 drops those that begin with _.
            legend = self.legend(handles, [""] * len(labels), ncols=columns, **options)
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)
                self._wrap(text, width - _LEGEND_SAMPLE)
            if columns == 1 or legend.get_window_extent().width <= width * self.dpi:
                break
            legend.remove()
        return legend.get_window_extent().height / self.dpi

    def _wrap_panel_text(self) -> bool:
        """Break titles and labels that are longer than their panel. Return whether any was."""
        changed = False
        for panel in self.drawn_panels:
            width, height = (side / self.dpi + _MARGIN for side in panel.bbox.size)
            changed |= self._wrap(panel.title, width) | self._wrap(panel.xaxis.label, width)
            changed |= self._wrap(panel.yaxis.label, height + 2 * _MARGIN)
        return changed

    def _added_lines(self) -> int:
        """The lines that wrapping adds above and below the panels, over all rows of panels."""
        texts = [(panel.title, panel.xaxis.label) for panel in self.drawn_panels]
        return self._rows * max(sum(x.get_text().count("\n") for x in pair) for pair in texts)

    def _wrap(self, text: Text, inches: float) -> bool:
        """Matplotlib's own wrapping stops only at the figure's edge, and splits formulas."""
        before = text.get_text()
        whole = self._unwrapped.setdefault(text, before)
        symbols, side = len(whole), int(text.get_rotation() == 90)
        while symbols > 8 and text.get_window_extent().size[side] > inches * self.dpi:
            symbols = int(0.9 * symbols)
            text.set_text("\n".join(wrapped(whole, symbols)))
        return text.get_text().count("\n") > before.count("\n")

    def _fits(self) -> bool:
        content, page = self.get_tightbbox(), self.bbox_inches.padded(0.01)
        boxes = [panel.get_tightbbox() or panel.bbox for panel in self.drawn_panels]
        return (
            all(page.contains(*corner) for corner in content.corners())
            and all(min(panel.bbox.size) >= _MIN_PANEL * self.dpi for panel in self.drawn_panels)
            and not any(legend.get_window_extent().count_overlaps(boxes) for legend in self.legends)
        )


def _set_scale(panel: Axes, name: str, asked: str | None) -> None:
    """Set the scale of axis `name`, x or y. Matplotlib would hide what a log axis cannot show."""
    axis = getattr(panel, f"{name}axis")
    if asked == "log":
        values = np.concatenate([line.get_data()[name == "y"] for line in panel.lines])
        if values.dtype.kind == "U" or values.min() <= 0:
            raise ValueError(
                f"{name}scale 'log' needs positive numbers, but the axis "
                f"{axis.get_label_text()!r} has {min(values.tolist())!r}"
            )
    if asked not in (None, axis.get_scale()):
        panel.set(**{f"{name}scale": asked})
        panel.autoscale(axis="x" if name == "x" else "y")
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = (1, 2, 5) if high < 100 * low else (1, 3) if high < 1000 * low else (1,)
        axis.set_major_locator(
            MaxNLocator(4, steps=[1, 2, 5]) if high < 5 * low else LogLocator(subs=steps)
        )
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
