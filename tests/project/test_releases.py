"""What worked with a release keeps working. The files named after its commit never change."""

import dataclasses
import inspect
import json
import pickle
import pkgutil
import runpy

import numpy as np
import pytest
import torch
from manual import run_page
from support import DATA, assert_close, assert_same_solution, quick_and_slow, run_python

import torchia
from torchia.solvers.registry import NAMES

pytestmark = pytest.mark.own_device
RELEASES = ("391aff7", "d41a8f5")
PAGES = sorted(DATA.glob("manual_*/*.txt"))
EXAMPLES = DATA / "examples_d41a8f5"


def is_quick(page):
    if page.parent.name == "manual_391aff7":
        return page.stem not in ("unfolding", "sweeps")
    return page.stem in ("architecture", "budgets", "conventions", "fairness", "own_precoders")


@pytest.mark.parametrize(
    "page",
    quick_and_slow([*filter(is_quick, PAGES)], *(page for page in PAGES if not is_quick(page))),
    ids=lambda page: f"{page.parent.name}-{page.stem}",
)
def test_the_examples_of_a_released_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page) or list(tmp_path.glob("runs/*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes", "result"),
    [
        ("power_control_perceptron", (1, 2), "comparison.png"),
        ("unfolded_gradient_ascent", (1, 2), "comparison.png"),
        ("fit", (1, 2), "*.ckpt"),
        ("sweep", (2,), "results.csv"),
    ],
)
def test_a_released_script_runs(name, sizes, result, tmp_path):
    runpy.run_path(str(EXAMPLES / f"{name}.txt"))["main"](*sizes, str(tmp_path))
    assert list(tmp_path.rglob(result))


@pytest.mark.slow
def test_the_released_sionna_script_runs():
    pytest.importorskip("sionna", reason="needs the extra [sionna]")
    run_python(
        f"import runpy, torch; path = {str(EXAMPLES / 'sionna_multicell.txt')!r}\n"
        "assert torch.allclose(*runpy.run_path(path)['main'](), atol=1e-6)"
    )


def by_amplitude(solution):
    amplitudes = solution.powers.sqrt().unsqueeze(-2)
    scaled = {name: getattr(solution, name) * amplitudes for name in ("precoders", "receivers")}
    return dataclasses.replace(solution, **scaled)


@pytest.mark.parametrize(("release", "count", "named"), [("391aff7", 12, 10), ("d41a8f5", 20, 15)])
def test_pickled_solvers_and_solutions_give_what_they_gave(release, count, named):
    """The file maps names to a solver and its solution, from the torch path."""
    stored = pickle.loads((DATA / f"solvers_{release}.pkl").read_bytes())
    H = np.load(DATA / "steps.npz")["strong.channels"]
    assert len(stored) == count
    assert len(stored.keys() & set(NAMES)) == named
    for solver, expected in stored.values():
        assert type(solver).__name__ in repr(solver)
        assert_close(solver(H, 10.0).rates, expected.rates, 1e-8)
        solver.backend = "torch"
        found = solver(H, 10.0)
        # A stream that has all but faded has no direction to speak of, so its amplitude counts.
        assert_same_solution(*map(by_amplitude, (found, expected)), 1e-7)


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_a_pickled_drop_training_module_and_data_give_what_they_gave():
    stored = pickle.loads((DATA / "training_d41a8f5.pkl").read_bytes())
    batch = stored["data"].training_batch(0, 0, 0)
    assert torch.equal(batch.channels, stored["batch"].channels)
    assert_close(stored["module"].training_step(stored["batch"], 0), stored["loss"], 1e-5)
    assert torchia.MaximumRatioPrecoder()(**stored["drop"]).rates.shape == (2, 2)


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_keep_their_arguments_in_order_with_their_defaults(release):
    for name, released in json.loads((DATA / f"signatures_{release}.json").read_text()).items():
        found = pkgutil.resolve_name(name)
        if released is None:
            continue
        parameters = [
            str(p.replace(annotation=p.empty)) + " by keyword" * (p.kind == p.KEYWORD_ONLY)
            for p in inspect.signature(found).parameters.values()
        ]
        by_place = [p for p in released if not p.endswith("keyword") and "**" not in p]
        assert parameters[: len(by_place)] == by_place, name
        assert set(released) <= set(parameters), name
        assert all("=" in p for p in set(parameters) - set(released)), name
