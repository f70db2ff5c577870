"""`torchia.sionna`. Sionna has global settings and reseeds torch, so it runs in other processes."""

import importlib.util
import re
from pathlib import Path

import pytest
from support import run_python

pytestmark = pytest.mark.own_device
SLOW = "every_solver or gradient or unfolded or absent"  # words in the names of checks
needs_sionna = pytest.mark.skipif(
    not importlib.util.find_spec("sionna"), reason="needs the extra [sionna]"
)


@pytest.mark.slow
def test_sionna_is_optional():
    printed = run_python(
        "import sys, torchia\n"
        "assert 'sionna' not in sys.modules\n"
        "sys.modules['sionna'] = None\n"
        "try: import torchia.sionna\n"
        "except ImportError as error: print(error)"
    ).stdout
    assert re.fullmatch(r"torchia.sionna needs Sionna 2.*\[sionna\].*\n", printed)


@needs_sionna
@pytest.mark.parametrize(
    "selection",
    [f"not ({SLOW})", pytest.param(SLOW, marks=pytest.mark.slow)],
    ids=["quick", "slow"],
)
def test_against_sionna(selection):
    checks = Path(__file__).with_name("sionna_checks.py")
    arguments = [str(checks), "-q", "-o", "python_functions=check_", "-k", selection]
    run_python(  # a failure shows stderr
        f"import sys, pytest; sys.stdout = sys.stderr; sys.exit(pytest.main({arguments}))"
    )


@needs_sionna
@pytest.mark.slow
def test_the_link_level_example(tmp_path):
    example = Path(__file__).parents[2] / "examples" / "sionna_link_level.py"
    printed = run_python(
        "import runpy, sys; sys.argv.append('--quick')\n"
        f"runpy.run_path({str(example)!r}, run_name='__main__')",
        cwd=tmp_path,
    ).stdout
    rates = [float(x) for x in re.findall(r"block error rate ([\d.]+)", printed)]
    assert len(rates) == 8
    assert min(rates[:2]) > 0.5 > max(rates[2:4])  # one sector at 0 dB and at 20 dB
    assert (tmp_path / "sionna_link_level.png").exists()
