import pytest
import scipy.optimize
import torch
from support import assert_close, assert_same_solution, channels, seeded

from torchia import ReconfigurablePrecoder, layers

GAINS = (3 * torch.randn(200, 6, generator=seeded(), dtype=torch.float64)).exp()


@pytest.mark.parametrize("temperature", [1e-20, 1e-4, 0.05, 1.0, 1e6])
def test_softplus_waterfilling_meets_the_budget(temperature):
    gains = torch.cat([GAINS, GAINS * 1e-20, GAINS * 1e20, GAINS * torch.tensor([1, 0] * 3)])
    powers = layers.SoftplusWaterfilling(temperature)(gains).powers
    assert_close(powers.sum(-1), 1.0, 1e-14)
    assert not powers[gains == 0].any()


@pytest.mark.parametrize("t", [0.01, 0.3, 10.0])
def test_softplus_waterfilling_matches_a_root_finder(t):
    def heights(level, gains):
        return (level - 1 / gains) / t

    def powers(level, gains):
        return t * torch.logaddexp(heights(level, gains), torch.zeros(6))

    for gains in GAINS[:30]:
        level = scipy.optimize.brentq(
            lambda x, g: powers(x, g).sum().item() - 1, -99, 99, (gains,), 1e-14
        )
        allocation = layers.SoftplusWaterfilling(t)(gains)
        assert_close(allocation.powers, powers(level, gains), 1e-11)
        assert_close(allocation.gates, heights(level, gains).sigmoid(), 1e-10)


@pytest.mark.parametrize("temperature", [0, -1.0, float("nan"), "hot", torch.ones(2)])
def test_a_bad_temperature_is_named(temperature):
    with pytest.raises(ValueError, match="temperature must"):
        layers.SoftplusWaterfilling(temperature)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("myopic", "orthonormalize"), [(False, True), (False, False), (True, True)]
)
def test_cold_and_untrained_it_is_the_exact_solver(myopic, orthonormalize, shared):
    H, options = channels(20), {"myopic": myopic, "orthonormalize": orthonormalize}
    network = ReconfigurablePrecoder.unfolded(6, temperature=1e-9, shared=shared, **options)
    exact = ReconfigurablePrecoder(6, 0, history=True, **options)
    assert_same_solution(network(H, 30.0), exact(H, 30.0), 1e-8)


def test_parameters_are_real_and_per_layer_unless_shared():
    def count(**options):
        weights = list(ReconfigurablePrecoder.unfolded(**options).parameters())
        assert all(weight.dtype == torch.float32 for weight in weights)
        return sum(weight.numel() for weight in weights)

    state = torch.get_rng_state()
    assert count(layers=5) == 5 * count(layers=1) == 5 * count(layers=5, shared=True)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("shared", [False, True])
def test_own_layers_are_trained_with_the_rest(shared):
    own = layers.SoftplusWaterfilling(torch.nn.Parameter(torch.tensor(0.1)))
    network = ReconfigurablePrecoder.unfolded(3, shared=shared, waterfilling=own)
    network(channels(), 10.0).sum_rate.mean().backward()
    temperatures = [p for name, p in network.named_parameters() if name.endswith("temperature")]
    assert len(temperatures) == (1 if shared else 3)
    assert all(temperature.grad != 0 for temperature in temperatures)


@pytest.fixture(scope="module")
def pretrained():
    return ReconfigurablePrecoder.unfolded(pretrained=True).requires_grad_(False)


def test_a_trained_network_knows_no_units_and_no_padding(pretrained):
    H = channels(8, 4, 2, 3)
    solution = pretrained(H, 50.0)
    assert_close(pretrained(H * 1e-7, 5.0, 1e-15).rates, solution.rates, 1e-7)
    assert_close(
        pretrained(torch.nn.functional.pad(H, (0, 2, 0, 3)), 50.0).rates, solution.rates, 1e-7
    )
    assert_close(solution.beamformers.abs().square().sum((-2, -1)), 50.0, 1e-10)
    assert_close(solution.history[:, -1], solution.sum_rate, 0)


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
@pytest.mark.parametrize("alpha", [1.0, 0.01])
@pytest.mark.slow
def test_the_shipped_weights_reach_their_targets(pretrained, alpha, snr_db):
    H, power = channels(1000, seed=11, dtype=torch.complex64, alpha=alpha), 10 ** (snr_db / 10)
    share = (
        pretrained(H, power).sum_rate.mean() / ReconfigurablePrecoder()(H, power).sum_rate.mean()
    )
    assert share >= (0.99 if alpha < 1 else 0.92 if snr_db == 30 else 0.97)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 5}, "needs layers=10, got 5"),
        ({"myopic": True}, "needs myopic=False"),
        ({"svd": layers.PrewhitenedSVD()}, "other layers"),
    ],
)
def test_shipped_weights_refuse_another_network(options, message):
    with pytest.raises(ValueError, match=message):
        ReconfigurablePrecoder.unfolded(pretrained=True, **options)
