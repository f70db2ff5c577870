"""`error_variance=` and `subcarriers_per_block=`: what they mean, for every solver and metric."""

import math

import numpy as np
import pytest
import torch
import wideband_reference as reference
from support import FAIR, ONE_STEP, assert_close, assert_same_solution, quick_and_slow, seeded

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder
from torchia.solvers.registry import NAMES, build

TAKERS = ["wmmse", "sum_rate", *FAIR, "zero_forcing", "maximum_ratio", "fractional_power"]
SERVING, POWER, WEIGHTS = [2, 0, 2], [30.0, 1.0, 12.0], [1.0, 2.5, 0.5]
MASK = torch.tensor([[1, 0, 1], [1, 0, 0], [0, 1, 1]]).bool()


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=seeded(seed))


def uniform(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=seeded(seed))


def selective(batch=2, subcarriers=5, users=3, cells=3, nr=2, nt=3):
    common = normal(batch, 1, users, cells, nr, nt)
    return common + 0.3 * normal(batch, subcarriers, users, cells, nr, nt, seed=1)


def briefly(name, **options):
    if name == "zero_forcing":
        return build(name, regularized=True, **options)
    return build(name, **options) if name in ONE_STEP else build(name, max_iterations=4, **options)


def on_all_transmitters(beamformers, serving, cells):
    """`[F, K, L, Nt, d]`, from one network's beamformers."""
    if isinstance(serving, torch.Tensor):
        return beamformers.unflatten(-2, (cells, -1)).numpy()
    marks = torch.eye(cells)[serving][:, :, None, None]
    return (beamformers.unsqueeze(-3) * marks).numpy()


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize(("size", "error"), [(1, 0), (2, 0), (2, 0.1), (9, 0.1)])
@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (1, 1), (1, 9)])
def test_wmmse_takes_the_steps_of_plain_numpy(shape, size, error, backend):
    H, errors, noise = (
        selective(1, 5, 3, 3, *shape),
        error * uniform(1, 5, 3, 3),
        1 + uniform(1, 5, 3),
    )
    call = {"serving": SERVING, "error_variance": errors, "subcarriers_per_block": size}
    found = WMMSEPrecoder(4, 0, backend=backend)(H, POWER, noise, weights=WEIGHTS, **call)[0]
    H, errors, noise = H[0].numpy(), errors[0].numpy(), noise[0].numpy()
    W = reference.wmmse(H, SERVING, errors, noise, POWER, WEIGHTS, size, 4)
    assert_close(found.rates, reference.mean_rates(H, W, errors, noise, size), 1e-7)
    sent = on_all_transmitters(found.beamformers, SERVING, 3)
    assert_close(*(x @ x.conj().swapaxes(-1, -2) for x in (sent, W)), 1e-5)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("nt", [3, 40])
def test_wmmse_with_an_error_alone_takes_them_too(nt, backend):
    H, errors, noise = normal(1, 3, 3, 2, nt), 0.1 * uniform(1, 3, 3), 1 + uniform(1, 3)
    solver = WMMSEPrecoder(4, 0, backend=backend)
    found = solver(H, POWER, noise, serving=SERVING, weights=WEIGHTS, error_variance=errors)
    H, errors, noise = H.numpy(), errors.numpy(), noise.numpy()
    W = reference.wmmse(H, SERVING, errors, noise, POWER, WEIGHTS, 1, 4)
    assert_close(found.rates[0], reference.mean_rates(H, W, errors, noise, 1), 1e-7)


