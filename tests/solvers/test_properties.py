"""What holds on every network, whatever its shape, rank, symmetry and scale."""

import functools

import numpy_reference
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from networks import GENERIC, cases
from support import FAIR, FIELDS, LEARNED, ONE_STEP, assert_close, channels, learned, seeded

import torchia
from torchia import layers
from torchia.solvers.registry import NAMES, PRETRAINED, build

pytestmark = pytest.mark.filterwarnings("ignore:.*infeasible", "ignore:the unrolled gradient")
ANY_NETWORK = [name for name in NAMES if name != "subspace_ia"] + ["general_unfolded_wmmse"]
FUSED = ["reconfigurable", "max_sinr", "wmmse", "sum_rate", "max_min"]
# The other symmetries start on a saddle point, from which rounding chooses the way down.
STABLE = [*GENERIC, "identity", "diagonal", "unitary"]
WITH_MASKS = ["wmmse", "sum_rate", "max_min", "zero_forcing", "general_unfolded_wmmse"]
DOUBLE = [torch.complex128]


@functools.cache
def short(name, backend="auto"):
    if name in LEARNED:
        return learned(name, 2)
    if name in ONE_STEP:
        return build(name, **{"regularized": True} if name == "zero_forcing" else {})
    starts = {"starts": 2} if name == "sum_rate" else {}  # later ones are drawn user by user
    return build(name, max_iterations=3, tolerance=0, backend=backend, **starts)


def value_of(solution):
    return solution.sum_rate if solution.objective is None else solution.objective


def growth(H, gradient):
    """The most that the loss moves per relative change of one link."""
    size, slope = (x.detach().cdouble().abs().amax((-2, -1)) for x in (H, gradient))
    return (size * slope).max()


@pytest.mark.parametrize("name", ANY_NETWORK)
@given(case=cases(), needs_gradient=st.booleans())
def test_results_are_finite_true_and_within_budget(name, case, needs_gradient):
    solver = short(name)
    case = case.for_solver(solver)
    H, call = case.channels(), case.call
    leaves = [H.requires_grad_(), call["power"].requires_grad_(), *solver.parameters()]
    with torch.set_grad_enabled(needs_gradient):
        solution = solver(H, **call)
    assert all(getattr(solution, field).isfinite().all() for field in FIELDS[:-1])
    spent = torch.zeros(2, case.cells).double()
    spent.index_add_(1, torch.tensor(case.serving), solution.powers.detach().sum(-1).double())
    assert (spent / call["power"]).max() < 1 + 16 * torch.finfo(case.dtype).eps
    true = torchia.user_rates(H, solution.beamformers, serving=case.serving)
    assert_close(solution.rates, true, 1e-3 if case.dtype == torch.complex64 else 1e-8)
    if needs_gradient:
        gradients = torch.autograd.grad(value_of(solution).sum(), leaves)
        assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("name", ANY_NETWORK)
@given(case=cases(["identity", "fourier", "unitary", "one matrix", "ones", "twins"]))
def test_symmetric_networks_have_gradients_of_a_sensible_size(name, case):
    case = case.for_solver(short(name))
    assume(case.faint != "antenna" and case.nr * case.nt > 1)
    H = case.channels().requires_grad_()
    rate = value_of(short(name)(H, **case.call)).sum()
    assert growth(H, torch.autograd.grad(rate, H)[0]) < 1e3 * (1 + rate)


@pytest.mark.parametrize("name", ANY_NETWORK)
@given(case=cases(faint=["none"]), links=st.integers(-60, 60), budgets=st.integers(-30, 30))
def test_units_change_no_bit(name, case, links, budgets):
    """Powers of two scale without rounding."""
    case = case.for_solver(short(name))
    H, call = case.channels(), case.call
    scaled = call | {"power": call["power"] * 4.0**budgets, "noise": 4.0 ** (links + budgets)}
    with torch.no_grad():
        assert_close(short(name)(H * 2.0**links, **scaled).rates, short(name)(H, **call).rates, 0)


@pytest.mark.parametrize("name", ANY_NETWORK)
@given(case=cases(STABLE, DOUBLE, top_db=20), order=st.randoms(use_true_random=False))
def test_the_order_of_the_users_does_not_matter(name, case, order):
    case = case.for_solver(short(name))
    if name == "min_leakage":  # where several subspaces leak nothing, it takes any
        is_crowded = max(case.nr, case.nt) <= case.users
        assume(is_crowded and case.faint == "none" and case.structure in ("generic", "path loss"))
    H, call = case.channels(), case.call
    users = order.sample(range(case.users), case.users)
    if "serving" in call:
        renamed, call_renamed = H[:, users], call | {"serving": [case.serving[k] for k in users]}
    else:
        renamed, call_renamed = H[:, users][:, :, users], call
    with torch.no_grad():
        expected = short(name)(H, **call).rates[:, users]
        assert_close(short(name)(renamed, **call_renamed).rates, expected, 1e-4)


