"""WMMSE, MMSE, Max-SINR, minimum leakage and waterfilling, against NumPy and closed forms."""

import numpy as np
import numpy_reference
import pytest
import torch
from support import (
    DATA,
    FIELDS,
    assert_close,
    assert_same_solution,
    assert_same_up_to_rotation,
    channels,
    quick_and_slow,
    seeded,
)

import torchia
from torchia import MaxSINRPrecoder, MinLeakagePrecoder, WMMSEPrecoder
from torchia.solvers.registry import SOLVERS

CELLS = [0, 1, 0, 1, 1]
pytestmark = pytest.mark.filterwarnings("ignore:.*infeasible")


@pytest.mark.parametrize("name", ["wmmse", "max_sinr"])
@pytest.mark.parametrize("case", ["strong", "weak_los", "wide", "tall"])
def test_matches_the_stored_reference(case, name, backend):
    stored = np.load(DATA / "steps.npz")
    options = {"streams": 2} if name == "max_sinr" else {}
    solver = SOLVERS[name](max_iterations=20, tolerance=0, history=True, backend=backend, **options)
    solution = solver(
        stored[f"{case}.channels"], stored[f"{case}.power"], init=stored[f"{case}.init"]
    )
    assert_close(solution.history[:, [0, 1, 4, 19]].T, stored[f"{case}.{name}"], 1e-8)


def svd_start(H, streams, shares):
    vectors = [np.linalg.svd(H[k][k])[2].conj().T[:, :d] for k, d in enumerate(streams)]
    return [V / np.sqrt(share) for V, share in zip(vectors, shares, strict=True)]


@pytest.mark.parametrize(
    ("name", "backend"),
    [("max_sinr", "torch"), ("max_sinr", "fused"), ("min_leakage", "torch"), ("mmse", "torch")],
)
def test_unequal_antennas_and_streams_match_numpy(name, backend):
    nested, streams = channels((), 3, [3, 4, 4], [4, 3, 5]), [1, 2, 3]
    H = [[link.numpy() * 3 for link in row] for row in nested]
    expected = numpy_reference.alternating(H, 6, svd_start(H, streams, streams), name)
    assert_close(SOLVERS[name](streams, 6, 0, True, backend)(nested, 9.0).history, expected, 1e-8)


def test_wmmse_with_weights_and_shared_transmitters_matches_numpy(backend):
    nested = channels((), 5, [2, 1, 2, 2, 1], [4, 3], serving=CELLS, alpha=0.5)
    power, weights = np.array([9.0, 4.0]), np.array([1.0, 2.0, 0.5, 1.0, 3.0])
    H = [[row[l].numpy() * np.sqrt(power[l]) for l in CELLS] for row in nested]
    start = svd_start(H, [2, 1, 2, 2, 1], [4] * 5)
    expected = numpy_reference.alternating(H, 8, start, "wmmse", weights, CELLS)
    solution = WMMSEPrecoder(8, 0, True, backend)(nested, power, serving=CELLS, weights=weights)
    assert_close(solution.history, expected, 1e-8)
    scored = torchia.sum_rate(nested, solution.beamformers, serving=CELLS, weights=weights)
    assert_close(solution.sum_rate, scored, 1e-10)
    assert_close(solution.rates @ torch.tensor(weights), scored, 1e-10)


@pytest.mark.parametrize("snr_db", quick_and_slow([-20, 70], 10, 40))
@pytest.mark.parametrize(("nr", "nt"), [(1, 1), (2, 4), (1, 16), (4, 2)])
def test_wmmse_never_lowers_its_objective_or_exceeds_a_budget(nr, nt, snr_db, backend, dtype):
    H, power = channels(20, 5, nr, nt, serving=CELLS, dtype=dtype), 10 ** (snr_db / 10)
    weights = torch.rand(20, 5, generator=seeded())
    solver = WMMSEPrecoder(25, 0, True, backend)
    solution = solver(H, power, 1.0, "random", seeded(), serving=CELLS, weights=weights)
    assert solution.history.diff().min() > (-1e-3 if dtype == torch.complex64 else -1e-6)
    spent = (
        torch.zeros(20, 2)
        .double()
        .index_add(1, torch.tensor(CELLS), solution.powers.sum(-1).double())
    )
    assert (spent / power).max() < 1 + 16 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("name", "assert_same"),
    [("wmmse", assert_same_up_to_rotation), ("max_sinr", assert_same_solution)],
)
def test_back_ends_agree(name, assert_same):
    solvers = [SOLVERS[name](max_iterations=8, history=True, backend=b) for b in ("fused", "torch")]
    assert_same(*(solver(channels(20, 3, 3, 4), 10.0) for solver in solvers), 1e-6)


