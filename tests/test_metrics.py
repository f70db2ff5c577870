import math

import numpy as np
import numpy_reference
import pytest
import scipy.io
import torch
from support import (
    assert_close,
    channels,
)

import torchia


def test_scalar_links_give_the_sinr_formula():
    H = torch.tensor([[2.0, 1.0], [0.5, 3.0]], dtype=torch.float64)[..., None, None]
    rates = torchia.user_rates(H, [[[1.0]], [[2.0]]], noise=[1.0, 0.75])
    assert_close(rates, [math.log2(1 + 4 / 5), math.log2(1 + 36 / 1)], 1e-12)


def test_unequal_antennas_and_streams_match_numpy():
    H = channels((), 3, [2, 4, 3], [3, 1, 5])
    W = [channels((), 1, n, d, seed=n)[0, 0].numpy() for n, d in [(3, 2), (1, 1), (5, 4)]]
    expected = numpy_reference.rates([[x.numpy() for x in row] for row in H], W, [1, 2, 3])
    assert_close(torchia.user_rates(H, W, [1, 2, 3]), expected, 1e-12)
    assert_close(torchia.sum_rate(H, W, [1, 2, 3]), expected.sum(), 1e-12)


def test_beamformers_broadcast_and_the_higher_precision_wins():
    H, W = channels((2, 3), dtype=torch.complex64), channels((), seed=1)[0]
    rates = torchia.sum_rate(H, W)
    assert rates.dtype == torch.float64
    assert_close(rates[1, 2], numpy_reference.rates(H[1, 2].numpy(), W.numpy()).sum(), 1e-12)
    assert torchia.sum_rate(H, W.cfloat()).dtype == torch.float32


@pytest.mark.parametrize(
    ("beamformers", "message"),
    [
        (torch.ones(3, 2, 4), "K = 3 and n = 4"),
        (torch.ones(5, 3, 4, 1), "must broadcast"),
        ([torch.ones(4, 1)] * 2, "one .* per user"),
        (torch.full((3, 4, 1), torch.nan), r"beamformers\[0, 0, 0\] is nan"),
        (torch.full((3, 4, 1), 1e9), "dB above the noise"),
    ],
)
def test_bad_beamformers_are_named(beamformers, message):
    with pytest.raises(ValueError, match=message):
        torchia.sum_rate(channels(), beamformers)


pytestmark = pytest.mark.filterwarnings("ignore:.*infeasible")


def test_stream_sinr_and_leakage_match_their_definitions():
    H, W, U = (
        channels((), 3, 3, 4),
        channels((), 3, 4, 2, seed=1)[0],
        channels((), 3, 3, 2, seed=2)[0],
    )
    best, given = (torchia.stream_sinr(H, W, 0.5, receivers=filters) for filters in (None, U))
    least, inside = (torchia.interference_leakage(H, W, 0.5, receivers=x) for x in (None, U))
    for k in range(3):
        B = numpy_reference.covariance(H.numpy(), k, W.numpy(), range(3), 0.5)
        for j, (s, u) in enumerate(zip((H[k, k] @ W[k]).numpy().T, U[k].numpy().T, strict=True)):
            rest = B - np.outer(s, s.conj())
            assert_close(best[k, j], s.conj() @ np.linalg.solve(rest, s), 1e-10)
            assert_close(given[k, j], abs(u.conj() @ s) ** 2 / (u.conj() @ rest @ u), 1e-10)
        C = (
            numpy_reference.covariance(H.numpy(), k, W.numpy(), numpy_reference.others(k, 3), 0)
            / 0.5
        )
        basis = np.linalg.qr(U[k].numpy())[0]
        assert_close(least[k], np.linalg.eigvalsh(C)[:2].sum(), 1e-10)
        assert_close(inside[k], np.trace(basis.conj().T @ C @ basis), 1e-10)


def test_known_value_of_precoders_stored_with_a_real_file(shared_channels):
    path = shared_channels / "raytraced_miso.mat"
    H = torchia.load_channels(path, "batch rx nt", "H")
    W = scipy.io.loadmat(path)["W"].transpose(0, 2, 1)[..., None]
    assert_close(torchia.sum_rate(H, W, 0.1, serving=[0, 0, 0]).mean(), 10.695900, 1e-6)
