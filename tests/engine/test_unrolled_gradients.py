"""Gradients against finite differences and closed forms."""

import math

import numpy as np
import numpy_reference
import pytest
import torch
from support import assert_close, channels, perturbed, quick_and_slow

import torchia
from torchia import ReconfigurablePrecoder, layers


def gradcheck(function, *inputs):
    leaves = [x.clone().requires_grad_() for x in inputs]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.autograd.gradcheck(function, leaves, atol=1e-6, rtol=1e-4, fast_mode=True)


def gradient(solver, H, power, **call):
    leaf = H.clone().requires_grad_()
    return torch.autograd.grad(solver(leaf, power, **call).sum_rate.sum(), leaf)[0]


def solvers():
    return {
        "exact": ReconfigurablePrecoder(3, 0, True),
        "myopic": ReconfigurablePrecoder(3, 0, True, myopic=True),
        "orthonormal": ReconfigurablePrecoder(3, 0, True, orthonormalize=True),
        "unfolded": perturbed(ReconfigurablePrecoder.unfolded(3)),
    }


@pytest.fixture(params=list(solvers()))
def solver(request):
    return solvers()[request.param]


H = channels(2, 3, 3, 4)
W = channels(2, 3, 4, 3, seed=1)[:, 0] * torch.tensor([1, 1, 0])  # the last stream is off
LIVE = torch.tensor([1.0, 0.6, 0]).double().expand(2, 3, 3)
MASK = LIVE.sign()


def test_mmse_receiver():
    layer = layers.MMSEReceiver()
    assert gradcheck(lambda H, W: layer(layers.Reception.of(H, W * MASK[..., None, :])), H, W)


@pytest.mark.parametrize("orthonormalize", [False, True])
def test_reverse_link(orthonormalize):
    layer = perturbed(
        layers.ReverseLinkMMSE(orthonormalize, layers.LearnedLoading(), layers.LearnedRelaxation())
    )

    def directions(H, U, V, gates):
        return layer(H, U, layers.Transmission(V / 3, LIVE, gates * MASK))

    assert gradcheck(directions, H, channels(2, 3, 3, 3, seed=2)[:, 0], W, LIVE)


@pytest.mark.parametrize("myopic", [False, True])
def test_prewhitened_svd(myopic):
    def modes(H, G, W):
        layer = layers.PrewhitenedSVD(myopic)
        vectors, gains, _ = layer(H, G * MASK[..., None, :], layers.Reception.of(H, W))
        return vectors[..., :2], gains

    assert gradcheck(modes, H, W, W)


GAINS = torch.tensor([[5.0, 2, 1.1, 0.3], [3, 3, 3, 1], [0.2, 9, 0.1, 0.1]]).double()


def test_waterfilling():
    assert gradcheck(lambda gains: layers.Waterfilling()(gains).powers, GAINS)


@pytest.mark.parametrize("temperature", [1e-2, 0.3, 20.0])
def test_softplus_waterfilling(temperature):
    def allocation(gains, t):
        layer = layers.SoftplusWaterfilling()
        layer.temperature = t
        return layer(gains * torch.tensor([1, 1, 1, 0]))[:2]

    assert gradcheck(allocation, GAINS, torch.tensor(temperature).double())


@pytest.mark.parametrize("snr_db", quick_and_slow([10], -20, 30))
def test_every_output_by_channels_power_and_noise(solver, snr_db):
    def outputs(H, power, noise):
        found = solver(H, power * 10 ** (snr_db / 10), noise)
        return (
            found.rates,
            found.history,
            found.precoders,
            found.receivers,
            found.powers / 10 ** (snr_db / 10),
        )

    ones = torch.ones(3).double()
    assert snr_db == 30 or (solver(H, 10 ** (snr_db / 10)).streams < 3).any()
    assert gradcheck(outputs, H, ones, 2 * ones)


def test_the_start_has_a_gradient(solver):
    assert gradcheck(lambda V: solver(H, 5.0, init=V).rates, torch.linalg.qr(W[..., :2]).Q)


@pytest.mark.parametrize("shared", [False, True])
def test_parameters(shared):
    network = perturbed(ReconfigurablePrecoder.unfolded(2, shared=shared, temperature=0.1)).double()
    names, weights = zip(*network.named_parameters(), strict=True)

    def rate(flat):
        parts = flat.split([weight.numel() for weight in weights])
        values = {n: part.view_as(w) for n, part, w in zip(names, parts, weights, strict=True)}
        return torch.func.functional_call(network, values, (H, 20.0)).sum_rate

    assert gradcheck(rate, torch.cat([weight.detach().flatten() for weight in weights]))


def test_padded_antennas(solver):
    nested = channels(2, 2, [2, 4], [3, 2])
    links = [link for row in nested for link in row]
    assert gradcheck(lambda a, b, c, d: solver([[a, b], [c, d]], 10.0).rates, *links)


def test_zero_and_rank_one_cross_links(solver):
    sparse = H.clone()
    sparse[:, 0, 1] = 0
    sparse[:, 1, 2] = sparse[:, 1, 2, :, :1] @ sparse[:, 1, 2, :1, :]
    assert gradcheck(lambda H: solver(H, 10.0).rates, sparse)


def test_a_rank_one_network(solver):
    left, right = channels(2, 3, 3, 1), channels(2, 3, 1, 4, seed=1)
    assert gradcheck(lambda a, b: solver(a @ b, 10.0).rates, left, right)


