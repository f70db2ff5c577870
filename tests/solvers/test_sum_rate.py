"""`SumRatePrecoder` against other solvers, exhaustive search and closed forms."""

import itertools

import numpy as np
import numpy_reference
import pytest
import torch
from support import (
    FIELDS,
    assert_close,
    assert_same_solution,
    assert_same_up_to_rotation,
    channels,
    quick_and_slow,
    seeded,
)

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder

CELLS = [0, 0, 0, 1, 1, 1, 2, 2, 2]


def best_published(H, power, **call):
    solvers = [WMMSEPrecoder(1000, 0)]
    if not call:
        solvers += [
            torchia.ReconfigurablePrecoder(),
            torchia.MaxSINRPrecoder(check_feasibility=False),
        ]
    return max(solver(H, power, **call).sum_rate.mean() for solver in solvers)


@pytest.mark.parametrize("kappa", [0, 10])
@pytest.mark.parametrize("alpha", [1, 0.3, 0.1, 0.01])
@pytest.mark.slow
def test_it_is_never_behind_the_best_published_solver(alpha, kappa):
    H = channels(200, seed=21, dtype=torch.complex64, alpha=alpha, kappa=kappa)
    for snr_db in range(0, 41, 10):
        power = 10 ** (snr_db / 10)
        share = SumRatePrecoder()(H, power).sum_rate.mean() / best_published(H, power)
        assert share >= (1.07 if (alpha, snr_db) == (1, 40) else 0.999), snr_db


@pytest.mark.parametrize(
    ("size", "call"),
    [
        ((10, 4, 4), {}),
        ((3, 8, 8), {}),
        ((3, [2, 4, 3], [5, 2, 4]), {}),
        ((9, 2, 12), {"serving": CELLS}),
    ],
    ids=str,
)
def test_it_holds_up_on_other_networks(size, call):
    H = channels(16, *size, dtype=torch.complex64, **call)
    assert SumRatePrecoder()(H, 100.0, **call).sum_rate.mean() >= best_published(H, 100.0, **call)


@pytest.mark.parametrize(
    ("name", "layout", "sizes", "call"),
    [
        ("block_3x4x4.npy", "(rx nr) (tx nt)", {"rx": 3, "tx": 3}, {}),
        ("quadriga_uma.mat", "rx nr (tx nt) slice", {"tx": 4}, {}),
        ("raytraced_miso.mat", "batch rx nt", {"variable": "H"}, {"serving": [0, 0, 0]}),
        ("two_cells.mat", "nr nt rx tx", {}, {"serving": [0, 0, 1, 1]}),
    ],
)
@pytest.mark.slow
def test_it_holds_up_on_real_files(name, layout, sizes, call, shared_channels):
    H = torchia.load_channels(shared_channels / name, layout, **sizes)
    power = 100 / H.abs().square().mean()
    found = SumRatePrecoder()(H, power, **call).sum_rate.mean()
    assert found >= 0.999 * best_published(H, power, **call)


@pytest.mark.parametrize(
    ("users", "levels"), [(4, [0, 0.01, 0.03, 0.1, 0.3, 0.6, 1]), (12, [0, 1])]
)
def test_single_antennas_come_within_a_percent_of_exhaustive_search(users, levels):
    H = channels(50, users, 1, 1)
    powers = torch.tensor(list(itertools.product(levels, repeat=users))).double()
    gains = 100 * H[..., 0, 0].abs().square()
    total = 1 + powers @ gains.mT
    signal = powers * gains.diagonal(dim1=1, dim2=2)[:, None]
    exhaustive = (total / (total - signal)).log2().sum(-1).amax(-1)
    assert SumRatePrecoder(32)(H, 100.0).sum_rate.mean() >= 0.99 * exhaustive.mean()


