"""Gauss-Newton alignment, and the starts and the finish that make `SumRatePrecoder` the best."""

import itertools

import pytest
import torch
from support import assert_close, assert_same_solution, channels, quick_and_slow, seeded

import torchia
from torchia import GaussNewtonIAPrecoder, SumRatePrecoder
from torchia.problem.network import Network
from torchia.solvers.aligned_starts import most_streams
from torchia.solvers.registry import build
from torchia.solvers.switching import switched


@pytest.mark.parametrize(
    ("size", "streams"),
    [
        ((3, 4, 4), 2),
        ((5, 3, 3), 1),
        ((4, 5, 5), 2),
        ((4, 4, 4), [2, 2, 1, 1]),
        ((3, [2, 4, 3], [5, 2, 4]), [1, 1, 2]),
    ],
    ids=str,
)
def test_gauss_newton_aligns_whatever_the_path_loss(size, streams, backend):
    H = channels(8, *size, alpha=10 ** -torch.rand(size[0], size[0], generator=seeded()))
    solution = GaussNewtonIAPrecoder(streams, 40, 0, backend=backend)(H, 1e4)
    assert torchia.interference_leakage(H, solution.beamformers).max() < 1e-9
    assert (solution.streams == torch.tensor(streams)).all()
    assert_close(solution.powers.sum(-1), 1e4, 1e-8)


def test_three_users_end_at_eigenvectors_of_the_closed_form(dtype):
    H = channels(20, 3, 2, 2, dtype=dtype)
    solution = GaussNewtonIAPrecoder()(H, 1e4, init="random", generator=seeded())
    assert solution.converged.all()
    H, v = H.cdouble(), solution.precoders[:, 0].cdouble()
    turned = v
    for k, source, target in ((1, 0, 2), (0, 2, 1), (2, 1, 0)):
        turned = torch.linalg.solve(H[:, k, target], H[:, k, source] @ turned)
    assert_close((v.mH @ turned).abs().flatten() / turned.norm(dim=(1, 2)), 1.0, 1e-4)


def test_its_back_ends_agree():
    solvers = (GaussNewtonIAPrecoder([2, 1, 2], 6, 0, True, b) for b in ("fused", "torch"))
    assert_same_solution(*(solver(channels(20), 100.0) for solver in solvers), 1e-7)


def test_it_refuses_more_equations_than_fit():
    with pytest.raises(MemoryError, match="equations"):
        GaussNewtonIAPrecoder()(channels(1, 1000, 1, 1))


@pytest.mark.parametrize(
    ("size", "total"), [((3, 4), 6), ((3, 3), 4), ((2, 3), 3), ((5, 3), 5), ((10, 4), 7)]
)
def test_the_most_streams_are_the_known_degrees_of_freedom(size, total):
    users, antennas = size
    assert sum(most_streams(*[(antennas,) * users] * 2)) == total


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
    powers, values = switched(Network.of(H).normalized(slice(0, 20)), torch.ones(20, 1, 9))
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


@pytest.mark.parametrize("snr_db", [-60, -40, 0, 60])
@pytest.mark.parametrize(
    ("name", "backend", "most"),
    [
        ("gauss_newton_ia", "fused", 1e-6),
        ("gauss_newton_ia", "torch", 1e-6),
        ("min_leakage", "torch", 2e-4),
    ],
)
def test_converged_means_aligned_at_any_snr(name, backend, most, snr_db, dtype):
    H, power = channels(20, dtype=dtype), 10 ** (snr_db / 10)
    solution = build(name, backend=backend)(H, power)
    leakage = torchia.interference_leakage(H, solution.beamformers).sum(-1) / (24 * power)
    share = 1 if name == "gauss_newton_ia" else 0.75  # alternating can stall near a saddle point
    assert solution.converged.float().mean() >= share
    assert leakage[solution.converged].quantile(share) < most


def test_a_single_user_is_aligned_at_once(backend):
    found = GaussNewtonIAPrecoder(backend=backend)(channels(40, 1), 10.0)
    assert found.converged.all()
    assert found.iterations.max() <= 2
