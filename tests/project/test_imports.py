"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
import re
from pathlib import Path

import torchia

PACKAGE = Path(torchia.__file__).parent
ORDER = """
    version moved system fusion solution linalg problem signals metrics channels surrogate learning
    layers kernels algorithms engine starts air solvers sionna io experiments commands cli __main__
""".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(path):
    """torchia's modules that the file imports anywhere: within functions too, or by name."""
    text = path.read_text("utf-8")
    if "import_module" in text:
        yield from FILES.keys() & re.findall(r'"torchia\.([\w.]+)"', text)
    for node in ast.walk(ast.parse(text)):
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


def test_only_one_file_uses_pytorch_s_private_names():
    private = re.compile(
        r"torch(\.\w+)*\._[a-zA-Z]|\._(modules|parameters|buffers|apply|load_from)"
    )
    users = {name for name, path in FILES.items() if private.search(path.read_text("utf-8"))}
    assert users == {"system.pytorch"}


def test_every_folder_of_tests_is_named_after_one_of_the_package():
    folders = {path.parent.name for path in Path(__file__).parents[1].glob("*/test_*.py")}
    assert folders - {path.name for path in PACKAGE.iterdir()} == {"project"}
