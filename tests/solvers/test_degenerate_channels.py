"""Zeros, low rank and ties give finite and right results."""

import math

import numpy_reference
import pytest
import torch
from support import FIELDS, assert_close, channels, seeded

from torchia import ReconfigurablePrecoder


@pytest.fixture(params=[{}, {"myopic": True}, {"orthonormalize": True}], ids=str)
def solve(request, backend):
    def checked(H, power=10.0, iterations=6, **call):
        solver = ReconfigurablePrecoder(iterations, 0, True, backend, **request.param)
        solution = solver(H, power, generator=seeded(), **call)
        assert all(getattr(solution, name).isfinite().all() for name in FIELDS)
        return solution

    return checked


def tolerance(dtype):
    return 1e-3 if dtype == torch.complex64 else 1e-9


def test_without_cross_links_everyone_reaches_capacity(solve, dtype):
    H = channels((), alpha=0.0, dtype=dtype)
    expected = [numpy_reference.capacity(H[k, k].cdouble().numpy(), 10.0) for k in range(3)]
    assert_close(solve(H).rates, expected, tolerance(dtype))


@pytest.mark.parametrize("init", ["svd", "random"])
def test_an_all_zero_network_sends_nothing(solve, dtype, init):
    solution = solve(torch.zeros(2, 3, 3, 4, 4, dtype=dtype), init=init)
    for name in ("precoders", "powers", "receivers", "rates", "streams"):
        assert not getattr(solution, name).any()


@pytest.mark.parametrize("absent", ["all links", "direct link", "power"])
def test_an_absent_user_leaves_the_others_to_themselves(solve, dtype, absent):
    H, power = channels(dtype=dtype), torch.tensor([10.0, 10.0, 10.0])
    expected = solve(H[:, :2, :2])
    if absent == "all links":
        H[:, 2] = H[:, :, 2] = 0
    elif absent == "direct link":
        H[:, 2, 2] = 0
    else:
        power[2] = 0
    solution = solve(H, power)
    assert_close(solution.rates[:, :2], expected.rates, tolerance(dtype))
    assert not solution.rates[:, 2].any()
    assert not solution.streams[:, 2].any()


@pytest.mark.parametrize("power", [10.0, 1e7])
@pytest.mark.parametrize("init", ["svd", "random"])
def test_a_rank_one_link_carries_one_stream(solve, dtype, init, power):
    H = channels(8, 1, 4, 1, dtype=dtype) @ channels(8, 1, 1, 5, seed=1, dtype=dtype)
    solution = solve(H, power, init=init)
    assert (solution.streams == 1).all()
    if init == "svd":
        gain = H.cdouble().abs().square().sum((1, 2, 3, 4))
        rounding = 1e-15 * power * gain.max().item()  # of the noise, in a covariance
        assert_close(solution.sum_rate, torch.log2(1 + power * gain), tolerance(dtype) + rounding)


def test_a_rank_one_network_starts_from_its_one_real_direction(solve, dtype):
    H = channels((), 3, 4, 1, dtype=dtype) @ channels((), 3, 1, 4, seed=1, dtype=dtype)
    init = [torch.linalg.svd(H[k, k].cdouble()).Vh.mH[:, :1].numpy(force=True) for k in range(3)]
    expected = numpy_reference.reconfigurable(H.cdouble().numpy(), 6, 10.0, init=init)[2]
    assert_close(solve(H).history, expected, tolerance(dtype))


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
def test_identity_links_share_power_equally(solve, dtype, alpha):
    gains = torch.full((3, 3), alpha).fill_diagonal_(1)
    solution = solve(gains[..., None, None] * torch.eye(4, dtype=dtype), 8.0, iterations=3)
    assert_close(solution.powers, 2.0, tolerance(dtype))
    assert_close(solution.rates, 4 * math.log2(1 + 2 / (1 + 4 * alpha**2)), tolerance(dtype))


def test_a_vanishing_snr_still_finds_the_best_mode(solve, dtype):
    H = channels(4, 1, dtype=dtype)
    solution = solve(H, 1e-22)
    received = (H[:, 0] @ solution.precoders).norm(dim=-2)[:, 0, 0]
    assert_close(received, torch.linalg.svdvals(H)[:, 0, 0, 0], tolerance(dtype))
    assert_close(solution.powers.sum(-1), 1e-22, 0, rtol=1e-6)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_an_empty_batch_gives_empty_results(solve, dtype, batch, init):
    solution = solve(channels(batch, 3, 2, 4, dtype=dtype), init=init)
    assert solution.precoders.shape == (*batch, 3, 4, 2)
    assert solution.sum_rate.shape == batch
    assert solution.history.shape == (*batch, 0)
    assert repr(solution) == f"Solution(batch={list(batch)}, users=3)"
