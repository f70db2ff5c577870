"""Run the code blocks of a page of the manual, in the current folder."""

import re
import shlex
from pathlib import Path

import numpy as np
import scipy.io
import torch
from support import channels

from torchia.cli import main

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
SHORT = {
    "fit": "--trainer.max_epochs 1 --data.steps_per_epoch 2 --data.validation_size 2",
    "sweep": "--count 2",
    "bench": "--device cpu --channels 2 --iterations 1",
}
# These start other programs or several processes, which tests of their own cover where they can.
ELSEWHERE = re.compile(r"^(make|pip|tensorboard|torchrun|sbatch) |--devices|--trainer.devices")


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if not ELSEWHERE.search(line):
            program, *words = shlex.split(line, comments=True)
            assert program == "torchia"
            assert main(words + SHORT.get(words[0], "").split()) == 0, line


def code_blocks(page):
    """Each as `(language, text)`. Equations are fenced too, and are left out."""
    return [block for block in BLOCK.findall(page.read_text("utf-8")) if block[0] != "math"]


def run_page(page):
    """Return the names that its Python blocks defined."""
    scipy.io.savemat("channels.mat", {"H": channels(()).transpose(1, 2).reshape(12, 12).numpy()})
    np.save("channels.npy", channels(10))
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, block in code_blocks(page):
            if language == "python":
                exec(compile(block, str(page), "exec"), names)
            elif language == "yaml":
                Path("compare.yaml").write_text(block)
                command = "fit --config" if "\ndata:" in block else "sweep"
                run_commands(f"torchia {command} compare.yaml")
            else:
                assert language == "sh"
                run_commands(block)
    return names
