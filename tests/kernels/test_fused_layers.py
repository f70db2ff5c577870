"""The compiled layers, against the torch path and against finite differences."""

import collections
import multiprocessing
import os
import threading

import pytest
import torch
from support import LEARNED, assert_close, channels, layer_results, learned, run_python, seeded

import torchia
from torchia import fusion, layers
from torchia.kernels.cpu import operator_launcher, team
from torchia.kernels.layers import layout, plans
from torchia.solvers.registry import build

pytestmark = pytest.mark.own_device
CELLS = [1, 0, 1, 1, 0]


def network(name, **options):
    return learned(name, 3, **options).double()


def assert_agreement(solver, H, tolerance, *arguments, fused="fused", **call):
    found, expected = (layer_results(solver, b, H, *arguments, **call) for b in (fused, "torch"))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == theirs.dtype
        assert_close(ours, theirs, tolerance * max(theirs.abs().max().item(), 1))


@pytest.fixture
def calls(monkeypatch):
    """How often each operator has run, forward and backward."""
    counts, run = collections.Counter(), operator_launcher.Bound._run

    def counted(bound, key, *rest):
        counts[bound.layout.name + " back" * bool(key)] += 1
        run(bound, key, *rest)

    monkeypatch.setattr(operator_launcher.Bound, "_run", counted)
    return counts


@pytest.mark.parametrize(
    "size", [(3, 4, 4), (3, 2, 5), (4, 3, 1), (1, 3, 3), (17, 1, 1), (2, 9, 20)], ids=str
)
@pytest.mark.parametrize("name", LEARNED)
def test_values_and_gradients_are_those_of_the_torch_path(name, size, dtype):
    H = channels(11, *size, dtype=dtype)
    assert_agreement(network(name), H, 2e-3 if dtype == torch.complex64 else 1e-8, 30.0)


@pytest.mark.parametrize("size", [(3, 4, 4), (2, 2, 40), (12, 1, 1)], ids=str)
def test_single_precision_reports_true_rates_within_budget_at_a_high_snr(size):
    H, solver = channels(16, *size, dtype=torch.complex64), build("unfolded_wmmse")
    found, wide = (solver(x, 1e8) for x in (H, H.cdouble()))
    assert_close(found.rates, torchia.user_rates(H.cdouble(), found.beamformers.cdouble()), 1e-2)
    assert found.powers.sum(-1).max() <= 1e8 * (1 + 1e-6)
    assert (found.sum_rate / wide.sum_rate - 1).abs().median() < 1e-3  # some hinge on rounding


def test_on_cells_with_path_loss_and_weights():
    drop = torchia.cellular_channels(9, 3, 2, 2, 3, generator=seeded(), dtype=torch.complex128)
    call = {"serving": drop.serving, "weights": [1, 0, 2, 1, 3, 1]}
    H = drop.channels / drop.noise**0.5
    for name in ("unfolded_wmmse", "general_unfolded_wmmse"):
        assert_agreement(network(name), H, 1e-6, drop.power, **call)
    assert_agreement(torchia.WMMSEPrecoder(4, 0), H, 1e-6, drop.power, fused="auto", **call)


@pytest.mark.parametrize(
    "options", [{"myopic": True}, {"orthonormalize": False}, {"shared": True}], ids=str
)
def test_with_every_option(options):
    assert_agreement(network("unfolded", **options), channels(5), 1e-8, 30.0)
    exact = torchia.ReconfigurablePrecoder(
        3, 0, **{x: y for x, y in options.items() if x != "shared"}
    )
    assert_agreement(exact, channels(5), 1e-8, 30.0, fused="auto")


def degenerate(kind):
    H, eye = channels(3, 3, 3, 3), torch.eye(3)
    if kind == "zero":
        H[:] = 0
    elif kind == "absent user":
        H[:, 2] = H[:, :, 2] = 0
    elif kind == "no direct link":
        H[:, 1, 1] = 0
    elif kind == "no cross links":
        H *= eye[:, :, None, None]
    elif kind == "rank one":
        H = H[..., :1] @ H[..., :1, :]
    elif kind == "padded":
        H[:, 0, :, 1:], H[:, :, 1, :, 2:] = 0, 0
    elif kind == "tied":
        H[:, range(3), range(3)] = eye.to(H.dtype)
    elif kind == "tied without cross links":
        H[:] = eye[:, :, None, None] * eye
    return H


@pytest.mark.parametrize(
    "kind",
    [
        *("zero", "absent user", "no direct link", "no cross links", "rank one", "padded", "tied"),
        "tied without cross links",
    ],
)
@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.filterwarnings("ignore:the unrolled gradient holds")
def test_on_degenerate_channels(name, kind):
    assert_agreement(network(name), degenerate(kind), 1e-6, 3.0)


