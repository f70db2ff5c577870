"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from support import channels

from torchia.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
SHORT = {
    "fit": "--trainer.max_epochs 1 --data.steps_per_epoch 2 --data.validation_size 2",
    "sweep": "--count 2",
    "bench": "--device cpu --channels 2 --iterations 1",
}
# These start other programs or several processes, which tests of their own cover where they can.
ELSEWHERE = re.compile(r"^(make|tensorboard|torchrun|sbatch) |--devices|--trainer.devices")


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if not ELSEWHERE.search(line):
            program, *words = shlex.split(line, comments=True)
            assert program == "torchia"
            assert main(words + SHORT.get(words[0], "").split()) == 0, line


@pytest.mark.own_device
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("channels.mat", {"H": channels(()).transpose(1, 2).reshape(12, 12).numpy()})
    np.save("channels.npy", channels(10))
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, block in BLOCK.findall(page.read_text("utf-8")):
            if language == "python":
                exec(compile(block, str(page), "exec"), names)
            elif language == "yaml":
                Path("compare.yaml").write_text(block)
                assert main(["sweep", "compare.yaml", "--count", "2"]) == 0
            else:
                assert language == "sh"
                run_commands(block)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
