"""Networks for all kinds of channels: their messages, their caution, and the weights that ship."""

import runpy

import numpy as np
import pytest
import torch
from support import DATA, assert_close, channels, learned, seeded

import torchia
from torchia import ReconfigurablePrecoder, WMMSEPrecoder
from torchia.learning.training_range import trust
from torchia.solvers.registry import PRETRAINED, build
from torchia.solvers.unfolded import load_weights

CELLS = [0, 1, 1, 0, 1]
plain = runpy.run_path(str(DATA.parents[1] / "benchmarks" / "plain_networks.py"))


def test_untrained_it_is_wmmse():
    H, call = channels(4, 5, 2, 4, serving=CELLS), {"serving": CELLS, "weights": [1, 2, 0, 4, 5]}
    found = WMMSEPrecoder.unfolded(4, design="general")(H, 30.0, **call)
    assert_close(found.history, WMMSEPrecoder(4, 0, True)(H, 30.0, **call).history, 1e-8)


def test_users_hear_only_their_neighbours():
    network = WMMSEPrecoder.unfolded(pretrained=True)
    first, second = channels(4, 3, 2, 2), 30 * channels(4, 5, 2, 2, seed=1)
    both = torch.zeros(4, 8, 8, 2, 2, dtype=first.dtype)
    both[:, :3, :3], both[:, 3:, 3:] = first, second
    apart = torch.cat([network(H, 10.0).rates for H in (first, second)], -1)
    assert_close(network(both, 10.0).rates, apart, 1e-7)


def test_a_setting_depends_on_a_neighbour_that_is_only_harmed():
    """User 0 hears nothing of user 1, so only a message can tell it how that one fares."""
    H, seen = channels(1, 2, 1, 1).repeat(2, 1, 1, 1, 1), []
    H[:, 0, 1], H[1, 1, 1] = 0, 5
    network = learned("general_unfolded_wmmse", 1)
    network.stages[0].survey.scores.data.zero_()
    network.stages[0].messages.register_forward_hook(lambda *call: seen.append(call[-1][0]))
    network(H, 10.0)
    assert (seen[0].priority[0, 0] - seen[0].priority[1, 0]).abs() > 1e-4


@pytest.mark.parametrize(
    ("part", "neutral"), [("svd.loading", 1), ("waterfilling.temperature", 0.02)]
)
def test_algorithm_1_drops_no_stream_for_a_user_without_neighbours(part, neutral):
    network, seen = learned("general_unfolded", 1), []
    network.stages[0].get_submodule(part).register_forward_hook(lambda *call: seen.append(call[-1]))
    H = channels(4, 3, 2, 2)
    H[:, 0, 1:] = H[:, 1:, 0] = 0
    network(H, 10.0)
    assert (seen[0][:, 0] == neutral).all()
    assert (seen[0][:, 1:] != neutral).all()


def test_the_neighbourhood_of_two_pairs():
    seen, network = [], learned("general_unfolded", 1)
    network.stages[0].svd.loading.exponent.register_forward_pre_hook(lambda _, x: seen.append(*x))
    network(torch.tensor([[7.0, 3], [1, 15]]).double().sqrt()[..., None, None])
    heard, hearing = np.log(4) / (1 + np.log(11)), np.log(2) / (1 + np.log(17))
    counts = 2 * np.log1p([heard, hearing]) - 2
    assert_close(seen[0][0, 0, 6:], [*counts, np.log(0.55) / 2, np.log(2) / 3], 1e-12)


def test_trust_is_whole_within_the_range_and_a_bell_outside():
    features = torch.tensor([[0.0, 2], [1, 3], [1.5, 2], [-0.3, 3.4]])
    expected = np.exp([0, 0, -1, -1])
    assert_close(trust(features, torch.tensor([[0.0, 2], [1, 3]])), expected, 1e-6)


@pytest.mark.parametrize("name", PRETRAINED)
def test_far_outside_its_training_a_network_is_an_untrained_one(name):
    H, trained = channels(8, 3, 2, 2), learned(f"general_{name}", 3)
    untrained = build(name, pretrained=False, layers=3)
    assert_close(trained(H, 1e10).history, untrained(H, 1e10).history, 0, 1e-4)
    assert not torch.allclose(trained(H, 10.0).history, untrained(H, 10.0).history, 1e-4)


@pytest.mark.parametrize("size", [(2, 16, 32), (2, 32, 32)], ids=str)
def test_links_with_far_more_streams_than_it_has_seen_come_to_no_harm(size):
    network = WMMSEPrecoder.unfolded(pretrained=True)
    assert share(network, WMMSEPrecoder(10, 0), channels(2, *size), 10.0) > 0.99


@pytest.mark.parametrize("name", PRETRAINED)
def test_the_weights_of_the_first_release_give_what_they_gave(name):
    expected = np.load(DATA / "pretrained_391aff7.npz")[name]
    H = np.load(DATA / "steps.npz")["strong.channels"]
    for options in ({"pretrained": "rayleigh"}, {"design": "basic"}):
        assert_close(build(name, **options)(H, 10.0).history, expected, 1e-8)


