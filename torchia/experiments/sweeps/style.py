"""How a figure looks: the config's key `plot`, and the flags of `torchia plot`."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchia.experiments.sweeps.text import caption, with_maths
from torchia.problem.arguments import one_of

_MIN_INCHES, _MAX_INCHES = 1, 50


@dataclass(frozen=True)
class Style:
    """`None` leaves the choice to the figure. Text is in the notation of `text.py`."""

    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    xscale: str | None = None
    yscale: str | None = None
    size: Sequence[float] = ()  # inches: nothing, the width, or the width and the height

    @classmethod
    def of(
        cls,
        given: Mapping[str, Any],
        solvers: Sequence[str],
        figure: str,
        metrics: Sequence[str],
        prefix: str = "",
    ) -> "Style":
        """Check that `given` suits this figure. Errors put `prefix` before the key."""
        style: dict[str, Any] = {}
        for key, value in given.items():
            name = prefix + one_of("a plot option", key, STYLE_KEYS)
            if value is None:
                continue
            if key == "size":
                style[key] = _inches(name, value)
            elif key == "labels":
                if not isinstance(value, Mapping):
                    raise ValueError(f"{name} must map solvers to their new names, got {value!r}")
                style[key] = {
                    one_of(f"a solver in {name}", str(old), solvers): with_maths(name, new)
                    for old, new in value.items()
                }
            elif key.endswith("scale"):
                style[key] = one_of(name, value, ("linear", "log"))
                if figure in ("regime_map", "map"):
                    raise ValueError(f"{name} must go with a figure of curves, got {figure!r}")
            else:
                style[key] = with_maths(name, value)
        if style.get("ylabel") and figure in ("rate", "time") and len(metrics) > 1:
            raise ValueError(f"{prefix}ylabel must go with one metric, got {', '.join(metrics)}")
        return cls(**style)

    def caption(self, axis: str, value: Any) -> str:
        """What a legend or a panel's title calls this value of `axis`."""
        is_renamed = axis == "solver" and value in self.labels
        return self.labels[value] if is_renamed else caption(axis, value)


STYLE_KEYS = [field.name for field in dataclasses.fields(Style)]


def _inches(name: str, given: Any) -> list[float]:
    parts = given if isinstance(given, list | tuple) else re.split("[x,]", str(given))
    size = [math.nan]
    with contextlib.suppress(ValueError):
        size = [float(str(part)) for part in parts]
    if len(size) not in (1, 2) or not all(_MIN_INCHES <= x <= _MAX_INCHES for x in size):
        raise ValueError(
            f"{name} must be a width, or a width and a height such as 3.5x2.6, of {_MIN_INCHES} to "
            f"{_MAX_INCHES} inches, got {given!r}"
        )
    return size
