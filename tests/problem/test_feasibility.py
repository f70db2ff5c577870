"""Whether interference alignment is possible, against known bounds."""

import itertools

import pytest

import torchia

pytestmark = pytest.mark.filterwarnings("ignore:.*infeasible")


def test_feasibility_follows_the_known_bound_for_three_users():
    """Wang, Gou and Jafar: `d <= min(k M / (2k - 1), k N / (2k + 1))`, `k = ceil(M / (N - M))`."""
    for M, N in itertools.combinations(range(1, 10), 2):
        k = -(-M // (N - M))
        for d in range(1, M + 1):
            expected = d * (2 * k - 1) <= k * M and d * (2 * k + 1) <= k * N
            assert torchia.alignment_feasibility(3, M, N, d).feasible == expected
    assert torchia.alignment_feasibility(3, 4, 8, 3).proper