@pytest.mark.parametrize("name", PRETRAINED)
@pytest.mark.parametrize(("own", "stored"), [("general", "rayleigh"), ("rayleigh", "general")])
def test_a_network_takes_on_the_design_of_the_weights_that_it_loads(name, own, stored):
    network, source = build(name, pretrained=own), build(name, pretrained=stored)
    network.load_state_dict(source.state_dict())
    assert network.recipe == source.recipe
    assert_close(network(channels(), 10.0).rates, source(channels(), 10.0).rates, 0)


@pytest.mark.filterwarnings("error")
def test_it_warns_only_if_an_optimizer_or_a_layer_loses_by_that():
    weights = WMMSEPrecoder.unfolded(pretrained=True).state_dict()
    WMMSEPrecoder.unfolded().load_state_dict(weights)
    with pytest.warns(UserWarning, match="start untrained"):
        WMMSEPrecoder.unfolded(12).load_state_dict(weights, strict=False)
    network = WMMSEPrecoder.unfolded()
    optimizer = torch.optim.SGD(network.parameters())
    with pytest.warns(UserWarning, match="build the optimizer after"):
        network.load_state_dict(weights)
    assert optimizer.param_groups


@pytest.mark.parametrize("name", PRETRAINED)
def test_a_network_within_a_module_takes_it_on_too_and_keeps_what_was_added(name):
    wrapper, source = (torch.nn.Sequential(build(name, pretrained=x)) for x in (False, True))
    for module in (wrapper, source):
        module[0].stages[0].extra = torch.nn.Linear(1, 1)
    load_weights(wrapper, source.state_dict(), "the source")
    assert_close(wrapper(channels()).rates, source(channels()).rates, 0)
    assert_close(wrapper[0].stages[0].extra.bias, source[0].stages[0].extra.bias, 0)


def test_a_general_layer_refuses_what_it_would_ignore():
    network = learned("general_unfolded_wmmse", 2)
    with pytest.raises(ValueError, match="must follow its network's first"):
        network.stages[1](channels())
    network.stages[1].relaxation = torchia.layers.LearnedRelaxation()
    with pytest.raises(ValueError, match="has none of"):
        network(channels())


@pytest.mark.parametrize("name", PRETRAINED)
def test_weights_that_do_not_fit_change_nothing(name):
    network = learned(name, 3)
    before = network(channels(), 10.0).rates
    with pytest.raises(ValueError, match="other layers"):
        torchia.load_precoder(DATA / "checkpoint_v3.ckpt", into=network)
    with pytest.raises(RuntimeError, match="Unexpected key"):
        network.load_state_dict(build(name).state_dict())
    assert "design" not in network.recipe
    assert_close(network(channels(), 10.0).rates, before, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pretrained": "best"}, "pretrained must .*'best'"),
        ({"pretrained": 2}, "pretrained must"),
        ({"design": "graph"}, "design must .*'graph'"),
        ({"design": "graph", "pretrained": True}, "design must .*'graph'"),
        ({"design": "general", "pretrained": "rayleigh"}, "needs design='basic'"),
    ],
)
def test_a_wrong_name_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        WMMSEPrecoder.unfolded(**options)


def share(network, exact, H, power=1.0, serving=None):
    with torch.no_grad():
        ours, theirs = (s(H, power, serving=serving).sum_rate.mean() for s in (network, exact))
    return ours / theirs


NETWORKS = {
    "3 cells of 3": lambda: plain["cells"](64, 3, 3, 2, 12, seed=3),
    "7 cells of 1": lambda: plain["cells"](64, 7, 1, 4, 4, seed=3),
    "7 cells of 4": lambda: plain["cells"](32, 7, 4, 1, 8, seed=3),
    "20 pairs": lambda: (plain["pairs"](128, 20, seed=3), None),
    "10 pairs": lambda: (plain["pairs"](128, 10, 2, seed=3), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_shipped_wmmse_reaches_its_targets_with_path_loss(name):
    (H, serving), network = NETWORKS[name](), WMMSEPrecoder.unfolded(pretrained=True)
    assert share(network, WMMSEPrecoder(1000, 0), H, 1.0, serving) >= 0.97
    for extra_db in (-40, -20, 0, 20):
        assert share(network, WMMSEPrecoder(10, 0), H, 10 ** (extra_db / 10), serving) >= 1


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", range(-10, 61, 10))
def test_shipped_wmmse_is_never_below_ten_plain_iterations(snr_db):
    network, H = WMMSEPrecoder.unfolded(pretrained=True), channels(500, seed=4)
    assert share(network, WMMSEPrecoder(10, 0), H, 10 ** (snr_db / 10)) >= 1


@pytest.mark.slow
def test_shipped_wmmse_is_ahead_of_gcn_wmmse():
    drop = torchia.preset_channels("gcn_wmmse", 128, generator=seeded())
    network = WMMSEPrecoder.unfolded(pretrained=True)
    assert share(network, WMMSEPrecoder(100, 0), drop.channels, 100.0, drop.serving) >= 1.003


@pytest.mark.slow
@pytest.mark.parametrize("name", ["20 pairs", "10 pairs"])
def test_shipped_algorithm_1_is_not_below_ten_plain_iterations_on_pairs(name):
    network = ReconfigurablePrecoder.unfolded(pretrained=True)
    # With one antenna both send at full power, so they differ by rounding alone.
    assert share(network, ReconfigurablePrecoder(10, 0), NETWORKS[name]()[0]) >= 1 - 1e-12
