"""The built package, used from another folder."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import channels, run_python

ROOT = Path(__file__).parents[2]
SCRIPT = """
import shlex, torchia
from torchia.cli import main
assert "site" in torchia.__file__, torchia.__file__
for command in [
    "solve h.npy --snr-db 10 --solver unfolded",
    "solve h.npy --snr-db 10 --solver unfolded_wmmse",
    "sweep figure4 --count 2 --grid.snr_db 0",
    "fit --config unfold --model.layers 1 --trainer.max_steps 2 --data.validation_size 2",
]:
    assert main(shlex.split(command)) == 0, command
"""


@pytest.mark.slow
def test_the_wheel_holds_everything_and_runs(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__"),
    )
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    files = {path.relative_to(source).as_posix() for path in (source / "torchia").rglob("*.*")}
    assert {"torchia/py.typed", "torchia/weights/wmmse_general.pt"} < files
    assert not [name for name in files if not (tmp_path / "site" / name).exists()]

    (tmp_path / "elsewhere").mkdir()
    np.save(tmp_path / "elsewhere" / "h.npy", channels())
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert "sum rate" in run_python(SCRIPT, cwd=tmp_path / "elsewhere", env=environment).stdout
    assert (tmp_path / "elsewhere/runs/figure4/convergence.png").exists()
