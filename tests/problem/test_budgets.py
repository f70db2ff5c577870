"""Joint transmission and budgets per antenna."""

import numpy as np
import numpy_reference
import pytest
import scipy.optimize
import torch
from support import DATA, assert_close, channels, quick_and_slow, seeded

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder
from torchia.layers import BudgetProjection
from torchia.solvers.registry import SOLVERS, build

MASK = torch.tensor([[1, 1, 0], [0, 1, 1], [0, 1, 1], [0, 0, 1]]).bool()
POWER = torch.tensor([4.0, 30.0, 9.0]).double()
CELLS = [0, 1, 1, 2]
CALLS = {
    "mask": {"serving": MASK},
    "antennas": {"serving": CELLS, "per_antenna": True},
    "both": {"serving": MASK, "per_antenna": True},
}
ABLE = [name for name, kind in SOLVERS.items() if kind.takes_budgets] + ["unfolded_wmmse"]
SHORT = {"zero_forcing": {"regularized": True}, "maximum_ratio": {}, "unfolded_wmmse": {}}
SHORT["fractional_power"] = {"compensation": 0}


def short(name, **options):
    return build(name, **SHORT.get(name, {"max_iterations": 6, "tolerance": 0}) | options)


def links(batch=3, nr=2, **options):
    return channels(batch, 4, nr, 3, serving=CELLS, **options)


def loads(beamformers, power, serving, per_antenna=False):
    """The share of each budget that is spent, counted here from the beamformers alone."""
    spent = beamformers.detach().cdouble().abs().square().sum(-1)
    if not isinstance(serving, list):
        spent = spent.unflatten(-1, (len(power), -1))
        assert not spent[~serving.expand(spent.shape[:-1])].any()
        spent = spent.sum(-3)
    else:
        spent = torch.einsum("...kt,kl->...lt", spent, torch.eye(len(power)).double()[serving])
    spent = spent if per_antenna else spent.sum(-1, True)
    return torch.where(spent > 0, spent / power.unsqueeze(-1), 0).flatten(-2)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("name", ABLE)
def test_budgets_are_kept_and_rates_are_true(name, call, dtype):
    H = links(dtype=dtype) * 10 ** (-2 * torch.rand(3, 4, 3, 1, 1, generator=seeded()))
    with torch.no_grad():
        solution = short(name)(H, POWER, 0.01, **call)
    spent = loads(solution.beamformers, POWER, **call)
    assert spent.max() < 1 + 16 * torch.finfo(dtype).eps
    assert spent.amax(-1).min() > 0.5
    assert_close(
        solution.precoders * solution.powers.sqrt()[..., None, :], solution.beamformers, 1e-5
    )
    sent, link = solution.beamformers[0].cdouble().numpy(), H[0].cdouble().numpy()
    by_user = link[:, CELLS]
    if call["serving"] is MASK:
        by_user = [[np.hstack(list(row))] * 4 for row in link]
    assert_close(solution.rates[0], numpy_reference.rates(by_user, sent, 0.01), 1e-3)
    scored = torchia.user_rates(H, solution.beamformers, 0.01, serving=call["serving"])
    assert_close(scored, solution.rates, 1e-3)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    "name", quick_and_slow(["wmmse", "max_min"], "sum_rate", "proportional_fair")
)
def test_back_ends_agree(name, call):
    call = call | {"weights": [1, 2, 0.5, 1]}
    options = {"starts": 2} if name == "sum_rate" else {}
    H = links(2, nr=1 if name == "max_min" else 2)
    fused, plain = (
        short(name, backend=b, history=True, **options)(H, POWER, **call)
        for b in ("fused", "torch")
    )
    assert_close(fused.history, plain.history, 1e-5)
    assert_close(fused.rates, plain.rates, 1e-4)


def test_one_link_reaches_its_certified_capacity():
    stored = np.load(DATA / "optima.npz")
    H, optimum = stored["capacity_per_antenna_H"], stored["capacity_per_antenna_optimum"]
    assert_close(SumRatePrecoder()(H, per_antenna=True).sum_rate, optimum, 0, 1e-5)
    assert_close(WMMSEPrecoder(tolerance=1e-8)(H, per_antenna=True).sum_rate, optimum, 0, 1e-4)


