"""`sum_capacity`, against a convex solver's optima, closed forms and precoders."""

import numpy as np
import numpy_reference
import pytest
import torch
from support import DATA, assert_close, channels, seeded

import torchia
from torchia import sum_capacity

pytestmark = pytest.mark.filterwarnings("error")


def downlink(users, nr, nt, batch=4):
    return channels(batch, users, nr, nt, serving=[0] * users)


def test_it_is_the_optimum_of_the_log_det_program(dtype):
    stored = np.load(DATA / "targets.npz")
    found = sum_capacity(torch.tensor(stored["sum_capacity_H"]).to(dtype))
    assert found.dtype == dtype.to_real()
    assert_close(found, stored["sum_capacity_optimum"], 1e-5)


@pytest.mark.parametrize("power", [1e-6, 10.0, 1e10])
def test_closed_forms(power):
    H = downlink(1, 3, 200)
    assert_close(
        sum_capacity(H, power),
        [numpy_reference.capacity(x[0, 0].numpy(), power) for x in H],
        0,
        1e-6,
    )
    H, noise = downlink(40, 1, 1), torch.linspace(1, 2, 40).double()  # only the best user is served
    best = (H.flatten(1).abs().square() / noise).amax(-1)
    assert_close(sum_capacity(H, power, noise), (power * best).log1p() / np.log(2), 0, 1e-6)
    H, budgets = downlink(5, 1, 3).transpose(1, 2).mT, power * torch.arange(5).double()
    G = H[:, 0, :, :, 0] * budgets.sqrt().unsqueeze(-1)
    assert_close(
        sum_capacity(H, budgets), (torch.eye(3) + G.mH @ G).slogdet()[1] / np.log(2), 0, 1e-6
    )


def test_no_precoder_beats_it_in_either_direction():
    drop = torchia.cellular_channels(8, 1, 12, 2, 8, generator=seeded(), power_dbm=23.0)
    for network in (drop, drop.reversed()):
        capacity = sum_capacity(network.channels, network.power, network.noise)
        assert (capacity > torchia.SumRatePrecoder()(**network).sum_rate).all()


@pytest.mark.parametrize("uplink", [False, True])
def test_the_gradient_against_finite_differences(uplink):
    H = downlink(4, 2, 3, 2).transpose(1, 2) if uplink else downlink(4, 2, 3, 2)
    inputs = [H, 1 + torch.arange(H.shape[2]).double(), 1 + torch.arange(H.shape[1]).double()]
    leaves = [x.clone().requires_grad_() for x in inputs]
    steps = [torch.randn(x.shape, dtype=x.dtype, generator=seeded(1)) for x in inputs]
    grads = torch.autograd.grad(sum_capacity(*leaves).sum(), leaves)
    above, below = (
        sum_capacity(*(x + size * y for x, y in zip(inputs, steps, strict=True))).sum()
        for size in (1e-4, -1e-4)
    )
    slope = sum((x.conj() * y).real.sum() for x, y in zip(grads, steps, strict=True))
    assert_close(slope, (above - below) / 2e-4, 1e-4)


def test_unequal_antennas_zero_links_and_batch_shapes():
    H = downlink(2, 3, 4)
    H[:, 0, :, 1:], H[0] = 0, 0
    assert_close(sum_capacity([[H[:, 0, 0, :1]], [H[:, 1, 0]]]), sum_capacity(H), 1e-9)
    assert sum_capacity(H)[0] == 0
    assert (sum_capacity(H[1]).shape, sum_capacity(H[:0]).shape) == ((), (0,))
    with pytest.raises(ValueError, match="one transmitter or one receiver"):
        sum_capacity(channels())
