"""The solver against independent truth, on both back ends."""

import numpy as np
import numpy_reference
import pytest
import torch
from support import DATA, assert_close, assert_same_solution, channels, quick_and_slow, seeded

import torchia
from torchia import ReconfigurablePrecoder

VARIANTS = {
    "reconfigurable": {},
    "myopic": {"myopic": True},
    "orthonormalized": {"orthonormalize": True},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("case", ["strong", "weak_los", "wide", "tall"])
def test_matches_the_stored_reference(case, variant, backend):
    stored = np.load(DATA / "steps.npz")
    for iterations, expected in zip([1, 2, 5, 20], stored[f"{case}.{variant}"], strict=True):
        solver = ReconfigurablePrecoder(iterations, 0, backend=backend, **VARIANTS[variant])
        solution = solver(
            stored[f"{case}.channels"], stored[f"{case}.power"], init=stored[f"{case}.init"]
        )
        assert_close(solution.sum_rate, expected, 1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("nr", "nt"),
    [
        ([1] * 5, [1] * 5),
        ([1] * 3, [4] * 3),
        ([5] * 2, [1] * 2),
        ([7] * 2, [7] * 2),
        ([2, 4, 3], [5, 2, 3]),
        ([1, 6, 2, 3], [3, 4, 2, 1]),
        ([4] * 3, [64] * 3),
        ([64] * 2, [4] * 2),
    ],
    ids=str,
)
def test_matches_numpy_with_any_antennas_budgets_and_noise(nr, nt, variant, backend):
    users = len(nr)
    H = channels((), users, nr, nt, alpha=0.6, kappa=1.0)
    power, noise = np.linspace(3, 20, users), np.linspace(2, 0.5, users)
    beamformers, receivers, history = numpy_reference.reconfigurable(
        [[link.numpy() for link in row] for row in H], 7, power, noise, **VARIANTS[variant]
    )
    solver = ReconfigurablePrecoder(7, 0, True, backend, **VARIANTS[variant])
    solution = solver(H, power, noise)

    assert_close(solution.history, history, 1e-8)
    assert solution.streams.tolist() == [W.shape[1] for W in beamformers]
    for ours, theirs in [(solution.beamformers, beamformers), (solution.receivers, receivers)]:
        for padded, X in zip(ours.numpy(), theirs, strict=True):
            assert not padded[len(X) :].any()
            assert_close(padded[: len(X)] @ padded[: len(X)].conj().T, X @ X.conj().T, 1e-7)


def test_the_largest_promised_network_runs_fused():
    H = channels((), 32, 16, 16, alpha=0.05)
    solution = ReconfigurablePrecoder(2, 0, True, "fused")(H, 10.0)
    assert_close(solution.history, numpy_reference.reconfigurable(H.numpy(), 2, 10.0)[2], 1e-8)


def test_back_ends_agree_on_every_field():
    H = channels(40, alpha=0.3)
    fused, plain = (
        ReconfigurablePrecoder(12, 1e-2, True, backend)(H, 3.0) for backend in ("fused", "torch")
    )
    assert 0 < fused.converged.sum() < 40
    assert_same_solution(fused, plain, 1e-8)


@pytest.mark.parametrize("power", [1e-2, 1.0, 1e3])
@pytest.mark.parametrize(("nr", "nt"), [(4, 4), (2, 5), (6, 3)])
def test_a_single_user_reaches_capacity(nr, nt, power, backend):
    H = channels(5, 1, nr, nt)
    expected = [numpy_reference.capacity(link.numpy(), power) for link in H[:, 0, 0]]
    assert_close(ReconfigurablePrecoder(backend=backend)(H, power).sum_rate, expected, 1e-9)


@pytest.mark.parametrize("iterations", [1, 2, 3, 10])
@pytest.mark.parametrize("variant", VARIANTS)
def test_budgets_hold_at_every_iteration(variant, iterations, backend, dtype):
    H = channels(50, dtype=dtype, kappa=2.0)
    power = 10 ** (16 * torch.rand(50, 3, generator=seeded(), dtype=torch.float64) - 10)
    solver = ReconfigurablePrecoder(iterations, 0, backend=backend, **VARIANTS[variant])
    solution = solver(H, power, init="random", generator=seeded(1))
    spent = solution.beamformers.cdouble().abs().square().sum((-2, -1))
    assert_close(spent / power, 1.0, 16 * torch.finfo(dtype).eps)
    norms = solution.precoders.norm(dim=-2)
    assert_close(norms, (solution.powers > 0).double(), 16 * torch.finfo(dtype).eps)


def test_units_do_not_matter(backend, dtype):
    H = channels(20, dtype=dtype)
    solver = ReconfigurablePrecoder(5, 0, backend=backend)
    plain, scaled = solver(H, 100.0), solver(H * 1e-7, 100.0, 1e-14)
    assert torch.equal(plain.streams, scaled.streams)
    assert_close(scaled.rates, plain.rates, 1e4 * torch.finfo(dtype).eps)
    # A power of two scales without rounding, so there nothing may change even in a long run.
    solver = ReconfigurablePrecoder(100, backend=backend)
    assert_same_solution(solver(H * 2.0**-23, 100.0, 2.0**-46), solver(H, 100.0))


@pytest.mark.parametrize("snr_db", quick_and_slow([-20, 60, 80], *range(-10, 51, 10), 70))
@pytest.mark.parametrize(("users", "nr", "nt"), [(3, 4, 4), (2, 8, 2), (3, 2, 16)])
def test_single_precision_reports_the_true_rate(users, nr, nt, snr_db, backend):
    H = channels(32, users, nr, nt, dtype=torch.complex64)
    solution = ReconfigurablePrecoder(30, backend=backend)(H, 10 ** (snr_db / 10))
    assert solution.sum_rate.dtype == torch.float32
    pairs = zip(H.cdouble().numpy(), solution.beamformers.cdouble().numpy(), strict=True)
    true = [numpy_reference.rates(h, W).sum() for h, W in pairs]
    assert_close(solution.sum_rate, true, 0.01)


def test_renaming_users_and_rotating_antennas_changes_no_rate(backend):
    H, order = channels(6), [2, 0, 1]
    left, right = torch.linalg.qr(channels(2, seed=1)[:, 0]).Q
    rotated = (left[:, None] @ H @ right[None, :])[:, order][:, :, order]
    solver = ReconfigurablePrecoder(8, 0, backend=backend)
    assert_close(solver(rotated, 30.0).rates, solver(H, 30.0).rates[:, order], 1e-8)


@pytest.mark.parametrize(("alpha", "freedom"), [(1.0, 6), (1e-4, 12)])
def test_it_aligns_strong_interference_and_ignores_weak(alpha, freedom):
    H, solver = channels(200, alpha=alpha), ReconfigurablePrecoder(orthonormalize=True)
    low, high = solver(H, 1e3), solver(H, 1e4)
    assert high.streams.sum(-1).median() == freedom
    slope = (high.sum_rate - low.sum_rate).mean() / np.log2(10)
    assert 0.75 * freedom < slope < 1.05 * freedom


def test_it_saturates_at_moderate_interference():
    H, solver = channels(200, alpha=0.3), ReconfigurablePrecoder()
    assert solver(H, 1e4).sum_rate.mean() < solver(H, 1e3).sum_rate.mean() + 3


def test_reported_rates_are_those_of_the_beamformers(backend):
    H, noise = channels(5, 3, 2, 3), torch.tensor([0.5, 1.0, 4.0])
    solution = ReconfigurablePrecoder(9, backend=backend)(H, 20.0, noise)
    assert_close(solution.rates, torchia.user_rates(H, solution.beamformers, noise), 1e-10)