@pytest.mark.parametrize(
    ("waterfilling", "iterations"),
    # Soft gates scale single columns of the next iteration, which at a tie has no derivative.
    [(layers.Waterfilling(), 3), (layers.SoftplusWaterfilling(0.2), 1)],
)
def test_repeated_singular_values(waterfilling, iterations):
    """Tied modes have no derivative, but their covariance has one, and the other users feel it."""
    tied = channels((), 2, 3, 3)
    tied[0, 0] = tied[1, 1] = torch.eye(3)
    solver = ReconfigurablePrecoder(
        iterations, 0, myopic=True, orthonormalize=True, waterfilling=waterfilling
    )
    init = torch.eye(3).expand(2, 3, 3)
    assert gradcheck(lambda H: solver(H, 4.0, init=init).rates, tied)


@pytest.mark.parametrize("snr_db", quick_and_slow([-20, 60], 0, 20, 40))
@pytest.mark.parametrize("singular_values", [[1, 1, 1], [2, 2, 1], [2, 1, 1], [3, 0, 0], [0, 0, 0]])
@pytest.mark.parametrize("orthonormalize", [False, True])
def test_capacity_has_its_closed_form_gradient(orthonormalize, singular_values, snr_db, dtype):
    left, right = np.linalg.qr(channels(2, 1, 3, 3)[:, 0, 0].numpy())[0]
    values, power = np.array(singular_values, float), 10 ** (snr_db / 10)
    link, spent = (left * values) @ right, np.zeros(3)
    if values.any():
        live = numpy_reference.waterfill(values[values > 0] ** 2 * power) * power
        spent[: len(live)] = live
    expected = (left * (2 / math.log(2) * values * spent / (1 + values**2 * spent))) @ right
    solver = ReconfigurablePrecoder(10, 0, orthonormalize=orthonormalize)
    found = gradient(solver, torch.tensor(link, dtype=dtype)[None, None], power)[0, 0]
    assert_close(
        found, expected, (1e-3 if dtype == torch.complex64 else 1e-7) * abs(expected).max()
    )


@pytest.mark.parametrize("snr_db", quick_and_slow([-20, 60], 0, 20, 40))
def test_both_precisions_match_a_finite_difference(solver, snr_db, dtype):
    H, direction = (channels(8, seed=seed, dtype=torch.complex64).cdouble() for seed in (3, 4))
    power, step = 10 ** (snr_db / 10), 1e-6
    above, below = (solver(H + sign * step * direction, power).sum_rate for sign in (1, -1))
    found = gradient(solver, H.to(dtype), power).cdouble()
    slope = (found.conj() * direction).real.flatten(1).sum(1)
    size = found.flatten(1).norm(dim=1)
    assert_close(slope / size, (above - below) / (2 * step) / size, 1e-2)


@pytest.mark.parametrize("snr_db", [-20, 20, 60])
def test_gradients_stay_finite_on_degenerate_networks(solver, snr_db, dtype):
    H = channels(6, dtype=dtype)
    H[0] = 0
    H[1] = torch.eye(4)
    H[2] = 1
    H[3, 0] = H[3, :, 0] = 0
    H[4, 1, 1] = 0
    power = torch.full((6, 3), 10 ** (snr_db / 10))
    power[5, 2] = 0
    inputs = [H.requires_grad_(), power.requires_grad_(), *solver.parameters()]
    solution = solver(H, power)
    loss = solution.sum_rate.sum() + (solution.beamformers.real / 10 ** (snr_db / 20)).sum()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(loss, inputs))


def test_second_derivatives():
    solver = ReconfigurablePrecoder(2, 0)
    small = channels((), 2, 2, 2).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda H: solver(H, 5.0).sum_rate, small, fast_mode=True)


def test_rate_functions():
    assert gradcheck(torchia.user_rates, H, W, torch.ones(3).double())


def test_channels_that_stop_early_keep_their_own_gradient():
    H, solver = channels(6), ReconfigurablePrecoder(20, 0.05)
    counts = solver(H, 10.0).iterations.tolist()
    assert len(set(counts)) > 2
    alone = [
        gradient(ReconfigurablePrecoder(n, 0), h, 10.0) for n, h in zip(counts, H, strict=True)
    ]
    assert_close(gradient(solver, H, 10.0), torch.stack(alone), 1e-7)


def test_an_exploding_gradient_stays_finite_and_says_so():
    with pytest.warns(RuntimeWarning, match="set backward_steps"):
        found = gradient(ReconfigurablePrecoder(400, 0), channels(16, dtype=torch.complex64), 1e4)
    assert found.isfinite().all()


def test_backward_steps_differentiates_the_last_steps(backend):
    H = channels(6)
    truncated = ReconfigurablePrecoder(12, 0.05, True, backend, backward_steps=6)
    plain = truncated(H, 10.0)
    assert plain.iterations.min() <= 6 < plain.iterations.max()
    expected = []
    for h, count in zip(H, plain.iterations.tolist(), strict=True):
        init = ReconfigurablePrecoder(count - 6, 0)(h, 10.0) if count > 6 else "svd"
        expected.append(gradient(ReconfigurablePrecoder(min(count, 6), 0), h, 10.0, init=init))
    assert_close(gradient(truncated, H, 10.0), torch.stack(expected), 1e-7)
    with_graph = truncated(H.clone().requires_grad_(), 10.0)
    for name in ("beamformers", "history", "iterations", "converged"):
        assert_close(getattr(with_graph, name), getattr(plain, name), 1e-8)


def test_backward_steps_saves_as_much_however_long_the_run():
    def saved_bytes(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes), print):
            solver = ReconfigurablePrecoder(iterations, 0, backend="fused", backward_steps=2)
            solver(channels().requires_grad_(), 10.0)
        return sum(sizes)

    assert saved_bytes(500) == saved_bytes(50) > 0


def test_the_kernel_alone_refuses_a_gradient():
    with pytest.raises(ValueError, match="backward_steps"):
        ReconfigurablePrecoder(backend="fused")(channels().requires_grad_())