@pytest.mark.parametrize("starts", [1, 6])
def test_back_ends_agree(starts):
    cells = [0, 1, 0, 1]
    H = channels(6, 4, [2, 1, 2, 2], [3, 4], serving=cells)
    call = {"serving": cells, "weights": [1, 2, 1, 0.5]}
    fused, plain = (
        SumRatePrecoder(starts, 12, 0, True, b)(H, 300.0, **call) for b in ("fused", "torch")
    )
    assert_close(fused.history, plain.history, 1e-7)
    assert_same_up_to_rotation(fused, plain, 1e-5)


@pytest.mark.parametrize("iterations", quick_and_slow([1, 61], 2, 60, 90))
def test_its_report_is_true_after_any_number_of_iterations(iterations, backend, dtype):
    H = channels(5, dtype=dtype)
    solution = SumRatePrecoder(4, iterations, 0, True, backend)(H, 1e3)
    assert (solution.iterations == iterations).all()
    assert solution.history.shape == (5, iterations)
    assert_close(solution.history[:, -1], solution.sum_rate, 1e-4)
    assert_close(solution.rates, torchia.user_rates(H, solution.beamformers), 1e-3)
    spent = solution.powers.sum(-1) / 1e3
    assert spent.max() < 1 + 16 * torch.finfo(dtype).eps
    assert spent.amax(-1).min() > 0.9


def test_one_user_reaches_capacity():
    H = channels(10, 1, 3, 5)
    expected = [numpy_reference.capacity(link.numpy(), 30.0) for link in H[:, 0, 0]]
    assert_close(SumRatePrecoder(tolerance=1e-10)(H, 30.0).sum_rate, expected, 1e-6)


def test_it_is_deterministic_unless_given_a_generator(dtype):
    H, solver = channels(20, 8, 1, 1, dtype=dtype), SumRatePrecoder(6, 60)
    state, solution = torch.get_rng_state(), solver(H, 100.0)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same_solution(solver(H, 100.0), solution)
    assert torch.equal(solver(H[7], 100.0).rates, solution.rates[7])
    assert not torch.equal(solver(H, 100.0, generator=seeded(5)).rates, solution.rates)


def test_a_given_start_is_used():
    H = channels()
    start = torchia.SubspaceIAPrecoder()(H, 1e5)
    assert (SumRatePrecoder(1, 5)(H, 1e5, init=start).sum_rate >= start.sum_rate - 1e-6).all()


def test_the_envelope_gradient_matches_finite_differences():
    cells, solver = [0, 1, 1], SumRatePrecoder(1, 2000, 0)
    inputs = [
        channels(2, 3, 2, 3, serving=cells),
        *(torch.tensor(x).double() for x in ([4, 9], [1, 2, 1], [1, 2, 3])),
    ]
    assert torch.autograd.gradcheck(
        lambda H, power, noise, weights: (
            solver(H, power, noise, serving=cells, weights=weights).sum_rate
        ),
        [x.requires_grad_() for x in inputs],
        fast_mode=True,
    )


def test_degenerate_networks_give_finite_results(backend, dtype):
    H, power = channels(5, dtype=dtype), torch.full((5, 3), 100.0)
    H[0], H[1], H[2], H[3, 1], power[4, 0] = 0, torch.eye(4), 1, 0, 0
    solver = SumRatePrecoder(5, 62, history=True, backend=backend)
    solution = solver(H.requires_grad_(), power.requires_grad_())
    assert all(getattr(solution, field).isfinite().all() for field in FIELDS)
    assert all(g.isfinite().all() for g in torch.autograd.grad(solution.sum_rate.sum(), (H, power)))
    assert solution.streams[4, 0] == solution.sum_rate[0] == 0
    assert solver(H[:0]).rates.shape == (0, 3)


def test_a_symmetric_network_does_not_trap_it():
    one_user_alone = 4 * np.log2(1 + 100 / 4)
    assert (
        SumRatePrecoder()(torch.eye(4).expand(3, 3, 4, 4), 100.0).sum_rate > one_user_alone - 1e-2
    )
