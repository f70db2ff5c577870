"""WMMSE's layers and the budget projection, against their equations."""

import pytest
import torch
from support import assert_close, channels

import torchia
from torchia import WMMSEPrecoder, layers

pytestmark = pytest.mark.own_device


def test_the_projection_scales_each_transmitter_down_and_never_up():
    W, serving = channels(6, 4, 3, 2)[:, 0].requires_grad_(), [2, 0, 2, 0]
    power = torch.tensor([13.0, 1, 9], dtype=torch.float64, requires_grad=True)

    def project(W, power):
        return layers.BudgetProjection()(W, power, serving=serving)

    energy = W.abs().square().sum((-2, -1))
    scale = (power[serving] / (energy + energy[:, [2, 3, 0, 1]])).clamp_max(1).sqrt()
    assert 0 < (scale < 1).float().mean() < 1
    assert_close(project(W, power), W * scale[..., None, None], 1e-14)
    assert torch.autograd.gradcheck(project, (W, power), fast_mode=True)
    assert not project(W, 0.0).any()
    with pytest.raises(ValueError, match="power must broadcast"):
        layers.BudgetProjection()(W, [1.0, 2.0])


def test_wmmse_s_layers_meet_their_equations():
    H, W, seen = channels(1, 3, 3, 4), torch.linalg.qr(channels(1, 3, 4, 2, seed=1)[:, 0]).Q, {}
    solver = WMMSEPrecoder(1, 0)
    for name, layer in solver.named_children():
        layer.register_forward_hook(lambda _, x, y, name=name: seen.update({name: y[0]}))
    solver(H, init=W)
    arrivals, eye = H[0] @ W / 2**0.5, torch.eye(4)
    for k, (U, M, sent) in enumerate(zip(*seen.values(), strict=True)):
        total = eye[:3, :3] + (arrivals[k] @ arrivals[k].mH).sum(0)
        assert_close(total @ U, arrivals[k, k], 1e-12)
        assert_close(M @ (eye[:2, :2] - U.mH @ arrivals[k, k]), eye[:2, :2], 1e-12)
        echoes = H[0, :, k].mH @ seen["receiver"]
        rest = echoes[k] @ M - (echoes @ seen["weighting"] @ echoes.mH).sum(0) @ sent
        assert_close(rest, rest.norm() * sent, 1e-9)  # `mu W`, at unit power


class Unweighted(torch.nn.Module):
    def __init__(self, sign=1):
        super().__init__()
        self.sign = sign

    def forward(self, reception, noise):
        return self.sign * (reception.signal.mH @ reception.signal * 0 + torch.eye(4))


def test_wmmse_with_its_weights_replaced_is_the_mmse_design():
    H, mmse = channels(), torchia.MMSEPrecoder(4, 5, 0, check_feasibility=False)
    assert_close(
        WMMSEPrecoder(5, 0, weighting=Unweighted())(H, 9.0).rates, mmse(H, 9.0).rates, 1e-8
    )
    with pytest.raises(ValueError, match="weighting must return Hermitian positive definite"):
        WMMSEPrecoder(weighting=Unweighted(-1))(H)
    with pytest.raises(ValueError, match="replaced layers"):
        WMMSEPrecoder(backend="fused", weighting=Unweighted())(H)