def test_a_linear_receiver_reaches_the_rate_of_converged_wmmse(backend):
    H = channels(6, alpha=0.3)
    solution = WMMSEPrecoder(300, 0, backend=backend)(H, 10.0)
    sinr = torchia.stream_sinr(H, solution.beamformers, receivers=solution.receivers)
    assert_close((1 + sinr).log2().sum(-1), solution.rates, 1e-6)


@pytest.mark.parametrize("name", ["wmmse", "max_sinr"])
def test_neighbours_change_no_bit_on_the_kernel(name, dtype):
    H, power = channels(40, dtype=dtype), torch.logspace(-1, 4, 40)[:, None]
    solver = SOLVERS[name](max_iterations=200)
    alone = [solver(H[i], power[i]).beamformers for i in range(40)]
    assert torch.equal(solver(H, power).beamformers, torch.stack(alone))


def test_a_wmmse_warm_start_keeps_unspent_power_unspent(backend):
    H = channels(8, 6, 1, 1)
    early = WMMSEPrecoder(5, 0, backend=backend)(H, 100.0)
    assert early.powers.min() < 50
    resumed = WMMSEPrecoder(4, 0, backend=backend)(H, 100.0, init=early)
    assert_close(resumed.rates, WMMSEPrecoder(9, 0, backend=backend)(H, 100.0).rates, 1e-8)


@pytest.mark.parametrize(
    "solver",
    [
        WMMSEPrecoder(3000, 0),
        torchia.WaterfillingPrecoder(),
        torchia.WaterfillingPrecoder(myopic=True),
    ],
)
def test_without_interference_they_reach_capacity(solver):
    H = channels((), 2, 3, 5, alpha=0.0)
    expected = [numpy_reference.capacity(H[k, k].numpy(), 2.0) for k in range(2)]
    assert_close(solver(H, 2.0).rates, expected, 1e-6)


def test_iterative_waterfilling_ends_where_no_user_can_gain():
    H = channels((), 3, [2, 4, 3], [3, 4, 2], alpha=0.3)
    solution = torchia.WaterfillingPrecoder(200, 0)(H, 5.0)
    links = [[link.numpy() for link in row] for row in H]
    W = [w[: len(links[0][l].T)].numpy() for l, w in enumerate(solution.beamformers)]
    for k in range(3):
        Q = numpy_reference.covariance(links, k, W, numpy_reference.others(k, 3))
        whitened = np.linalg.solve(np.linalg.cholesky(Q), links[k][k])
        assert_close(solution.rates[k], numpy_reference.capacity(whitened, 5.0), 1e-9)


@pytest.mark.parametrize(("streams", "feasible"), [(1, True), ([2, 1, 1], False)])
def test_leakage_vanishes_only_where_alignment_is_feasible(streams, feasible):
    H = channels(10, 3, 2, 2)
    solution = MinLeakagePrecoder(streams, 1000, 0)(H)
    leakage = torchia.interference_leakage(H, solution.beamformers).sum(-1)
    assert leakage.median() < 1e-12 if feasible else leakage.min() > 1e-3
    assert bool(torchia.alignment_feasibility(3, 2, 2, streams)) == feasible


def briefly(name, iterations=3):
    return SOLVERS[name](
        **{} if name == "subspace_ia" else {"max_iterations": iterations, "tolerance": 0}
    )


BASELINES = ["wmmse", "max_sinr", "min_leakage", "mmse", "subspace_ia", "waterfilling"]


