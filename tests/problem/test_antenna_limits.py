"""Unequal limits per antenna, alone and beside the transmitter's budget."""

import pytest
import torch
from support import assert_close, channels, quick_and_slow, seeded

import torchia
from torchia.solvers.registry import build

LIMITS = torch.tensor([[1.0, 0.2, 3.0], [0.5, 2.0, 0.0]]).double()
CELLS, MASK = [0, 1, 0], torch.tensor([[1, 1], [0, 1], [1, 0]]) > 0
TAKERS = ["wmmse", "max_min", "zero_forcing", "maximum_ratio"]


def antenna_powers(solution, serving):
    """`[B, tx, Nt]`."""
    powers = solution.beamformers.abs().square().sum(-1)
    if serving is MASK:
        return powers.sum(-2).unflatten(-1, (2, 3))
    return torch.stack([powers[..., 0, :] + powers[..., 2, :], powers[..., 1, :]], -2)


@pytest.mark.parametrize("power", [100.0, 2.0, 0.1], ids=["antennas", "both", "total"])
@pytest.mark.parametrize("name", quick_and_slow(["wmmse", "max_min"], "sum_rate"))
def test_one_user_gets_the_capped_matched_filter(name, power):
    """The best amplitudes are `min(sqrt(limit), c |h|)`, with the largest `c` within the total."""
    H, low, high = channels(4, 1, 1, 3), torch.zeros(4, 1).double(), torch.full((4, 1), 1e3)
    sizes = H.flatten(1).abs()
    for _ in range(60):
        middle = (low + high) / 2
        fits = (middle * sizes).minimum(LIMITS[0].sqrt()).square().sum(-1, True) <= power
        low, high = middle.where(fits, low), high.where(fits, middle)
    best = ((low * sizes).minimum(LIMITS[0].sqrt()) * sizes).sum(
        -1
    ).square().log1p() / torch.tensor(2.0).double().log()
    assert_close(build(name, tolerance=1e-8)(H, power, per_antenna=LIMITS[0]).sum_rate, best, 1e-5)


@pytest.mark.parametrize("power", [100.0, 1.5], ids=["antennas", "both"])
@pytest.mark.parametrize("serving", [CELLS, MASK], ids=["cells", "mask"])
@pytest.mark.parametrize("name", quick_and_slow(TAKERS, "unfolded_wmmse", "proportional_fair"))
def test_every_limit_holds_and_the_rates_are_true(name, serving, power):
    H, call = channels(2, 3, 1, 3, serving=CELLS), {"serving": serving, "error_variance": 0.02}
    options = {"max_iterations": 8} if name in ("wmmse", "max_min", "proportional_fair") else {}
    found = build(name, **options)(H, power, per_antenna=LIMITS, **call)
    spent = antenna_powers(found, serving)
    loads = torch.cat([(spent / LIMITS.clamp_min(1e-300)).flatten(1), spent.sum(-1) / power], -1)
    assert 0.5 < loads.amax(-1).min() <= loads.max() <= 1 + 1e-8
    assert_close(found.rates, torchia.user_rates(H, found.beamformers, **call), 1e-8)
    assert_close(found.powers, found.beamformers.abs().square().sum(-2), 1e-9)


@pytest.mark.parametrize("serving", [CELLS, MASK], ids=["cells", "mask"])
def test_equal_limits_are_the_flag_and_loose_ones_change_nothing(serving):
    H, solver = channels(2, 3, 1, 3, serving=CELLS), torchia.MinPowerPrecoder()
    call = {"serving": serving, "min_rates": 1.0}
    for (power, limit), (plain_power, flag) in [((9.0, 3.0), (3.0, True)), ((2, 50.0), (2, False))]:
        found = solver(H, power, per_antenna=limit, **call)
        plain = solver(H, plain_power, per_antenna=flag, **call)
        assert_close(found.rates.amin(-1), plain.rates.amin(-1), 0, 1e-5)
        # The closest result of an infeasible network has no one power.
        assert_close(found.objective[plain.feasible], plain.objective[plain.feasible], 0, 1e-6)


@pytest.mark.parametrize("power", [100.0, 1.5], ids=["antennas", "both"])
def test_with_blocks_the_limits_hold_in_the_mean(power):
    H, call = (
        channels(1, 3, 1, 3, serving=CELLS, subcarriers=4),
        {"serving": CELLS, "subcarriers_per_block": 2},
    )
    found = torchia.WMMSEPrecoder(3, 0)(H, power, per_antenna=LIMITS, **call)
    spent = antenna_powers(found, CELLS).mean(1)
    assert (spent <= LIMITS + 1e-8).all()
    assert (spent.sum(-1) <= power + 1e-8).all()
    assert_close(found.rates, torchia.user_rates(H, found.beamformers, **call), 1e-8)


def test_zero_forcing_counts_only_a_transmitters_own_users():
    H, solver = channels(2, 4, 1, 2, serving=[0, 0, 1, 1]), torchia.ZeroForcingPrecoder()
    found = solver(H, 2.0, serving=[0, 0, 1, 1], per_antenna=1.0)
    assert_close(found.rates, solver(H, serving=[0, 0, 1, 1], per_antenna=True).rates, 1e-8)


@pytest.mark.parametrize("gradient", [None, "implicit"])
@pytest.mark.parametrize("power", quick_and_slow([100.0], 2.0))
def test_gradients_against_finite_differences(power, gradient):
    H, limits = channels(1, 3, 1, 3, serving=CELLS), LIMITS + 0.1
    inputs = [H, limits] if power > 10 else [H]

    def value(H, limits=limits, gradient="implicit"):
        solver = torchia.ProportionalFairPrecoder(gradient=gradient)
        return solver(H, power, per_antenna=limits, serving=CELLS).objective.sum()

    leaves = [x.clone().requires_grad_() for x in inputs]
    steps = [torch.randn(x.shape, dtype=x.dtype, generator=seeded(1)) for x in inputs]
    grads = torch.autograd.grad(value(*leaves, gradient=gradient), leaves)
    above, below = (
        value(*(x + size * y for x, y in zip(inputs, steps, strict=True))) for size in (1e-6, -1e-6)
    )
    assert_close(
        sum((x.conj() * y).real.sum() for x, y in zip(grads, steps, strict=True)),
        (above - below) / 2e-6,
        1e-4,
        1e-3,
    )


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (1, "per_antenna must be True or False, or"),
        ([1.0, 2.0], "per_antenna must broadcast"),
        (-1.0, "per_antenna must be finite"),
        (torch.ones(4, requires_grad=True), "must not require a gradient"),
    ],
)
def test_bad_limits_are_named(limits, message):
    with pytest.raises(ValueError, match=message):
        torchia.WMMSEPrecoder()(channels(1), 2.0, per_antenna=limits)