@pytest.mark.parametrize("per_antenna", [False, True])
@pytest.mark.parametrize("serving", [SERVING, MASK], ids=["list", "mask"])
@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize("name", TAKERS)
def test_solvers_keep_their_budgets_and_report_the_bound(name, size, serving, per_antenna):
    H, errors = selective(1, 3 if size else 1), 0.1 * uniform(3, 3)
    told = {"serving": serving, "error_variance": errors, "subcarriers_per_block": size}
    given = H if size else H[:, 0]
    found = briefly(name)(given, POWER, 0.5, weights=WEIGHTS, per_antenna=per_antenna, **told)
    W = on_all_transmitters(found.beamformers[0] if size else found.beamformers, serving, 3)
    plain = (errors.expand(3, 3, 3).numpy(), np.full((3, 3), 0.5), size or 1)
    assert_close(found.rates[0], reference.mean_rates(H[0].numpy(), W, *plain), 1e-9)
    assert_close(
        torchia.sum_rate(given, found.beamformers, 0.5, weights=WEIGHTS, **told),
        found.sum_rate,
        1e-9,
    )
    spent = np.einsum("f,fkltd->lt", [2 / 3, 1 / 3] if size else [1], abs(W) ** 2)
    loads = (spent if per_antenna else spent.sum(-1, keepdims=True)) / np.array(POWER)[:, None]
    assert 0.5 < loads.max() < 1 + 1e-9
    assert serving is SERVING or not W[:, ~MASK].any()
    assert_close(found.precoders * found.powers.sqrt().unsqueeze(-2), found.beamformers, 1e-12)


@pytest.mark.parametrize("name", TAKERS)
def test_no_error_and_a_single_subcarrier_give_the_flat_results(name):
    H, solver = normal(2, 3, 3, 2, 3), briefly(name)
    flat = solver(H, 10.0, serving=MASK)
    assert_same_solution(solver(H, 10.0, serving=MASK, error_variance=torch.zeros(3, 3)), flat)
    single = solver(H[:, None], 10.0, serving=MASK, subcarriers_per_block=12)
    assert torch.equal(single.beamformers, flat.beamformers[:, None])
    assert torch.equal(single.rates, flat.rates)
    assert single.receivers.shape == (2, 1, 3, 2, 2)


@pytest.mark.parametrize("name", ["wmmse", "zero_forcing", "maximum_ratio"])
@pytest.mark.parametrize("streams", [None, [1, 2, 1]])
def test_equal_subcarriers_give_the_flat_rates(name, streams):
    H, solver = normal(2, 3, 3, 2, 5), briefly(name, streams=streams)
    call = {"serving": SERVING, "error_variance": 0.02}
    wide = solver(H[:, None].expand(-1, 7, -1, -1, -1, -1), 10.0, subcarriers_per_block=3, **call)
    assert_close(wide.rates, solver(H, 10.0, **call).rates, 1e-6)


@pytest.mark.parametrize("name", ["wmmse", "sum_rate", *FAIR])
def test_one_user_on_single_subcarriers_waterfills_over_frequency(name):
    gains = torch.tensor([4.0, 2.0, 1.0, 0.1], dtype=torch.float64)
    solver = build(name, tolerance=1e-12)
    found = solver(gains.sqrt().view(4, 1, 1, 1, 1), subcarriers_per_block=1)
    level = (4 + (1 / gains[:3]).sum()) / 3
    assert_close(found.powers.flatten(), (level - 1 / gains).relu(), 1e-3)
    assert found.sum_rate.item() == pytest.approx((level * gains[:3]).log2().sum().item() / 4, 1e-6)


@pytest.mark.parametrize("name", TAKERS)
def test_one_user_with_an_error_gets_the_closed_form(name):
    h = normal(3, 1, 1, 1, 4)
    found = build(name)(h, 50.0, 2.0, error_variance=0.3)
    assert_close(found.sum_rate, (1 + 50 * h.abs().square().sum((1, 2, 3, 4)) / 17).log2(), 1e-4)


def test_the_bound_is_below_the_mean_rate():
    H, errors = normal(3, 3, 2, 2), 0.2 * uniform(3, 3)
    found = WMMSEPrecoder()(H, 30.0, error_variance=errors)
    drawn = H + errors.sqrt()[..., None, None] * normal(4000, 3, 3, 2, 2, seed=5)
    assert (found.rates <= torchia.user_rates(drawn, found.beamformers).mean(0) + 1e-9).all()


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_receivers_are_each_subcarrier_s_mmse_filters(backend):
    H, call = selective(), {"error_variance": 0.05, "subcarriers_per_block": 2}
    found = WMMSEPrecoder(5, backend=backend)(H, 10.0, **call)
    assert (found.precoders.shape, found.receivers.shape) == ((2, 3, 3, 3, 2), (2, 5, 3, 2, 2))
    assert found.streams.shape == (2, 3, 3)
    W = on_all_transmitters(found.beamformers[1, 2], [0, 1, 2], 3)
    S, Q = reference.received(H[1, 4].numpy(), W, np.full((3, 3), 0.05), np.ones(3), 1)
    U = np.linalg.solve(Q + S @ S.conj().T, S)
    assert_close(found.receivers[1, 4, 1], U / np.linalg.norm(U, axis=0), 1e-7)


