"""The paper's claims that hold, on the bundled configs. docs/paper_results.md has the figures."""

import numpy as np
import pytest

from torchia.experiments import load_results, sweep

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    runs = {
        n: sweep(f"figure{n}", {"output": tmp_path_factory.mktemp("run")}) for n in (1, 2, 3, 4)
    }

    def read(figure, solver, snr_db, name="sum_rate", **point):
        return load_results(runs[figure], solver, snr_db=snr_db, **point)[name]

    return read


def clearly_above(a, b):
    return (a - b).mean() > 2 * (a - b).std() / np.sqrt(len(a))


@pytest.mark.parametrize("kappa", [0, 10])
def test_algorithm_1_is_like_max_sinr_up_to_25_db(result, kappa):
    for snr in range(10, 30, 5):
        ours, theirs = (result(1, s, snr, kappa=kappa).mean() for s in ("Algorithm 1", "Max-SINR"))
        assert ours == pytest.approx(theirs, rel=0.1)


def test_power_allocation_gains_at_low_snr_and_more_with_line_of_sight(result):
    def rates(snr, kappa):
        return [result(1, solver, snr, kappa=kappa) for solver in ("Algorithm 1", "Max-SINR")]

    assert all(clearly_above(*rates(snr, 0)) for snr in (-5, 0))
    assert all(clearly_above(*rates(snr, 10)) for snr in (0, 5, 10))
    assert clearly_above(np.subtract(*rates(5, 10)), np.subtract(*rates(5, 0)))


def test_under_strong_interference_it_takes_the_streams_of_alignment(result):
    assert np.median(result(1, "Algorithm 1", 30, "streams", kappa=0).sum(-1)) == 6


def test_slopes_per_antenna_under_weak_interference(result):
    def slope(solver):
        return (result(2, solver, 25) - result(2, solver, 20)).mean() / np.log2(10**0.5) / 4

    assert slope("Algorithm 1") == pytest.approx(3, rel=0.15)
    assert slope("Max-SINR") == pytest.approx(1.5, rel=0.15)


@pytest.mark.parametrize("figure", [2, 3])
def test_under_weak_interference_it_beats_both_max_sinrs_and_equals_algorithm_2(result, figure):
    for snr in range(-5, 25, 5):
        for other in ("Max-SINR", "Genie-aided Max-SINR"):
            assert clearly_above(result(figure, "Algorithm 1", snr), result(figure, other, snr))
    for snr in range(-5, 45, 5):
        ours, myopic = (result(figure, f"Algorithm {n}", snr).mean() for n in (1, 2))
        assert myopic == pytest.approx(ours, rel=0.02)


def test_higher_snr_takes_more_iterations(result):
    counts = [np.median(result(4, "Algorithm 1", snr, "iterations")) for snr in (0, 10, 20, 30)]
    assert counts == sorted(counts)
    assert counts[0] < 50
