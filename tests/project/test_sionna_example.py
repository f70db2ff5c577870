"""The example that scores torchia's precoders with Sionna."""

from pathlib import Path

import pytest
from support import run_python

pytestmark = pytest.mark.own_device


@pytest.mark.slow
def test_sionnas_sinr_agrees_with_ours():
    pytest.importorskip("sionna", reason="needs the extra [sionna]")
    example = Path(__file__).parents[2] / "examples" / "sionna_multicell.py"
    printed = run_python(  # Sionna has global settings, so it gets a process of its own
        f"import runpy; theirs, ours = runpy.run_path({str(example)!r})['main']()\n"
        "print(((theirs - ours).abs() / (1 + ours)).max().item(), ours.max().item())"
    ).stdout
    error, largest = map(float, printed.splitlines()[-1].split())
    assert error < 1e-6
    assert largest > 10
