"""The manual's examples run, its links lead somewhere, and GitHub can typeset its mathematics."""

import importlib.util
import re
from pathlib import Path

import pytest
from manual import BLOCK, code_blocks, run_page
from support import run_python

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.own_device
@pytest.mark.parametrize("page", [*filter(code_blocks, PAGES)], ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "sionna.md":
        run_page(page)
    elif importlib.util.find_spec("sionna"):  # in a process of its own, since it reseeds torch
        run_python("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)))
    else:
        pytest.skip("needs the extra [sionna]")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_mathematics_is_fenced_as_code(page):
    """Between bare dollar signs, Markdown takes underscores and backslashes for its own."""
    prose = BLOCK.sub("", page.read_text("utf-8"))
    assert "$" not in re.sub(r"\$`[^`\n]+`\$|`[^`]+`", "", prose)


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name})" not in readme] == []
