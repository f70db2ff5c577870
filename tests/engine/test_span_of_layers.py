"""Unfolded networks on large arrays, which run in the span of the links."""

import pytest
import torch
from support import LEARNED, assert_close, channels, layer_results, learned, seeded

import torchia
from torchia.engine import span
from torchia.solvers.registry import PRETRAINED, build

POWER = 0.3  # with power to spare, WMMSE lets rounding send a little of it where nobody hears


def without_span(monkeypatch):
    monkeypatch.setattr(span, "dimensions", lambda network, _: network.channels.shape[-1])


def array(kind):
    H = channels(3, 3, 2, 15)
    if kind == "path loss":
        H = H * 10 ** (-2 * torch.rand(3, 3, 3, 1, 1, generator=seeded(1)))
    elif kind == "zero":
        H[0] = 0
    elif kind == "absent user":
        H[:, 2] = 0
    elif kind == "no cross links":
        H = H * torch.eye(3)[:, :, None, None]
    elif kind == "rank one":
        H = H[..., :1] @ H[..., :1, :]
    elif kind == "nearly twins":
        H[:, 1] = H[:, 0] + 1e-9 * H[:, 1]
    return H


@pytest.mark.parametrize(
    "kind",
    ["generic", "path loss", "zero", "absent user", "no cross links", "rank one", "nearly twins"],
)
@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.filterwarnings("ignore:the unrolled gradient holds")
def test_values_and_gradients_are_those_on_all_antennas(name, kind, monkeypatch):
    network, H = learned(name, 3).double(), array(kind)
    assert network.explain(H).dimensions == 6

    def results(backend, H):
        by_all = layer_results(network, backend, H, POWER)
        alone = torch.autograd.grad(network(H, POWER).sum_rate.sum(), [*network.parameters()])
        return *by_all, torch.cat([x.flatten() for x in alone])

    found = results("auto", H)
    without_span(monkeypatch)
    expected, nudged = (results("torch", x) for x in (H, H * (1 + 1e-15)))
    for ours, theirs, moved in zip(found, expected, nudged, strict=True):
        rounding = 10 * (theirs - moved).abs().max().item() * (kind == "rank one")  # see POWER
        assert_close(ours, theirs, 1e-6 * max(theirs.abs().max().item(), 1) + rounding)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("name", LEARNED)
def test_a_loss_on_the_beamformers_against_finite_differences(name, init):
    """Its gradient has a part outside the span, which the basis's own derivative gives."""
    network, serving = learned(name, 3).double(), [1, 0, 1] if "wmmse" in name else None
    antennas = [14, 12] if serving else [14, 12, 13]
    H, direction = (channels(2, 3, [2, 1, 2], antennas, i, serving=serving) for i in (0, 1))
    truth = channels(2, 3, 2, 14, 2, serving=serving)

    def loss(step):
        links = [
            [x + step * y for x, y in zip(*rows, strict=True)]
            for rows in zip(H, direction, strict=True)
        ]
        sent = network(links, POWER, 1.0, init, seeded(), serving=serving).beamformers
        return torchia.sum_rate(truth, sent, serving=serving).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(step), step)
    assert_close(slope, (loss(1e-6) - loss(-1e-6)) / 2e-6, 1e-6, 1e-5)


@pytest.mark.parametrize("name", PRETRAINED)
def test_shipped_weights_give_the_same_rates(name, monkeypatch):
    network, H = build(name), channels(4, 4, 2, 40)
    found = network(H, POWER).rates
    without_span(monkeypatch)
    assert_close(found, network(H, POWER).rates, 1e-6)


class Watching(torchia.layers.BudgetedTransmitter):
    def forward(self, problem, *rest):
        self.seen = problem.links
        return super().forward(problem, *rest)


def test_a_replaced_layer_a_hook_and_an_own_step_get_the_channels_as_they_are():
    H, seen = channels(2, 2, 1, 20), []
    replaced = torchia.WMMSEPrecoder.unfolded(1, transmitter=Watching())
    replaced(H)
    hooked = torchia.WMMSEPrecoder.unfolded(1)
    hooked.stages[0].transmitter.register_forward_pre_hook(lambda _, x: seen.append(x[0].links))
    hooked(H)

    class Step(torch.nn.Module):
        def forward(self, problem, state, reception):
            seen.append(problem.links)
            return state

    torchia.UnfoldedPrecoder(Step(), 1)(H)
    assert [torch.equal(x, H) for x in (replaced.stages[0].transmitter.seen, *seen)] == [True] * 3


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_start_outside_the_span_arrives_through_an_error(needs_gradient, monkeypatch):
    H, solver = channels(2, 2, 2, 9).requires_grad_(needs_gradient), torchia.WMMSEPrecoder(3, 0)
    call = {"init": torch.linalg.qr(channels(2, 2, 9, 2, seed=1)[:, 0]).Q, "error_variance": 0.1}
    found = solver(H, 5.0, **call).rates
    without_span(monkeypatch)
    assert_close(found, solver(H, 5.0, **call).rates, 1e-8)