@pytest.mark.parametrize("name", [name for name in ABLE if name in SOLVERS and name not in SHORT])
def test_one_user_adds_up_the_amplitudes_of_all_budgets(name):
    H, everyone = links(nr=1)[:, :1], torch.ones(1, 3, dtype=torch.bool)
    for per_antenna in (False, True):
        norms = torch.linalg.vector_norm(H, 1 if per_antenna else 2, (-2, -1))
        expected = (1 + (norms[:, 0] @ POWER.sqrt()) ** 2).log2()
        solver = build(name, tolerance=1e-9, max_iterations=20_000)
        assert_close(
            solver(H, POWER, serving=everyone, per_antenna=per_antenna).sum_rate, expected, 1e-4
        )


def test_a_step_of_wmmse_solves_its_quadratic_program():
    H, call = links(1, nr=1)[0], {"serving": torch.ones(4, 3, dtype=torch.bool)}
    before = WMMSEPrecoder(1, 0)(H, POWER, **call)
    after = WMMSEPrecoder(2, 0)(H, POWER, **call).beamformers[..., 0].T.numpy()
    rows = H.flatten(1).numpy()
    heard = rows @ before.beamformers[..., 0].T.numpy()
    u = heard.diagonal() / (1 + (abs(heard) ** 2).sum(1))
    weights = 1 / (1 - (u.conj() * heard.diagonal()).real)

    def error(W):
        return weights @ (abs(u.conj()[:, None] * (rows @ W) - np.eye(4)) ** 2).sum(1)

    found = scipy.optimize.minimize(
        lambda x: error(x.view(complex).reshape(9, 4)),
        np.zeros(72),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: POWER.numpy() - (x**2).reshape(3, -1).sum(1)},
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    turned = after * np.exp(-1j * np.angle((u.conj()[:, None] * (rows @ after)).diagonal()))
    assert_close(error(turned), found.fun, 1e-6)


@pytest.mark.parametrize("name", ["wmmse", "zero_forcing", "maximum_ratio"])
def test_a_mask_of_one_transmitter_each_is_plain_serving(name):
    H, mask = links(), torch.eye(3, dtype=torch.bool)[CELLS]
    expected = short(name)(H, POWER, serving=CELLS)
    assert_close(short(name)(H, POWER, serving=mask).rates, expected.rates, 1e-6)


@pytest.mark.parametrize("name", ["wmmse", "max_min", "zero_forcing"])
def test_each_network_may_have_its_own_mask(name):
    H, masks = links(nr=1), torch.stack([MASK, MASK.flip(0), MASK | True])
    solver = build(name, **SHORT.get(name, {"tolerance": 1e-10, "max_iterations": 20_000}))
    together = solver(H, POWER, serving=masks)
    assert loads(together.beamformers, POWER, masks).max() < 1 + 1e-12
    alone = torch.stack([solver(x, POWER, serving=m).rates for x, m in zip(H, masks, strict=True)])
    score = torch.amin if name == "max_min" else torch.sum
    assert_close(score(together.rates, -1), score(alone, -1), 1e-4)


@pytest.mark.filterwarnings("ignore:the unrolled gradient")
@pytest.mark.parametrize("name", ABLE)
def test_degenerate_networks_give_finite_results(name, dtype):
    H, mask, power = links(6, dtype=dtype), MASK.repeat(6, 1, 1), POWER.repeat(6, 1)
    H[0], H[1], H[2, 1], mask[3, 0], power[4, 1], power[5] = 0, 1, 0, False, 0, 0
    solution = short(name)(H.requires_grad_(), power.requires_grad_(), serving=mask)
    assert all(x is None or x.isfinite().all() for x in vars(solution).values())
    assert solution.rates[2, 1] == solution.rates[3, 0] == 0
    for i in range(6):
        assert loads(solution.beamformers[i], power[i], mask[i]).max() < 1 + 1e-5
    value = solution.sum_rate if solution.objective is None else solution.objective
    assert all(x.isfinite().all() for x in torch.autograd.grad(value.sum(), (H, power)))
    assert short(name)(H[:0], serving=MASK).beamformers.shape == (0, 4, 9, 2)


