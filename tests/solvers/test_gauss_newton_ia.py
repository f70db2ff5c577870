"""Alignment by Gauss-Newton steps."""

import pytest
import torch
from support import assert_close, assert_same_solution, channels, seeded

import torchia
from torchia import GaussNewtonIAPrecoder
from torchia.solvers.registry import build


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


@pytest.mark.parametrize("snr_db", [-60, -40, 0, 60])
@pytest.mark.parametrize(
    ("name", "backend", "most"),
    [
        ("gauss_newton_ia", "fused", 1e-6),
        ("gauss_newton_ia", "torch", 1e-6),
        ("min_leakage", "torch", 2e-4),
    ],
)
@pytest.mark.slow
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