@pytest.mark.parametrize("name", BASELINES)
def test_gradients(name):
    solver, inputs = briefly(name), (channels(2), torch.tensor([3.0, 9.0, 20.0]).double())
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda H, p: solver(H, p).rates, inputs, fast_mode=True)


def test_wmmse_gradients_with_weights_and_shared_transmitters():
    inputs = [
        channels(2, 5, 2, 3, serving=CELLS).requires_grad_(),
        torch.ones(5).double().requires_grad_(),
    ]
    solver = briefly("wmmse")
    assert torch.autograd.gradcheck(
        lambda H, w: solver(H, 8.0, serving=CELLS, weights=w).sum_rate, inputs, fast_mode=True
    )


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("needs_gradient", [False, True])
@pytest.mark.parametrize("name", [name for name in BASELINES if name != "subspace_ia"])
def test_degenerate_networks_give_finite_results(name, needs_gradient, init, dtype):
    H, power = channels(5, dtype=dtype), torch.full((5, 3), 100.0)
    H[0], H[1], H[2], H[3, 1], power[4, 0] = 0, torch.eye(4), 1, 0, 0
    solution = briefly(name, 6)(H.requires_grad_(needs_gradient), power, 1.0, init, seeded())
    assert all(getattr(solution, field).isfinite().all() for field in FIELDS[:-1])
    assert_close(solution.rates, torchia.user_rates(H, solution.beamformers), 1e-4)
    assert solution.streams[4, 0] == solution.sum_rate[0] == 0
    assert not needs_gradient or torch.autograd.grad(solution.sum_rate.sum(), H)[0].isfinite().all()
    assert briefly(name)(H[:0]).rates.shape == (0, 3)


@pytest.mark.parametrize("name", [name for name in SOLVERS if not SOLVERS[name].takes_serving])
def test_solvers_for_pairs_refuse_serving(name):
    with pytest.raises(ValueError, match=r"WMMSEPrecoder.* serving="):
        SOLVERS[name]()(channels(2, 5, serving=CELLS), serving=CELLS)


@pytest.mark.parametrize(
    "call",
    [{"serving": [0, 1, 2, 0, 0]}, {"serving": [0, 1]}, {"serving": [0.0] * 5}, {"weights": -1}],
)
def test_bad_serving_and_weights_are_named(call):
    with pytest.raises(ValueError, match=f"^{next(iter(call))} must"):
        WMMSEPrecoder()(channels(2, 5, serving=CELLS), **{"serving": CELLS, **call})


def test_stream_counts_are_checked():
    assert (MaxSINRPrecoder(max_iterations=1)(channels()).streams == 2).all()
    with pytest.warns(UserWarning, match=r"streams=\[3, 3, 3\] is infeasible"):
        MaxSINRPrecoder(3, 1)(channels())
    for streams in (5, [1, 2]):
        with pytest.raises(ValueError, match="streams must"):
            MaxSINRPrecoder(streams)(channels())


@pytest.mark.parametrize(("nr", "nt", "streams"), [(4, 8, 2), (5, 11, 3), (8, 12, 4), (6, 6, 3)])
@pytest.mark.filterwarnings("error")
def test_the_default_stream_count_is_the_most_that_can_be_aligned(nr, nt, streams):
    assert (MinLeakagePrecoder(max_iterations=1)(channels(1, 3, nr, nt)).streams == streams).all()
    assert not torchia.alignment_feasibility(3, nr, nt, streams + 1)


def test_the_scale_of_the_weights_changes_only_the_score(backend):
    H, weights, solver = (
        channels(),
        np.array([1.0, 2.0, 3.0]),
        WMMSEPrecoder(60, 1e-2, True, backend),
    )
    plain, tiny = (solver(H, 10.0, weights=weights * scale) for scale in (1, 1e-6))
    assert torch.equal(tiny.iterations, plain.iterations)
    assert_close(tiny.rates, plain.rates, 1e-9)
    assert_close(tiny.history * 1e6, plain.history, 1e-9)