@pytest.mark.parametrize("name", FUSED)
@given(case=cases(STABLE, top_db=20))
def test_back_ends_agree(name, case):
    case = case.for_solver(short(name))
    fused, plain = (short(name, b)(case.channels(), **case.call) for b in ("fused", "torch"))
    tolerance = 1e-2 if case.dtype == torch.complex64 else 1e-4
    if name == "max_min":  # it leaves open the rates of users who do not disturb the worst one
        assert_close(fused.objective, plain.objective, 1e-14, tolerance)
    else:
        assert_close(fused.rates, plain.rates, tolerance)


def drawn(seed, *shape):
    return torch.rand(shape, generator=seeded(seed), dtype=torch.float64)


@given(case=cases(GENERIC, DOUBLE, ["none"]), spread_db=st.integers(0, 30))
def test_no_user_alone_beats_the_weighted_sum_rate(case, spread_db):
    H, weights = case.channels(), 10 ** (spread_db / 10 * drawn(case.seed, 2, case.users))
    found = torchia.SumRatePrecoder(max_iterations=70)(H, weights=weights, **case.call)
    power, own = case.call["power"][0].item(), list(enumerate(case.serving))
    alone = [[numpy_reference.capacity(x[k, l], power) for k, l in own] for x in H.numpy()]
    assert (found.sum_rate >= (weights * torch.tensor(alone)).amax(-1) * (1 - 1e-9)).all()
    assert_close(found.rates, torchia.user_rates(H, found.beamformers, serving=case.serving), 1e-8)


@pytest.mark.parametrize("name", WITH_MASKS)
@given(case=cases(GENERIC, DOUBLE, ["none"], top_db=20), per_antenna=st.booleans())
def test_a_mask_for_each_network_keeps_the_budgets_and_gives_what_it_gives_alone(
    name, case, per_antenna
):
    assume(case.users * case.cells * case.nt <= 100)
    H, power = case.channels(), case.call["power"]
    masks = drawn(case.seed, 2, case.users, case.cells) < 0.6
    call = {"weights": 100 ** drawn(1, case.users), "per_antenna": per_antenna}
    with torch.no_grad():
        found = short(name)(H, power, serving=masks, **call)
        alone = short(name)(H[1], power, serving=masks[1], **call)
    assert_close(found.rates[1], alone.rates, 1e-6)
    assert_close(found.rates, torchia.user_rates(H, found.beamformers, serving=masks), 1e-7)
    spent = found.beamformers.abs().square().sum((1, 3)).view(2, case.cells, -1)
    assert (spent if per_antenna else spent.sum(-1)).max() < power[0] * (1 + 1e-9)


@pytest.mark.parametrize("name", ANY_NETWORK)
@given(
    antennas=st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=2, max_size=4),
    snr_db=st.integers(-30, 40),
    seed=st.integers(0, 99),
)
def test_unequal_antennas_send_nothing_on_their_padding(name, antennas, snr_db, seed):
    (rx, tx), power = zip(*antennas, strict=True), 10 ** (snr_db / 10)
    H = [
        [x[k, l, :, :nr, :nt] for l, nt in enumerate(tx)]
        for x in [channels(2, len(rx), seed=seed).movedim(0, 2)]
        for k, nr in enumerate(rx)
    ]
    with torch.no_grad():
        found = short(name)(H, power)
    sent = [found.beamformers[:, k, :nt] for k, nt in enumerate(tx)]
    assert_close(found.rates, torchia.user_rates(H, sent), 1e-8)
    assert_close(
        found.powers.sum(-1), torch.stack([x.abs().square().sum((1, 2)) for x in sent], 1), 0, 1e-9
    )
    assert found.powers.sum(-1).max() < power * (1 + 1e-9)
    assert (found.streams <= torch.tensor(antennas).amin(-1)).all()


