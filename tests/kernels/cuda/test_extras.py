"""The GPU extras can be installed beside PyPI's builds of torch, which this machine may not have.

uv resolves them from the packages' declared requirements, for Linux, without installing anything.
"""

import functools
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.version import Version

PROJECT = Path(__file__).parents[3] / "pyproject.toml"


@functools.cache
def resolved(python, *extra):
    command = [sys.executable, "-m", "uv", "pip", "compile", PROJECT, *extra, "--no-annotate"]
    target = ["--python-version", python, "--python-platform", "x86_64-manylinux_2_28"]
    done = subprocess.run([*command, *target], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    pins = (line.split("==") for line in done.stdout.splitlines() if not line.startswith("#"))
    return {name: Version(version) for name, version in pins}


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_cuda_goes_with_the_torch_that_a_plain_install_gets(python):
    found = resolved(python, "--extra", "cuda")
    assert found["torch"] == resolved(python)["torch"]  # a resolver would rather fall back
    assert found["cuda-bindings"].major == 13
    assert found["numpy"] < Version("2.5")


def test_cuda12_goes_with_a_torch_for_cuda_12():
    found = resolved("3.11", "--extra", "cuda12")
    assert found["cuda-bindings"].major == found["nvidia-cuda-runtime-cu12"].major == 12
    assert not [name for name in found if name.endswith("cu13")]
