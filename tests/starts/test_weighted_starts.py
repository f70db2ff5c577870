"""`SumRatePrecoder` where some users' rates count more than others'."""

import numpy as np
import numpy_reference
import pytest
import torch
from support import assert_close, channels, quick_and_slow, seeded

import torchia
from torchia import SumRatePrecoder
from torchia.problem.parsing import checked_network
from torchia.problem.topology import Topology
from torchia.starts.stream_allocation import best_allocations


def spread_weights(count, users, db):
    return 10 ** (db / 10 * torch.rand(count, users, generator=seeded(1), dtype=torch.float64))


def best_alone(H, power, weights, serving=None):
    H = checked_network(H, serving=serving).channels.cdouble().numpy()
    own = list(enumerate(serving or range(H.shape[1])))
    capacities = [[numpy_reference.capacity(links[k, l], power) for k, l in own] for links in H]
    return (torch.tensor(capacities) * weights).amax(-1)


@pytest.mark.parametrize("spread_db", quick_and_slow([None, 20], 3, 10))
@pytest.mark.parametrize(
    "size",
    quick_and_slow(
        [(3, 2, 2, None)],
        (3, 4, 4, None),
        (4, 2, 4, None),
        (3, [2, 4, 3], [5, 2, 4], None),
        (4, 2, 4, [0, 0, 1, 1]),
        (4, 3, 4, [0] * 4),
    ),
    ids=str,
)
def test_it_beats_the_best_user_alone_and_comes_close_to_many_starts(size, spread_db):
    *shape, serving = size
    H = channels(200, *shape, dtype=torch.complex64, serving=serving)
    weights = torch.tensor([3.0] + [1] * (shape[0] - 1))
    weights = weights if spread_db is None else spread_weights(200, shape[0], spread_db)
    few, many = (SumRatePrecoder(n)(H, 1e3, weights=weights, serving=serving) for n in (4, 32))
    assert (few.sum_rate / best_alone(H, 1e3, weights, serving)).min() > 1 - 1e-6
    assert few.sum_rate.mean() > 0.99 * many.sum_rate.mean()


@pytest.mark.parametrize("backend", quick_and_slow(["fused"], "torch"))
def test_under_strong_interference_equal_weights_do_too_and_the_report_stays_true(backend):
    H = channels(30, 6, 2, 2, alpha=1e3)
    solution = SumRatePrecoder(4, 70, 0, True, backend)(H, 10.0)
    assert (solution.sum_rate / best_alone(H, 10.0, 1)).min() > 1 - 1e-12
    assert (solution.iterations == 70).all()
    assert solution.history.shape == (30, 70)
    assert_close(solution.history[:, -1], torchia.sum_rate(H, solution.beamformers), 1e-6)


@pytest.mark.parametrize("per_antenna", [False, True])
def test_with_a_mask_it_beats_each_user_served_alone(per_antenna):
    H, mask = channels(16, 3, 2, 2), np.array([[1, 1, 0], [0, 1, 1], [0, 0, 1]], bool)
    weights, call = spread_weights(16, 3, 20), {"power": 1e3, "per_antenna": per_antenna}
    found = SumRatePrecoder()(H, serving=mask, weights=weights, **call).sum_rate
    for k in range(3):
        alone = SumRatePrecoder(tolerance=1e-8)(H[:, [k]], serving=mask[[k]], **call).sum_rate
        assert (found / (weights[:, k] * alone)).min() > 1 - 1e-4


def test_each_network_gets_what_it_gets_alone():
    H, weights = channels(6, 3, [2, 4, 3], [5, 2, 4]), spread_weights(6, 3, 20)
    weights[2] = 1
    together = SumRatePrecoder(history=True)(H, 1e3, weights=weights)
    for i in range(6):
        own = [[link[i] for link in row] for row in H]
        alone = SumRatePrecoder(history=True)(own, 1e3, weights=weights[i])
        assert_close(together.rates[i], alone.rates, 1e-6)
        assert_close(together.history[i, : alone.iterations], alone.history, 1e-6)


def test_stream_allocations_follow_the_weights_and_can_be_aligned():
    topology = Topology((0, 1, 2, 3), (4,) * 4, (4,) * 4)
    values = torch.tensor([[1.0, 1.1, 1.2, 1.3], [1, 9, 1.1, 1.2]])
    found = best_allocations(topology, values, 3, 2).tolist()
    assert found == [[[0, 2, 2, 2], [1, 1, 1, 3]], [[1, 3, 1, 1], [0, 2, 2, 2]]]
    for streams in ([2, 2, 2], [3, 1, 1, 1]):
        assert torchia.alignment_feasibility(len(streams), 4, 4, streams)
