"""Command-line options that several commands share."""

import re
from typing import Any

from jsonargparse import ArgumentParser


def add_option(parser: ArgumentParser, name: str, **settings: Any) -> None:
    """Add `--some-name`. Lightning's spelling, `--some_name`, works too."""
    parser.add_argument(*dict.fromkeys([f"--{name}", f"--{name.replace('-', '_')}"]), **settings)


def axis_sizes(text: str) -> dict[str, int]:
    """`"rx=3,tx=3"` as a dictionary."""
    sizes: dict[str, int] = {}
    for item in filter(str.strip, text.split(",")):
        match = re.fullmatch(r"\s*(\w+)\s*=\s*([0-9]+)\s*", item)
        if not match or match[1] in {*sizes, "path", "layout", "variable"}:
            raise ValueError(f"--axes must give each size once, as in rx=3,tx=3, got {text!r}")
        sizes[match[1]] = int(match[2])
    return sizes


def linear(name: str, decibels: float) -> float:
    if not -300 <= decibels <= 300:
        raise ValueError(f"{name} must be between -300 and 300, got {decibels}")
    return 10 ** (decibels / 10)
