"""Make the README the site's first page, bring in linked files, and typeset the mathematics."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
# What Markdown makes of GitHub's syntax for mathematics: a `math` code block, and $`...`$.
_EQUATION = re.compile(r'<pre[^>]*><code class="language-math">(.*?)</code></pre>', re.S)
_INLINE = re.compile(r"\$<code>(.*?)</code>\$")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in [ROOT / "CITATION.cff", *ROOT.glob("examples/*.py"), *ROOT.glob("train/*.*")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=path))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\]\(\.\./", "](", markdown.replace("](../README.md", "](index.md"))


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    content = _EQUATION.sub(lambda m: f'<div class="math">{_mathml(m[1], "block")}</div>', content)
    return _INLINE.sub(lambda m: _mathml(m[1], "inline"), content)


def _mathml(escaped: str, display: str) -> str:
    latex = html.unescape(escaped)
    mathml = convert(latex, display=display)
    if "\\" in mathml:  # the converter passes on a command that it does not know
        raise PluginError(f"cannot typeset {latex}")
    return mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # it makes `\sim` a letter