def test_wmmse_never_falls_where_the_budgets_are_slack():
    drop = torchia.preset_channels("cell_free_book", 4, generator=seeded())
    assert WMMSEPrecoder(8, 0, True)(**drop).history.diff().min() > -1e-3


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("name", ["wmmse", "sum_rate", "zero_forcing"])
def test_gradients_match_finite_differences(name, call):
    options = {"wmmse": {"max_iterations": 2}, "sum_rate": {"max_iterations": 400, "starts": 1}}
    solver = short(name, **options.get(name, {}))
    inputs = [links(1, nr=1).requires_grad_(), POWER.clone().requires_grad_()]
    assert torch.autograd.gradcheck(
        lambda H, power: solver(H, power, **call).sum_rate, inputs, eps=1e-4, fast_mode=True
    )


def test_a_solution_warm_starts_and_unequal_antennas_are_padded():
    H = channels(2, 4, [1, 2, 2, 1], [3, 1, 2], serving=CELLS)
    first = WMMSEPrecoder(3, 0)(H, POWER, serving=MASK, per_antenna=True)
    assert not first.beamformers[..., [4, 5, 8], :].any()
    again = WMMSEPrecoder(3, 0)(H, POWER, init=first, serving=MASK, per_antenna=True)
    whole = WMMSEPrecoder(6, 0)(H, POWER, serving=MASK, per_antenna=True)
    assert_close(again.rates, whole.rates, 1e-5)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_projection_scales_only_what_is_over(call):
    rows = 9 if call["serving"] is MASK else 3
    sent = torch.randn(5, 4, rows, 2, dtype=torch.complex128, generator=seeded())
    marked = sent * MASK.repeat_interleave(3, -1)[..., None] if rows == 9 else sent
    found = BudgetProjection()(sent, POWER / 2, **call)
    before = loads(marked, POWER / 2, **call)
    assert before.min() < 1 < before.max()
    assert_close(loads(found, POWER / 2, **call), before.clamp_max(1), 1e-12)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name not in ABLE] + ["unfolded"])
def test_other_solvers_say_that_they_cannot(name):
    with pytest.raises(ValueError, match="got per_antenna=True; WMMSEPrecoder"):
        build(name)(channels(), per_antenna=True)
    with pytest.raises(ValueError, match="got a serving mask; WMMSEPrecoder"):
        build(name)(channels(), serving=torch.ones(3, 3, dtype=torch.bool))


def test_one_row_of_a_mask_stands_for_all():
    one, every = (short("wmmse")(links(), serving=MASK[:1].repeat(n, 1)) for n in (1, 4))
    assert_close(one.beamformers, every.beamformers, 0)


def test_bad_masks_and_beamformers_are_refused():
    H = links()
    with pytest.raises(ValueError, match=r"serving must be a boolean mask \[rx, tx\] = \[4, 3\]"):
        WMMSEPrecoder()(H, serving=MASK.T)
    with pytest.raises(ValueError, match="or be a boolean mask"):
        WMMSEPrecoder()(H, serving=MASK.int())
    with pytest.raises(ValueError, match=r"or be a boolean mask .*'all'"):
        WMMSEPrecoder()(H, serving="all")
    with pytest.raises((TypeError, ValueError), match="per_antenna"):
        WMMSEPrecoder()(H, serving=MASK, per_antenna="yes")
    with pytest.raises(ValueError, match="zero on transmitters that serving does not mark"):
        torchia.sum_rate(H, torch.ones(4, 9, 1), serving=MASK)
    with pytest.raises(ValueError, match="n = 9 antennas"):
        torchia.sum_rate(H, torch.ones(4, 3, 1), serving=MASK)
