import math

import numpy_reference
import pytest
import torch
from support import assert_close, channels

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
