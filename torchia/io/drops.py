"""Group a file's networks into drops: one placement of users, at several times or frequencies."""

import math
import re
from collections.abc import Mapping

import numpy as np

_FREQUENCY = re.compile(r"(freq|frequency|subcarrier)s?", re.IGNORECASE)
_TIME = re.compile(r"(time|symbol)s?", re.IGNORECASE)


def is_frequency(axis: str) -> bool:
    return bool(_FREQUENCY.fullmatch(axis))


def is_within_a_drop(axis: str) -> bool:
    """Whether the networks along a batch axis of that name share their users' positions."""
    return is_frequency(axis) or bool(_TIME.fullmatch(axis))


def networks_per_drop(batch_axes: Mapping[str, int]) -> int:
    return math.prod(size for axis, size in batch_axes.items() if is_within_a_drop(axis))


def drop_numbers(batch_axes: Mapping[str, int], count: int) -> np.ndarray:
    """The drop index `[count]` of each of the first `count` networks of the flattened batch."""
    rest, numbers, drops = np.arange(count, dtype=np.int64), np.zeros(count, np.int64), 1
    for axis, size in reversed([*batch_axes.items()]):
        rest, index = np.divmod(rest, size)
        if not is_within_a_drop(axis):
            numbers, drops = numbers + drops * index, drops * size
    return numbers
