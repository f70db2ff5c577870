"""The examples that need no training module: they are short, run, and draw what they claim."""

import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = [pytest.mark.own_device, pytest.mark.filterwarnings("ignore:.*did not converge")]


def results_of(name, sizes, folder):
    path = EXAMPLES / f"{name}.py"
    assert len(path.read_text("utf-8").splitlines()) < 80
    with torch.random.fork_rng():
        results = runpy.run_path(str(path))["main"](*sizes, str(folder))
    assert (folder / "comparison.png").stat().st_size > 10_000
    return results


def test_learned_feedback_runs(tmp_path):
    assert min(results_of("learned_feedback", (1, 2), tmp_path).values()) > 0


@pytest.mark.slow
def test_feedback_trained_on_the_rate_delivers_more(tmp_path):
    rates = results_of("learned_feedback", (2, 100), tmp_path)
    assert rates["True rate"] > 1.02 * rates["Squared error"]


def test_fair_scheduling_serves_the_weakest_users_and_warm_starts_save_iterations(tmp_path):
    greedy, cold, warm = results_of("proportional_fair_scheduling", (4, 60), tmp_path).values()
    assert min(cold["5th percentile"], warm["5th percentile"]) > greedy["5th percentile"] + 0.1
    assert warm["iterations"] < cold["iterations"]