@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.parametrize("kind", ["faint users", "surplus antennas"])
def test_where_rounding_shows_they_differ_no_more_than_torch_does_from_itself(name, kind):
    H, solver = channels(11, 2, 2, 5), network(name)
    if kind == "faint users":
        H = channels(11, 3, 3, 3) * torch.tensor([1, 1e-12, 1e-40], dtype=torch.float64).view(
            3, 1, 1, 1
        )
    runs = (("fused", H), ("torch", H), ("torch", H * (1 + 1e-15)))
    for ours, theirs, nudged in zip(*(layer_results(solver, *x, 30.0) for x in runs), strict=True):
        assert_close(ours, theirs, 1e-8 + 10 * (theirs - nudged).abs().max().item())


@pytest.mark.parametrize("name", LEARNED)
def test_every_input_and_output_against_finite_differences(name):
    solver, cells = network(name, backend="fused"), CELLS if "wmmse" in name else None
    names, weights = zip(*solver.named_parameters(), strict=True)
    H = channels(2, 5, 2, 2, serving=cells)
    power, priorities = torch.full(H.shape[2:3], 3.0).double(), torch.arange(1.0, 6).double()

    def results(H, power, priorities, *weights):
        call = {"serving": cells, "weights": priorities} if cells else {}
        found = torch.func.functional_call(
            solver, dict(zip(names, weights, strict=True)), (H, power), call
        )
        return found.history, found.beamformers, found.receivers

    inputs = [x.detach().requires_grad_() for x in (H, power, priorities, *weights)]
    directions = [
        torch.randn(x.shape, dtype=x.dtype, generator=seeded(i)) for i, x in enumerate(inputs)
    ]
    weighed = lambda outputs: sum(  # noqa: E731
        (x * torch.randn(x.shape, dtype=x.dtype, generator=seeded())).real.sum() for x in outputs
    )
    grads = torch.autograd.grad(weighed(results(*inputs)), inputs, materialize_grads=True)
    for group in (range(1), range(1, 2), range(2, 3), range(3, len(inputs))):
        above, below = (
            weighed(
                results(*(x + step * directions[i] * (i in group) for i, x in enumerate(inputs)))
            )
            for step in (1e-7, -1e-7)
        )
        slope = sum((grads[i].conj() * directions[i]).real.sum() for i in group)
        assert_close(slope, (above - below) / 2e-7, 1e-6, 1e-5)


@pytest.mark.parametrize("temperature", [1e-20, 1e-3, 0.3, 1e5])
def test_soft_waterfilling_over_forty_decades(temperature):
    gains = (15 * torch.randn(300, 5, generator=seeded(), dtype=torch.float64)).exp()
    gains[::3, 1], results = 0, []
    for backend in ("fused", "torch"):
        t, leaf = (
            torch.tensor(temperature).double().requires_grad_(),
            gains.clone().requires_grad_(),
        )
        with fusion.using(backend):
            powers, gates, _ = layers.SoftplusWaterfilling(t)(leaf)
        by_gains, by_t = torch.autograd.grad(((powers + gates) * torch.arange(5)).sum(), [leaf, t])
        results.append([powers, gates, by_gains * gains, by_t * t])
    for ours, theirs in zip(*results, strict=True):
        assert_close(ours, theirs, 1e-9, 1e-7)


class Plain(torch.nn.Module):
    def forward(self, reception, noise=None):
        return torch.linalg.solve(reception.total + torch.eye(4), reception.signal.cdouble())


def test_one_replaced_layer_leaves_the_others_fused(calls):
    solver = network("unfolded_wmmse", receiver=Plain())
    solver(channels(), 10.0).sum_rate.sum().backward()
    assert calls["mse_weights"] == calls["wmmse_update back"] == 3
    assert not calls["mmse_estimator"]
    assert_agreement(solver, channels(), 1e-8, 10.0)


def test_backward_steps_run_on_fused_layers_and_the_torch_back_end_on_none(calls):
    H = channels().requires_grad_()
    torchia.ReconfigurablePrecoder(20, 0, backend="torch")(H, 10.0).sum_rate.sum().backward()
    torchia.sum_rate(H.detach(), H.detach()[:, 0])
    assert not calls
    torchia.ReconfigurablePrecoder(20, 0, backward_steps=2)(H, 10.0).sum_rate.sum().backward()
    assert calls["waterfill back"] == 2


