"""Unfolded WMMSE on estimated channels and on blocks of subcarriers."""

import copy
import pickle

import numpy as np
import pytest
import torch
import wideband_reference
from support import (
    DATA,
    assert_close,
    assert_same_solution,
    channels,
    layer_results,
    learned,
    robust,
    seeded,
)

import torchia
from torchia import WMMSEPrecoder

CELLS = [1, 0, 1, 1, 0]
KINDS = {
    "errors": lambda errors: {"error_variance": errors},
    "blocks": lambda errors: {"subcarriers_per_block": 3},
    "both": lambda errors: {"error_variance": errors, "subcarriers_per_block": 3},
}


def wideband(users=5, nr=2, nt=3, serving=CELLS, batch=2):
    """Channels on 7 subcarriers, and a variance for each link on each."""
    H = channels((batch, 7), users, nr, nt, serving=serving)
    return H, 0.1 * torch.rand(H.shape[:-2], generator=seeded(1), dtype=torch.float64)


@pytest.mark.parametrize("design", ["basic", "robust"])
def test_untrained_it_is_plain_wmmse(design, backend):
    (H, errors), weights = wideband(batch=1), [1.0, 2, 3, 1, 2]
    network = WMMSEPrecoder.unfolded(3, design=design, backend=backend)
    found = network(H, 5.0, serving=CELLS, weights=weights, **KINDS["both"](errors))
    given = (H[0].numpy(), errors[0].numpy(), np.ones((7, 5)))
    W = wideband_reference.wmmse(given[0], CELLS, *given[1:], [5.0] * 2, weights, 3, 3)
    assert_close(found.rates[0], wideband_reference.mean_rates(given[0], W, *given[1:], 3), 1e-6)


@pytest.mark.own_device
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "size", [(5, 2, 3, CELLS), (3, 3, 2, None), (4, 1, 1, None), (2, 2, 20, [0, 0])], ids=str
)
def test_fused_layers_give_the_values_and_gradients_of_the_torch_path(size, kind):
    H, errors = wideband(*size)
    call = {"serving": size[-1], "weights": torch.arange(size[0]), **KINDS[kind](errors)}
    # Surplus antennas make the equations singular, and there rounding shows in either back end.
    runs = (("fused", H), ("torch", H), ("torch", H * (1 + 1e-15)))
    results = (layer_results(robust(2), *run, 30.0, **call) for run in runs)
    for ours, theirs, nudged in zip(*results, strict=True):
        assert_close(ours, theirs, 1e-8 + 10 * (theirs - nudged).abs().max().item())


@pytest.mark.parametrize("kind", ["errors", "both"])
@pytest.mark.parametrize("size", [(5, 2, 3, CELLS), (4, 1, 1, None)], ids=str)
def test_the_true_rate_s_gradient_against_finite_differences(size, kind):
    (H, errors), network = wideband(*size), robust(2)
    block = KINDS[kind](errors).get("subcarriers_per_block")
    call = {"serving": size[-1], "subcarriers_per_block": block}

    def true_rate(X, errors, weights):
        sent = network(X, 10.0, weights=weights, error_variance=errors, **call).beamformers
        return torchia.sum_rate(H, sent, **call).sum()

    inputs = [
        x.clone().requires_grad_() for x in (H, errors, torch.arange(1.0, size[0] + 1).double())
    ]
    for i, grad in enumerate(torch.autograd.grad(true_rate(*inputs), inputs)):
        direction = torch.randn(grad.shape, dtype=grad.dtype, generator=seeded(i))
        above, below = (
            true_rate(
                *(x.detach() + step * direction if i == j else x for j, x in enumerate(inputs))
            )
            for step in (1e-7, -1e-7)
        )
        assert_close((grad.conj() * direction).real.sum(), (above - below) / 2e-7, 1e-6, 1e-4)


