"""The starts of `SumRatePrecoder`, and the algorithm that it finishes with."""

import itertools

import pytest
import torch
from support import assert_close, channels, quick_and_slow, seeded

import torchia
from torchia import SumRatePrecoder
from torchia.problem.parsing import checked_network
from torchia.solvers.registry import build
from torchia.starts.aligned import most_streams
from torchia.starts.switching import switched


@pytest.mark.parametrize(
    ("size", "total"), [((3, 4), 6), ((3, 3), 4), ((2, 3), 3), ((5, 3), 5), ((10, 4), 7)]
)
def test_the_most_streams_are_the_known_degrees_of_freedom(size, total):
    users, antennas = size
    assert sum(most_streams(*[(antennas,) * users] * 3)) == total


@pytest.mark.parametrize("antennas", quick_and_slow([2, 4], 6, 8))
def test_no_network_is_below_closed_form_alignment_by_much_nor_the_mean_at_all(antennas):
    H = channels(24, 3, antennas, antennas, dtype=torch.complex64)
    ours, theirs = (x(H, 1e4).sum_rate for x in (SumRatePrecoder(), torchia.SubspaceIAPrecoder()))
    assert (ours > theirs - 0.01).all()
    assert ours.mean() >= theirs.mean()


def test_five_users_gain_from_aligned_starts():
    H = channels(64, 5, 3, 3, dtype=torch.complex64)
    ours = SumRatePrecoder()(H, 1e4).sum_rate
    assert ours.mean() > 1.03 * SumRatePrecoder(3)(H, 1e4).sum_rate.mean()
    assert torch.equal(SumRatePrecoder()(H[5], 1e4).sum_rate, ours[5])


def test_one_cell_is_never_below_zero_forcing():
    H, call = channels(16, 4, 2, 12, serving=[0] * 4), {"serving": [0] * 4, "weights": [1, 2, 3, 4]}
    rival = torchia.ZeroForcingPrecoder(waterfilling=True)
    assert (SumRatePrecoder()(H, 1e5, **call).sum_rate > rival(H, 1e5, **call).sum_rate).all()


def rates_of(powers, gains):
    total, signal = 1 + powers @ gains.mT, powers * gains.diagonal(dim1=1, dim2=2)[:, None]
    return (total / (total - signal)).log2()


@pytest.mark.parametrize("weights", [[1] * 12, range(1, 13)], ids=["equal", "weighted"])
def test_single_antennas_reach_the_best_of_all_switchings(weights):
    H, weights = 10 * channels(100, 12, 1, 1), torch.tensor(weights).double()
    powers = torch.tensor(list(itertools.product([0, 1], repeat=12))).double()
    exhaustive = (rates_of(powers, H[..., 0, 0].abs().square()) @ weights).amax(-1)
    assert SumRatePrecoder()(H, weights=weights).sum_rate.mean() >= 0.999 * exhaustive.mean()


def test_switching_ends_where_no_switch_gains():
    H = 3 * channels(20, 9, 1, 1, alpha=0.4)
    powers, values = switched(checked_network(H).normalized(slice(0, 20)), torch.ones(20, 1, 9))
    gains = H[..., 0, 0].abs().square()
    reached = rates_of(powers, gains).sum(-1)
    assert_close(values / torch.tensor(2.0).double().log(), reached, 1e-9)
    assert (rates_of((powers - torch.eye(9)).abs(), gains).sum(-1) < reached).all()


@pytest.mark.parametrize(
    "size", quick_and_slow([(7, 4, 1, 8)], (3, 3, 2, 12), (7, 1, 4, 4)), ids=str
)
def test_cells_with_path_loss_converge_above_the_other_solvers(size):
    names = ("cells", "users_per_cell", "rx_antennas", "tx_antennas")
    drop = torchia.cellular_channels(64, generator=seeded(), **dict(zip(names, size, strict=True)))
    solution = SumRatePrecoder(history=True)(**drop)
    assert solution.converged.float().mean() > 0.95
    assert_close(solution.history[:, -1], solution.sum_rate, 1e-3)
    with torch.no_grad():
        for name in ("wmmse", "unfolded_wmmse"):
            assert solution.sum_rate.mean() > build(name)(**drop).sum_rate.mean()


def test_a_batch_of_mixed_regimes_gives_each_network_what_it_gets_alone():
    H = channels(6, alpha=torch.tensor([1, 0.01, 0.1, 0.01, 1, 0.3]).view(6, 1, 1))
    H[2, 1] *= 0.01
    solver = SumRatePrecoder(history=True)
    together = solver(H, 1e3)
    for i in range(6):
        alone = solver(H[i], 1e3)
        assert_close(together.rates[i], alone.rates, 1e-6)
        assert_close(together.history[i, : alone.iterations], alone.history, 1e-6)


@pytest.mark.parametrize(
    "size", quick_and_slow([(2, 2, 4)], (3, 2, 6), (2, 4, 8), (2, 2, 5)), ids=str
)
def test_cells_are_never_below_nulling_every_other_user(size):
    cells, each, nt = size
    serving = [k // each for k in range(cells * each)]
    H = channels(16, len(serving), 1, nt, serving=serving)
    sent = torch.stack([torch.linalg.pinv(H[:, :, l, 0])[..., k] for k, l in enumerate(serving)], 1)
    sent = (sent / sent.norm(dim=-1, keepdim=True) * (1e5 / each) ** 0.5).unsqueeze(-1)
    ours = SumRatePrecoder()(H, 1e5, serving=serving).sum_rate
    assert (ours > torchia.sum_rate(H, sent, serving=serving) - 1e-3).all()
