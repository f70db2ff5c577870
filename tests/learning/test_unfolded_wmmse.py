"""The basic design of unfolded WMMSE."""

import numpy as np
import torch
from support import (
    assert_close,
    channels,
)

from torchia import WMMSEPrecoder

CELLS = [0, 0, 0, 1, 1, 1, 2, 2, 2]


def test_untrained_unfolded_wmmse_is_wmmse():
    H, call = channels(4, 9, 2, 4, serving=CELLS), {"serving": CELLS, "weights": np.arange(1.0, 10)}
    expected = WMMSEPrecoder(4, 0, True)(H, 30.0, **call).history
    assert_close(WMMSEPrecoder.unfolded(4)(H, 30.0, **call).history, expected, 1e-8)


def test_shipped_unfolded_wmmse_keeps_its_documented_share_and_has_a_right_gradient():
    network = WMMSEPrecoder.unfolded(pretrained=True).requires_grad_(False)
    H = channels(1000, seed=22, dtype=torch.complex64)
    assert (
        network(H, 100.0).sum_rate.mean()
        >= 0.985 * WMMSEPrecoder(1000, 0)(H, 100.0).sum_rate.mean()
    )
    leaf = channels(2).requires_grad_()
    assert torch.autograd.gradcheck(lambda H: network(H, 10.0).sum_rate, leaf, fast_mode=True)