@pytest.mark.parametrize("subcarriers", [1, 5])
def test_the_metrics_of_blocks_are_those_of_their_subcarriers(subcarriers):
    H, W = selective(2, subcarriers), normal(2, (subcarriers + 1) // 2, 3, 3, 2, seed=2)
    errors, U = uniform(2, subcarriers, 3, 3), normal(2, subcarriers, 3, 2, 2, seed=3)
    spread = W.repeat_interleave(2, 1)[:, :subcarriers]
    for receivers in (None, U):
        call = {"error_variance": errors, "receivers": receivers}
        sinr, leakage = torchia.stream_sinr, torchia.interference_leakage
        assert_close(sinr(H, W, subcarriers_per_block=2, **call), sinr(H, spread, **call), 1e-10)
        flat = leakage(H, spread, **call).mean(1)
        assert_close(leakage(H, W, subcarriers_per_block=2, **call), flat, 1e-10)


def test_an_error_is_noise_to_the_stream_metrics():
    H, W, errors = normal(2, 3, 3, 2, 3), normal(2, 3, 3, 2, seed=1), uniform(2, 3, 3)
    noise = 1 + (errors * W.abs().square().sum((-2, -1)).unsqueeze(1)).sum(-1)
    assert_close(
        torchia.stream_sinr(H, W, error_variance=errors), torchia.stream_sinr(H, W, noise), 1e-10
    )


@pytest.mark.parametrize("name", quick_and_slow(["wmmse", "zero_forcing"], "sum_rate", *FAIR))
@pytest.mark.slow
def test_a_batch_of_different_masks_gives_each_network_s_own_result(name):
    H, errors = selective(3, 3), 0.1 * uniform(3, 3, 3)
    masks = torch.stack([MASK, torch.eye(3).bool(), torch.ones(3, 3).bool()])
    solver = briefly(name)
    whole = solver(H, POWER, serving=masks[:, None], error_variance=errors, subcarriers_per_block=2)
    for i in range(3):
        alone = solver(
            H[i], POWER, serving=masks[i], error_variance=errors[i], subcarriers_per_block=2
        )
        assert_close(whole.rates[i], alone.rates, 1e-6)


@pytest.mark.parametrize("name", TAKERS)
def test_unequal_antennas_get_nothing_on_their_padding(name):
    H = torchia.ricean_channels(2, 3, [1, 3, 2], [4, 2, 3], subcarriers=5, generator=seeded())
    told = {"error_variance": 0.05, "subcarriers_per_block": 2}
    found = briefly(name)(H, 10.0, init="random", generator=seeded(), **told)
    assert not found.beamformers[:, :, 1, 2:].any()
    assert (found.streams <= torch.tensor([1, 2, 2])).all()
    assert_close(torchia.user_rates(H, found.beamformers, **told), found.rates, 1e-4)


@pytest.mark.parametrize("name", TAKERS)
@pytest.mark.parametrize("size", [None, 2])
def test_empty_links_powers_weights_and_batches_give_finite_results(name, size):
    H = selective(4, 3).cfloat()
    H[0], H[1, :, 1], H[2, :2] = 0, 0, 0
    call = {"weights": [1.0, 1.0, 0.0], "error_variance": 0.1, "subcarriers_per_block": size}
    found = briefly(name)(H, [0.0, 1e9, 1.0], **call)
    assert all(x.isfinite().all() for x in vars(found).values() if x is not None)
    assert not found.rates[0].any()
    assert not found.rates[..., 0].any()
    assert briefly(name)(H[:0], **call).rates.shape == ((0, 3) if size else (0, 3, 3))


def test_a_warm_start_goes_on_from_blocks_or_from_a_flat_solution():
    H, call = selective(3), {"serving": MASK, "subcarriers_per_block": 2}
    first, whole = (WMMSEPrecoder(n, 0)(H, 10.0, **call) for n in (2, 4))
    assert_close(WMMSEPrecoder(2, 0)(H, 10.0, init=first, **call).rates, whole.rates, 1e-5)
    flat = WMMSEPrecoder(3)(H[:, 2], 10.0, serving=MASK)
    before = torchia.sum_rate(H, flat.beamformers[:, None], **call)
    assert (WMMSEPrecoder(1)(H, 10.0, init=flat, **call).sum_rate > before).all()


@pytest.mark.parametrize("name", [x for x in NAMES if x not in (*TAKERS, "unfolded_wmmse")])
@pytest.mark.parametrize("keyword", ["error_variance", "subcarriers_per_block"])
def test_other_solvers_refuse(name, keyword):
    with pytest.raises(ValueError, match=f"only for exact, flat channels.* take {keyword}="):
        build(name)(normal(2, 3, 3, 2, 2), **{keyword: 1})


def test_a_step_of_one_s_own_gets_errors_but_no_blocks():
    class Own(WMMSEPrecoder):
        def update(self, *arguments):
            return super().update(*arguments)

    H = selective()
    expected = WMMSEPrecoder(3)(H, error_variance=0.1).rates
    assert_close(Own(3)(H, error_variance=0.1).rates, expected, 1e-7)
    with pytest.raises(ValueError, match="Own has a step or a layer of your own"):
        Own(3)(H, subcarriers_per_block=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"error_variance": -0.1}, "error_variance must be finite and non-negative"),
        ({"error_variance": [[0, 0, math.nan]]}, r"error_variance\[0, 2\] is nan"),
        ({"error_variance": math.inf}, "error_variance must be finite"),
        ({"error_variance": 1j}, "error_variance must be real"),
        ({"error_variance": 1e30}, "error_variance, power and noise must keep"),
        (
            {"error_variance": torch.ones(4, 3)},
            r"error_variance must broadcast to \[\*batch, rx, tx\]",
        ),
        (
            {"error_variance": torch.ones(2, 4, 3, 3), "subcarriers_per_block": 2},
            "subcarriers, rx, tx",
        ),
        ({"subcarriers_per_block": 0}, "subcarriers_per_block must be an integer of at least 1"),
        ({"subcarriers_per_block": 2.0}, "subcarriers_per_block must be an integer"),
        ({"subcarriers_per_block": True}, "subcarriers_per_block must be an integer"),
        ({"subcarriers_per_block": 2, "H": torch.ones(3, 3, 2, 2)}, "H must have a frequency axis"),
        (
            {"subcarriers_per_block": 2, "H": torch.ones(0, 3, 3, 2, 2)},
            "H must have a frequency axis",
        ),
        ({"subcarriers_per_block": 2, "power": torch.ones(2, 5, 3)}, r"power must broadcast"),
        (
            {"subcarriers_per_block": 2, "init": torch.eye(3, 2).expand(3, 3, 3, 2)},
            "init must have all axes",
        ),
    ],
)
def test_bad_input_gets_one_line(call, message):
    with pytest.raises(ValueError, match=message) as raised:
        SumRatePrecoder()(**{"H": selective(), **call})
    assert "\n" not in str(raised.value)


def test_flat_beamformers_are_not_taken_for_blocks():
    with pytest.raises(ValueError, match=r"beamformers must have all axes of \[\*batch, blocks"):
        torchia.sum_rate(selective(3), normal(3, 3, 3, 2), subcarriers_per_block=2)


def test_a_solution_for_each_subcarrier_starts_blocks_of_one():
    H = selective()
    apart = WMMSEPrecoder(5)(H, 10.0)
    together = WMMSEPrecoder(2)(H, 10.0, init=apart, subcarriers_per_block=1)
    assert (together.sum_rate > apart.sum_rate.mean(1)).all()


def test_a_variance_that_fits_both_the_batch_and_the_subcarriers_gets_a_warning():
    H, errors = selective(4, 4), uniform(4, 3, 3)
    with pytest.warns(UserWarning, match="error_variance of shape .* also fits the subcarriers"):
        found = WMMSEPrecoder(1)(H, error_variance=errors, subcarriers_per_block=2)
    as_antenna_budgets = WMMSEPrecoder(1)(
        H, error_variance=errors[:, None], subcarriers_per_block=2
    )
    assert torch.equal(found.rates, as_antenna_budgets.rates)
