"""Fit torchia's docstrings to what mkdocstrings reads."""

import re
from pathlib import Path
from typing import Any

import griffe

_SEVERAL_NAMES = re.compile(r"^    (\w+(?:, \w+)+)(:.*(?:\n {8}.*)*)", re.M)
_PAGE = re.compile(r"\bdocs/(\w+\.md)")
# Hooks between torchia's own classes, which are no part of the public interface.
_INTERNAL = {
    *("algorithm", "solve", "check", "begin", "finish", "split", "update", "fused_step"),
    *("stream_limits", "candidates", "extra_starts", "final_algorithms", "restarts", "refined"),
    *("describe", "prepared", "take", "where", "of_reverse", "quietest", "antenna_budgets"),
    *("training_batch", "val_dataloader", "only_start", "plan", "adapt_to", "saddle_point"),
}


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            text = _PAGE.sub(_link, text)
            obj.docstring.value = _SEVERAL_NAMES.sub(_one_each, text)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name in _INTERNAL & {*cls.members}:
            del cls.members[name]


def _one_each(entry: re.Match[str]) -> str:
    return "\n".join(f"    {name}{entry[2]}" for name in entry[1].split(", "))


def _link(page: re.Match[str]) -> str:
    """To that page of the manual, under its title."""
    heading = (Path(__file__).parents[1] / page[1]).read_text().partition("\n")[0]
    return f"[{heading.removeprefix('# ')}]({page[1]})"