@pytest.mark.parametrize("name", ["basic", "robust"])
def test_subcarriers_that_differ_by_a_phase_give_the_flat_result(name):
    network = robust(3) if name == "robust" else learned("unfolded_wmmse", 3).double()
    H, call = channels(2, 5, 2, 3, serving=CELLS), {"serving": CELLS, "error_variance": 0.05}
    phases = channels((2, 7), 5, 1, 1, seed=1, serving=CELLS).sgn()
    found = network(H.unsqueeze(1) * phases, 20.0, subcarriers_per_block=3, **call)
    assert_close(found.history, network(H, 20.0, **call).history, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "call",
    [
        {"serving": CELLS, "per_antenna": True},
        {"serving": torch.tensor([[1, 1], [0, 1]] * 2 + [[1, 0]]) > 0},
    ],
    ids=["per_antenna", "mask"],
)
def test_with_other_budgets_and_few_streams(call, kind):
    H, errors = wideband()
    call, limits = call | KINDS[kind](errors), [1, 2, 1, 1, 2]
    untrained = WMMSEPrecoder.unfolded(2, design="robust", streams=limits)(H, 2.0, **call)
    assert_close(untrained.rates, WMMSEPrecoder(2, 0, streams=limits)(H, 2.0, **call).rates, 1e-4)
    found = robust(2, streams=limits)(H, 2.0, **call)
    assert (found.streams <= torch.tensor(limits)).all()
    scoring = {name: x for name, x in call.items() if name != "per_antenna"}
    assert_close(found.rates, torchia.user_rates(H, found.beamformers, **scoring), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_degenerate_links_and_an_empty_batch(kind):
    (H, errors), network = wideband(3, 2, 2, None, batch=3), robust(2)
    H[0], H[1, :, 1], H[2, 3:] = 0, 0, 0
    for values in layer_results(network, "auto", H, 10.0, **KINDS[kind](errors)):
        assert values.isfinite().all()
    assert not len(network(H[:0], **KINDS[kind](errors[:0])).rates)


def test_single_precision_reports_its_rates_within_budget_at_a_high_snr():
    H = channels(4, dtype=torch.complex64, subcarriers=8, delay_spread=1e-9)
    call = {"subcarriers_per_block": 4, "error_variance": 1e-7}
    found = WMMSEPrecoder.unfolded(pretrained=True)(H, 1e8, **call)
    assert_close(found.rates, torchia.user_rates(H.cdouble(), found.beamformers, **call), 1e-2)
    assert found.powers.sum(-1).mean(1).max() <= 1e8 * (1 + 1e-5)


def test_pretrained_is_general_on_exact_flat_channels_and_robust_on_others():
    either, general, trained = (
        WMMSEPrecoder.unfolded(pretrained=x) for x in (True, "general", "robust")
    )
    H, errors = wideband(3, 2, 2, None)
    for variance in (None, 0.0):
        assert_same_solution(either(H, 30.0, error_variance=variance), general(H, 30.0))
    for kind in KINDS.values():
        found, expected = (x(H, 30.0, **kind(errors)).sum_rate for x in (either, trained))
        assert_close(found, expected, 1e-3)
    assert [*dict(either.named_parameters())] == [*dict(general.named_parameters())]


@pytest.mark.parametrize("pretrained", [True, "robust"])
@pytest.mark.parametrize("call", [{}, {"error_variance": 0.1}], ids=["exact", "estimated"])
def test_every_parameter_has_a_gradient_on_every_channel(pretrained, call):
    network = WMMSEPrecoder.unfolded(pretrained=pretrained)
    network(channels(2), 10.0, **call).sum_rate.sum().backward()
    assert all(x.grad is not None for x in network.parameters())


@pytest.mark.parametrize("stored", [True, "general", "robust", "rayleigh"])
@pytest.mark.parametrize("own", [True, "robust"])
@pytest.mark.filterwarnings("ignore:these weights are of another design")
def test_a_network_takes_on_the_weights_that_it_loads(own, stored):
    network, source = (WMMSEPrecoder.unfolded(pretrained=x) for x in (own, stored))
    shared = network.stages[3].messages.speaking
    network.load_state_dict(source.state_dict())
    assert stored == "rayleigh" or network.stages[3].messages.speaking is shared
    for twin in (network, copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert_same_solution(*(x(channels(2), 10.0, error_variance=0.1) for x in (twin, source)))


def test_the_stored_checkpoint_gives_its_stored_solution():
    H, path = np.load(DATA / "steps.npz")["strong.channels"], DATA / "checkpoint_v6.ckpt"
    found = torchia.load_precoder(path)(H, 100.0, error_variance=0.1, subcarriers_per_block=2)
    assert torch.load(path, weights_only=True)["torchia"]["format_version"] == 6
    assert_close(
        found.history, torchia.load_solution(DATA / "checkpoint_v6_solution.npz").history, 1e-8
    )


@pytest.mark.parametrize("block", [None, 12])
@pytest.mark.parametrize("model", ["iid", "cellular"])
@torch.no_grad()
def test_ten_layers_deliver_99_percent_of_100_iterations(model, block):
    settings = {"cells": 3, "rx_antennas": 4, "tx_antennas": 4, "power_dbm": 20.0}
    if model == "cellular":
        settings = {"cells": 3, "users_per_cell": 3, "rx_antennas": 2, "tx_antennas": 12}
    settings |= {"subcarriers": 48} if block else {}
    drop = torchia.preset_channels(model, 16 if block else 128, generator=seeded(), **settings)
    known = drop
    if block is None:
        known = torchia.estimate_channels(
            drop, pilot_power_dbm=20.0, time_correlation=0.95, generator=seeded(1)
        )

    def delivered(solver):
        sent = solver(**known, subcarriers_per_block=block).beamformers
        scoring = {"serving": drop.serving, "subcarriers_per_block": block}
        return torchia.sum_rate(drop.channels, sent, drop.noise, **scoring).mean()

    assert delivered(WMMSEPrecoder.unfolded(pretrained=True)) > 0.99 * delivered(
        WMMSEPrecoder(100, 0)
    )


def test_what_has_no_robust_form_refuses():
    with pytest.raises(ValueError, match="design must be"):
        torchia.ReconfigurablePrecoder.unfolded(design="robust")
    with pytest.raises(ValueError, match="only for exact, flat channels"):
        torchia.ReconfigurablePrecoder.unfolded(1)(channels(), error_variance=0.1)
    with pytest.raises(ValueError, match="needs design='robust'"):
        WMMSEPrecoder.unfolded(pretrained="robust", design="general")
