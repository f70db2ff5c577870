"""What worked with a release keeps working. The files named after its commit never change."""

import dataclasses
import inspect
import json
import pickle
import pkgutil

import numpy as np
import pytest
from manual import run_page
from support import DATA, assert_close, assert_same_solution, quick_and_slow

from torchia.solvers.registry import NAMES

pytestmark = pytest.mark.own_device
PAGES = sorted(DATA.glob("manual_*/*.txt"))
LONG = [page for page in PAGES if page.stem in ("unfolding", "sweeps")]
SIGNATURES = json.loads((DATA / "signatures_391aff7.json").read_text())


@pytest.mark.parametrize(
    "page", quick_and_slow([p for p in PAGES if p not in LONG], *LONG), ids=lambda page: page.stem
)
def test_the_examples_of_a_released_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page)


def by_amplitude(solution):
    amplitudes = solution.powers.sqrt().unsqueeze(-2)
    scaled = {name: getattr(solution, name) * amplitudes for name in ("precoders", "receivers")}
    return dataclasses.replace(solution, **scaled)


def test_pickled_solvers_and_solutions_give_what_they_gave():
    """The file maps names to a solver and its solution, from the torch path."""
    stored = pickle.loads((DATA / "solvers_391aff7.pkl").read_bytes())
    H = np.load(DATA / "steps.npz")["strong.channels"]
    assert len(stored) == 12
    assert len(stored.keys() & set(NAMES)) == 10
    for name, (solver, expected) in stored.items():
        assert type(solver).__name__ in repr(solver)
        assert_close(solver(H, 10.0).rates, expected.rates, 1e-8)
        if name != "subspace_ia":
            solver.backend = "torch"
        found = solver(H, 10.0)
        # A stream that has all but faded has no direction to speak of, so its amplitude counts.
        assert_same_solution(*map(by_amplitude, (found, expected)), 1e-7)


def test_released_names_keep_their_arguments_in_order_with_their_defaults():
    for name, released in SIGNATURES.items():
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
