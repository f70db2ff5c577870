"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
from pathlib import Path

import torchia

PACKAGE = Path(torchia.__file__).parent
ORDER = [
    *(
        "version",
        "system",
        "fusion",
        "solution",
        "linalg",
        "problem",
        "signals",
        "metrics",
        "channels",
    ),
    *("layers", "kernels", "engine", "solvers", "io", "experiments", "commands", "cli", "__main__"),
]
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(path):
    """torchia's modules that the file imports anywhere, within functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchia":
            module = node.module.removeprefix("torchia")
            for alias in node.names:
                inner = f"{module}.{alias.name}"[1:]
                yield inner if inner in FILES else module[1:]


IMPORTS = {name: set(imported(path)) for name, path in FILES.items()}


def test_no_folder_imports_from_one_above_it():
    def level(name):
        return ORDER.index(name.split(".")[0])

    assert not [(a, b) for a, others in IMPORTS.items() for b in others if level(b) > level(a)]


def test_there_is_no_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)