def test_what_is_out_of_range_takes_the_torch_path_or_is_refused(calls, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_ENTRIES", 2000)
    monkeypatch.setattr(fusion, "_plan", fusion._plan.__wrapped__)  # so that no other test sees it
    monkeypatch.setattr(plans, "_launcher", plans._launcher.__wrapped__)
    H, solver = channels(1, 2, 19, 23), network("unfolded_wmmse")
    assert solver(H).sum_rate > 0
    assert not calls["wmmse_update"]
    solver.backend = "fused"
    with pytest.raises(ValueError, match="cannot use backend='fused'"):
        solver(H)
    assert solver(H[:0]).rates.shape == (0, 2)


def test_views_and_broadcasting():
    H, W = channels(5, 3, 2, 3), channels(5, 3, 3, 2, seed=1)[:, 0]
    layer = layers.PrewhitenedSVD()
    cases = [(H.conj(), W), (H.mT.contiguous().mT, W.conj()), (H, W[0]), (H[:1].expand_as(H), W)]
    for links, sent in [*cases, (H[0], W[0]), (H[None], W[None]), (H[::2], W[::2])]:
        results = []
        for backend in ("auto", "torch"):
            leaf = sent.detach().requires_grad_()
            with fusion.using(backend):
                modes = layer(links, leaf, layers.Reception.of(links, leaf))
            results.append(
                [*modes[:2], *torch.autograd.grad(modes.vectors.conj().real.sum(), leaf)]
            )
        for ours, theirs in zip(*results, strict=True):
            assert_close(ours, theirs, 1e-9)


def test_a_gradient_with_a_graph_is_the_same_where_the_phase_is_a_close_call():
    links = torch.fft.fft(torch.eye(3).double()) * torch.tensor([3.0, 2, 1])[:, None]
    H, G = links[None, None].requires_grad_(), torch.eye(3, dtype=torch.complex128)[None]
    vectors = layers.PrewhitenedSVD(True)(H, G, None).vectors
    loss = (vectors @ torch.diag(torch.tensor([1, 2j, 3])).cdouble() @ vectors.mH)[0, 0, 1].real
    plain, followed = (torch.autograd.grad(loss, H, None, True, x)[0] for x in (False, True))
    assert_close(followed, plain, 1e-12)


@pytest.mark.parametrize("has_openmp", [True, False])
@pytest.mark.parametrize("name", LEARNED)
def test_neither_threads_nor_neighbours_change_a_bit(name, has_openmp, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(team, "_openmp", lambda process: None)
    H, solver, before = channels(150), network(name), torch.get_num_threads()
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(layer_results(solver, "fused", H, 10.0))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))
    assert torch.equal(solver(H[77], 10.0).rates, results[0][0][77])


def test_python_threads_can_share_a_network():
    solver, H, found = network("unfolded").requires_grad_(False), channels((4, 200)), {}
    expected = solver(H, 10.0).rates

    def work(i):
        found[i] = [solver(H[i], 10.0).rates for _ in range(5)]

    threads = [threading.Thread(target=work, args=[i]) for i in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert all(torch.equal(rates, expected[i]) for i in range(4) for rates in found[i])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_does_not_wait_for_its_parents_threads():
    gains, before = torch.ones(5000, 4), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        layers.Waterfilling()(gains)
        child = multiprocessing.get_context("fork").Process(
            target=layers.Waterfilling(), args=[gains]
        )
        child.start()
        child.join(60)
        child.kill()
    finally:
        torch.set_num_threads(before)
    assert child.exitcode == 0


@pytest.mark.slow
def test_the_first_use_says_that_it_compiles_and_the_next_process_does_not(tmp_path):
    code = "import torch, torchia; print(torchia.layers.Waterfilling()(torch.ones(2)).powers)"
    first, second = (
        run_python(code, env=os.environ | {"TORCHIA_CACHE_DIR": str(tmp_path)}) for _ in range(2)
    )
    assert "compiling the fused layer 'waterfill' (only once)" in first.stderr
    assert (second.stderr, second.stdout) == ("", first.stdout)


def test_idle_memory_is_bounded_over_all_sizes(monkeypatch):
    monkeypatch.setattr(operator_launcher, "_MOST_IDLE_BYTES", 10**6)
    for streams in range(8, 30):  # a few hundred kilobytes each
        layers.MSEWeights()(layers.Reception(torch.eye(9, streams) + 0j, torch.eye(9).cdouble()))
    held = [x.arena.nbytes for launcher in operator_launcher._launchers for x in launcher.idle]
    assert 0 < sum(held) <= 10**6 + 2 * max(held)