@pytest.mark.parametrize(
    "name", ["sum_rate", "max_min", "proportional_fair", "wmmse", "zero_forcing"]
)
@given(
    users=st.integers(2, 4),
    spare=st.integers(0, 3),
    is_cell=st.booleans(),
    snr_db=st.integers(0, 100),
    seed=st.integers(0, 99),
)
def test_gradients_in_single_precision_are_those_in_double(
    name, users, spare, is_cell, snr_db, seed
):
    serving = [0] * users if is_cell else None
    H = channels(2, users, 1, users + spare, seed, torch.complex64, serving=serving)
    solver = build(name) if name in ("sum_rate", *FAIR) else short(name)

    def gradient(H):
        value = value_of(solver(H.requires_grad_(), 10 ** (snr_db / 10), serving=serving))
        return torch.autograd.grad(value.sum(), H)[0].flatten(1)

    double, single = gradient(H.cdouble()), gradient(H)
    assert ((single - double).norm(dim=1) / double.norm(dim=1)).max() < 0.01


@given(case=cases(), seed=st.integers(0, 99))
def test_metrics_have_finite_gradients(case, seed):
    H = case.channels().requires_grad_()
    W = torch.randn(case.users, case.nt, 1, dtype=case.dtype, generator=seeded(seed))
    for metric in (torchia.user_rates, torchia.stream_sinr, torchia.interference_leakage):
        score = metric(H, W.requires_grad_(), serving=case.serving)
        assert all(x.isfinite().all() for x in (score, *torch.autograd.grad(score.sum(), (H, W))))


@pytest.mark.parametrize("layer", [layers.Waterfilling(), layers.SoftplusWaterfilling()], ids=repr)
@given(st.lists(st.floats(0, 2.0**40, width=32), min_size=1, max_size=4), st.booleans())
def test_waterfilling_has_a_finite_gradient_for_any_gains(layer, values, tied):
    gains = torch.tensor(values * (1 + tied), requires_grad=True)
    powers = layer(gains).powers
    assert_close(powers.sum(), float(max(values) > 0), 1e-6)
    assert torch.autograd.grad(powers[0], gains)[0].isfinite().all()


@pytest.mark.parametrize(
    "solver",
    [
        torchia.MMSEPrecoder(2, 10),
        torchia.MaxSINRPrecoder(2, 10, 0),
        torchia.WaterfillingPrecoder(10, 0),
        torchia.ReconfigurablePrecoder.unfolded(pretrained=True),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_fourier_links_have_the_gradients_of_identity_links(solver, dtype):
    def largest(link):
        H = (channels(40, 3, 1, 1, dtype=dtype) * link.to(dtype)).requires_grad_()
        rate = solver(H, 100.0).sum_rate.sum()
        return max(g.abs().max() for g in torch.autograd.grad(rate, [H, *solver.parameters()]))

    identity = torch.eye(4).double()
    assert largest(torch.fft.fft(identity, norm="ortho")) < 10 * largest(identity) < 1e4


@pytest.mark.parametrize("name", PRETRAINED)
def test_weights_have_gradients_of_one_size_down_to_the_smallest_float(name, dtype):
    exponents = [*range(0, -48, -1), *range(-50, -330, -10)]
    H = channels(1, dtype=torch.complex128).repeat(len(exponents), 1, 1, 1, 1)
    H[:, 1] *= torch.tensor([10.0**n for n in exponents], dtype=torch.float64).view(-1, 1, 1, 1)
    network, H = build(name), H.to(dtype).requires_grad_()
    by_links, *by_weights = torch.autograd.grad(
        network(H, 100.0).sum_rate.mean(), [H, *network.parameters()]
    )
    assert growth(H, by_links) < 100
    assert max(gradient.abs().max() for gradient in by_weights) < 100


def test_subspace_ia_refuses_a_gradient_where_two_receivers_hear_the_same(dtype):
    H = channels(dtype=dtype)
    H[:, 1] = H[:, 0]
    with pytest.raises(ValueError, match="must be generic"):
        torchia.SubspaceIAPrecoder()(H.requires_grad_(), 100.0)


def test_budgets_at_the_ends_of_single_precision():
    H, solver = channels(dtype=torch.complex64), short("wmmse")
    solution = solver(H * 2.0**80, 2.0**-160)
    assert_close(solution.beamformers * 2.0**80, solver(H).beamformers, 1e-6)
    with pytest.raises(ValueError, match=r"power must be within the range of torch\.float32"):
        solver(H * 2.0**-80, 2.0**160)


def test_a_rate_of_exactly_zero_does_not_hide_an_exploding_gradient():
    H = torch.ones(2, 2, 2, 2, dtype=torch.complex128, requires_grad=True)
    rate = short("min_leakage")(H, 10**2.2).sum_rate
    assert growth(H, torch.autograd.grad(rate, H)[0]) < 1e3 * (1 + rate)
