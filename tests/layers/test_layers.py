"""Each layer alone, against its equation."""

import numpy as np
import numpy_reference as reference
import pytest
import torch
from support import assert_close, channels, seeded

from torchia import layers

H = channels((), 3, 3, 4)
W = channels((), 3, 4, 2, seed=1)[0]
RECEPTION = layers.Reception.of(H, W)


def test_mmse_receiver():
    for k, U in enumerate(layers.MMSEReceiver()(RECEPTION)):
        B = reference.covariance(H.numpy(), k, W.numpy(), range(3))
        assert_close(U, reference.unit(np.linalg.solve(B, (H[k, k] @ W[k]).numpy())), 1e-12)


def test_reverse_link_spreads_power_over_live_streams_only():
    U, gates = layers.MMSEReceiver()(RECEPTION), torch.tensor([[1.0, 1], [1, 0], [1, 1]]).double()
    G = layers.ReverseLinkMMSE()(H, U, layers.Transmission(W, gates, gates))
    sent = [U[0].numpy() / 2**0.5, U[1, :, :1].numpy(), U[2].numpy() / 2**0.5]
    reverse = H.transpose(0, 1).mH.numpy(force=True)
    for k, live in enumerate([2, 1, 2]):
        B = reference.covariance(reverse, k, sent, range(3))
        expected = reference.unit(np.linalg.solve(B, reverse[k, k] @ sent[k]))
        assert_close(G[k, :, :live], expected, 1e-12)
    assert not G[1, :, 1].any()


@pytest.mark.parametrize("myopic", [False, True])
def test_prewhitened_svd_diagonalises_the_link(myopic):
    V, gains = layers.PrewhitenedSVD(myopic)(H, torch.linalg.qr(W).Q, RECEPTION)[:2]
    assert (gains.diff() < 0).all()
    for k in range(3):
        Q = reference.covariance(H.numpy(), k, W.numpy(), [] if myopic else reference.others(k, 3))
        S = (H[k, k] @ V[k]).numpy()
        assert_close(S.conj().T @ np.linalg.solve(Q, S), gains[k].diag(), 1e-12)


def test_waterfilling_meets_the_optimality_conditions():
    gains = (3 * torch.randn(500, 6, generator=seeded(), dtype=torch.float64)).exp()
    powers, gates = layers.Waterfilling()(gains)[:2]
    marginal = gains / (1 + gains * powers)
    assert_close(powers.sum(-1), 1.0, 1e-12)
    assert torch.equal(gates.bool(), powers > 0)
    assert_close((marginal / marginal.amax(-1, keepdim=True))[powers > 0], 1.0, 1e-12)


def test_waterfilling_at_the_extremes():
    gains = torch.tensor([[0, 0], [0, 1e-30], [1e-30, 1e-30], [1e30, 1e29]])
    assert_close(
        layers.Waterfilling()(gains).powers, [[0, 0], [0, 1], [0.5, 0.5], [0.5, 0.5]], 1e-7
    )
