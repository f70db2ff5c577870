"""`torchia.sionna` against Sionna. test_sionna.py runs these in a process of their own."""

import numpy as np
import pytest
import torch
from sionna.phy import mimo, ofdm
from torch.testing import assert_close

import torchia
from torchia.sionna import PrecodedChannel, Precoder
from torchia.solvers import registry

GRID = ofdm.ResourceGrid(2, 10, 30e3, num_guard_carriers=(1, 1), dc_null=True)
USED = GRID.effective_subcarrier_ind.tolist()
CELLS, PAIRS, UPLINK = [1, 0, 0, 1], [2, 0, 1], np.ones((1, 3))  # users out of order, on purpose
DOUBLE = {"precision": "double"}
RZF = torchia.ZeroForcingPrecoder(regularized=True)


def wmmse(**options):
    return torchia.WMMSEPrecoder(max_iterations=5, tolerance=0, backend="torch", **options)


def draw(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def positive(*shape, seed=0):
    return 0.2 + draw(*shape, seed=seed).abs()


def network(serving=CELLS, nr=1, nt=4, streams=1):
    """The stream management for so many `streams` a user, and channels."""
    links = serving if isinstance(serving, np.ndarray) else np.eye(max(serving) + 1)[serving]
    rx, tx = links.shape
    management = mimo.StreamManagement(links, streams * int(links[:, 0].sum()))
    return management, draw(2, rx, nr, tx, nt, 2, 10)


def ours(h):
    return h[..., USED].permute(0, 5, 6, 1, 3, 2, 4)


def rates(management, effective, no):
    """`[batch, time, freq, rx]`, by Sionna's SINR. Its own call counts other cells twice."""
    block = ofdm.LMMSEPostEqualizationSINR(GRID, management, **DOUBLE)
    own, others = block.get_per_rx_channels(effective)
    noise = own.real.new_full(own.shape[:-1], no)
    covariance = block.compute_interference_covariance_matrix(no=noise, h_eff_undesired=others)
    sinr = block.compute_sinr(own, others, noise, mimo.lmmse_matrix(own, covariance, **DOUBLE))
    return (1 + sinr).log2().sum(-1)


def sent_powers(management, h, solver, tx_power, **options):
    """`[batch, tx, streams, time, freq]`."""
    tx, (time, freq) = h.shape[3], h.shape[5:]
    precoder = Precoder(GRID, management, solver, **DOUBLE, **options)
    streams = torch.eye(management.num_streams_per_tx)[:, None, None, :, None, None]
    sent = [precoder(x.expand(2, tx, -1, time, freq), h, tx_power=tx_power) for x in streams]
    return torch.stack(sent, 2).abs().square().sum(3)[..., USED]


@pytest.mark.parametrize("serving", [[0, 0, 0], CELLS, PAIRS])
@pytest.mark.parametrize("regularized", [False, True])
def check_rzf_equals_sionnas(serving, regularized):
    management, h = network(serving)
    streams, h_hat = management.num_streams_per_tx, h + 0.1 * draw(*h.shape, seed=1)
    power = positive(2, management.num_tx, streams, 2, 10)
    power[0, 0, 0, 0] = 0
    alpha = regularized * streams * 0.3 / power.sum(2).clamp_min(1e-3)
    theirs = ofdm.RZFPrecodedChannel(GRID, management, **DOUBLE)(h, power, h_hat, alpha)
    block = PrecodedChannel(GRID, management, torchia.ZeroForcingPrecoder(regularized), **DOUBLE)
    assert_close(block(h, power, h_hat, 0.3), theirs)


def check_maximum_ratio_equals_sionnas():
    (management, h), power = network(), positive(2, 2)
    theirs = ofdm.CBFPrecodedChannel(GRID, management)(h, power)
    assert_close(
        PrecodedChannel(GRID, management, torchia.MaximumRatioPrecoder())(h, power), theirs
    )


@pytest.mark.parametrize("precision", ["single", "double"])
def check_the_precoder_equals_sionnas(precision):
    (management, h), x = network(), torch.zeros(2, 2, 2, 2, 10, dtype=torch.complex128)
    x[..., USED] = draw(2, 2, 2, 2, 7)
    theirs = ofdm.RZFPrecoder(GRID, management, True, precision)(x, h, 0.25)
    assert_close(Precoder(GRID, management, RZF, True, precision=precision)(x, h, 0.25), theirs)
    assert_close(Precoder(GRID, management, RZF, precision=precision)(x, h, 0.25), theirs[0])


@pytest.mark.parametrize("alpha", [0.0, 0.25])
def check_a_user_with_two_antennas_gets_the_subspace_of_sionnas_rzf(alpha):
    management, h = network([0, 0], nr=2, nt=6, streams=2)
    x = torch.eye(4)[:, None, None, :, None, None].expand(-1, 2, 1, -1, 2, 10)
    solver = torchia.ZeroForcingPrecoder(regularized=alpha > 0)
    projectors = []
    for block, third in (
        (Precoder(GRID, management, solver, **DOUBLE), 0.25),
        (ofdm.RZFPrecoder(GRID, management, **DOUBLE), alpha),
    ):
        G = torch.stack([block(one, h, third)[..., USED] for one in x], -1).movedim(2, -2)
        projectors.append([V @ torch.linalg.pinv(V) for V in G.split(2, -1)])
    assert_close(*projectors)


@pytest.mark.parametrize(("nr", "streams"), [(1, 1), (2, 2), (2, 1), (2, 3)])
@pytest.mark.parametrize("size", [None, 3])
def check_sionnas_sinr_gives_the_solvers_rates(nr, streams, size):
    (management, h), solver, weights = network(CELLS, nr, 4, streams), wmmse(), positive(2, 4)
    block = PrecodedChannel(GRID, management, solver, subcarriers_per_block=size, **DOUBLE)
    found = rates(management, block(h, 2.0, no=0.25, weights=weights), 0.25)
    weights = weights[:, None] if size else weights[:, None, None]
    expected = wmmse(streams=streams)(
        ours(h), 4.0 * streams, 0.25, serving=CELLS, weights=weights, subcarriers_per_block=size
    )
    if size and min(nr, streams) > 1:  # one precoder cannot separate streams on every subcarrier
        W = expected.beamformers.repeat_interleave(size, 2)[:, :, :7]
        assert_close(
            found, (1 + torchia.stream_sinr(ours(h), W, 0.25, serving=CELLS)).log2().sum(-1)
        )
        assert (found.mean(2) <= expected.rates + 1e-9).all()
    else:
        assert_close(found.mean(2) if size else found, expected.rates)
    assert solver.streams is None


def check_sionnas_own_sinr_call_agrees_in_one_cell():
    management, h = network([0], nr=2, streams=2)
    effective = PrecodedChannel(GRID, management, wmmse(), **DOUBLE)(h, 1.0)
    sinr = ofdm.LMMSEPostEqualizationSINR(GRID, management, **DOUBLE)(effective, no=1.0)
    assert_close((1 + sinr).log2().sum(-1), wmmse()(ours(h), 2.0).rates)


@pytest.mark.parametrize("size", [None, 3])
def check_estimates_errors_and_noise_reach_the_solver(size):
    management, h = network()
    h_hat, no, errors = draw(*h.shape, seed=1), positive(2, 4, 1, 2, 7), positive(2, 4, 1, 2) / 9
    block = PrecodedChannel(GRID, management, wmmse(), subcarriers_per_block=size, **DOUBLE)
    effective = block(h, 1.0, h_hat[..., USED], no, error_variance=errors)
    W = wmmse()(
        ours(h_hat),
        2.0,
        no[:, :, 0].movedim(1, -1),
        serving=CELLS,
        error_variance=errors.view(2, 1, 1, 4, 2),
        subcarriers_per_block=size,
    ).beamformers.repeat_interleave(size or 1, 2)[:, :, :7]
    assert_close(rates(management, effective, 1), torchia.user_rates(ours(h), W, serving=CELLS))


def check_one_symbol_of_knowledge_serves_the_slot():
    (management, h), x = network(), draw(2, 2, 2, 2, 10)
    block, precoder = (
        PrecodedChannel(GRID, management, wmmse(), **DOUBLE),
        Precoder(GRID, management, wmmse(), True, **DOUBLE),
    )
    first = h[..., :1, :]
    assert_close(block(h, 1.0, first), block(h, 1.0, first.expand_as(h)))
    assert_close(precoder(x, first), precoder(x, first.expand_as(h)))


@pytest.mark.parametrize("name", registry.NAMES)
def check_every_solver_takes_pairs_and_a_cap(name):
    solver, (management, h) = registry.build(name), network(PAIRS, nr=4, nt=4)
    solver.backend, solver.max_iterations = "torch", min(solver.max_iterations, 2)
    if name.startswith("unfolded"):
        solver = registry.build(name, backend="torch")
    before = repr(solver)
    effective = PrecodedChannel(GRID, management, solver)(h[:1, ..., :1, :], 1.0)
    assert effective.shape == (1, 3, 4, 3, 1, 1, 7)
    assert effective.isfinite().all()
    assert effective.any()
    assert repr(solver) == before


def check_pairs_keep_their_own_stream_limits():
    management, h = network(PAIRS, nr=2, streams=2)
    solver = torchia.ReconfigurablePrecoder(max_iterations=3, backend="torch", streams=[1, 2, 2])
    effective = PrecodedChannel(GRID, management, solver, **DOUBLE)(h, 1.0)
    H = ours(h)[..., PAIRS, :, :]
    sinr = torchia.stream_sinr(H, solver(H, 2.0).beamformers)
    assert_close(rates(management, effective, 1), (1 + sinr).log2().sum(-1))


def check_an_uplink():
    management, h = network(UPLINK, nr=4, nt=2)
    effective = PrecodedChannel(GRID, management, wmmse(), **DOUBLE)(h, 1.0, weights=[1, 2, 3])
    expected = wmmse(streams=1)(ours(h)[..., [0, 0, 0], :, :, :], weights=[1, 2, 3]).rates
    assert_close(rates(management, effective, 1), expected.sum(-1, True))


@pytest.mark.parametrize(
    "solver",
    [
        wmmse(),
        torchia.MaxMinPrecoder(tolerance=1e-8, backend="torch"),
        torchia.ProportionalFairPrecoder(tolerance=1e-8, backend="torch"),
        torchia.ZeroForcingPrecoder(waterfilling=True),
    ],
    ids=lambda solver: type(solver).__name__,
)
def check_a_user_without_power_is_as_if_absent(solver):
    management, h = network([0, 0, 0])
    power = torch.tensor([1.0, 0.0, 3.0]).view(1, 1, 3)
    found = rates(management, PrecodedChannel(GRID, management, solver, **DOUBLE)(h, power), 1)
    assert not found[..., 1].any()
    expected = solver(ours(h[:, [0, 2]]), 4.0, serving=[0, 0]).rates
    assert_close(found[..., [0, 2]], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("size", [None, 3])
def check_a_schedule_is_kept_and_its_power_spent(size):
    management, h = network(CELLS, nr=2, streams=2)
    power = positive(2, 2, 4, 2, 1) * (draw(2, 2, 4, 2, 1, seed=1).real > 0)
    power[0, 0, :, 0] = 0
    solver = torchia.MaximumRatioPrecoder(waterfilling=True)
    sent = sent_powers(management, h, solver, power, subcarriers_per_block=size)
    assert not (sent * (power == 0)).any()
    assert_close(sent.sum(2).mean(-1), power.sum(2).mean(-1))


@pytest.mark.parametrize("solver", [RZF, wmmse()], ids=["rzf", "wmmse"])
@pytest.mark.parametrize("size", [None, 3])
def check_gradients(solver, size):
    management, h = network(nr=2)
    block = PrecodedChannel(GRID, management, solver, subcarriers_per_block=size, **DOUBLE)
    schedule = torch.tensor([[[1.0, 1.0], [0.0, 1.0]]])

    def effective(h, power, no):
        return block(h, power * schedule, no=no)

    inputs = [x.requires_grad_() for x in (h[:1, ..., :1, :], positive(1, 2, 2), positive(1))]
    assert torch.autograd.gradcheck(effective, inputs, fast_mode=True)


def check_a_solver_without_that_gradient_warns():
    management, h = network()
    solver = torchia.SumRatePrecoder(max_iterations=2, backend="torch", starts=1)
    with pytest.warns(UserWarning, match="no gradient of beamformers"):
        PrecodedChannel(GRID, management, solver)(h.requires_grad_(), 1.0)


def check_an_unfolded_network_trains_through_it():
    management, h = network(PAIRS, nr=2)
    solver = torchia.ReconfigurablePrecoder.unfolded(layers=2, backend="torch")
    block = PrecodedChannel(GRID, management, solver)
    block(h, 1.0).abs().sum().backward()
    assert any(p.grad is not None and p.grad.any() for p in block.parameters())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": draw(2, 4, 2, 2, 4, 10)}, "h must be .batch, rx"),
        ({"h": draw(2, 4, 2, 2, 4, 2, 9)}, "h must end in an axis of all 10 subcarriers or the 7"),
        ({"h_hat": draw(2, 4, 2, 2, 3, 2, 10)}, "h_hat must have the shape of h"),
        ({"h_hat": draw(2, 4, 2, 2, 4, 2, 10) / 0}, "h_hat must be finite"),
        ({"tx_power": -1.0}, "tx_power must be finite and non-negative"),
        ({"tx_power": torch.ones(2, 3)}, r"tx_power must broadcast to .*got shape \[2, 3\]"),
        ({"no": 0.0}, "no must be finite and positive"),
        ({"no": positive(2, 4, 2)}, "no must be the same on all antennas"),
        ({"error_variance": float("nan")}, "error_variance must be finite"),
        ({"weights": [1, 2]}, "weights must broadcast"),
    ],
)
def check_bad_arguments(change, message):
    management, h = network(nr=2)
    with pytest.raises(ValueError, match=message):
        PrecodedChannel(GRID, management, wmmse())(**{"h": h, "tx_power": 1.0} | change)


def check_bad_construction_and_symbols():
    management, h = network()
    with pytest.raises(ValueError, match="one receiver for ReconfigurablePrecoder, got 2"):
        PrecodedChannel(GRID, management, torchia.ReconfigurablePrecoder())
    with pytest.raises(TypeError, match="solver must be a Solver instance"):
        PrecodedChannel(GRID, management, torchia.WMMSEPrecoder)
    with pytest.raises(ValueError, match="subcarriers_per_block must be an integer"):
        Precoder(GRID, management, RZF, subcarriers_per_block=0)
    with pytest.raises(ValueError, match="x must be"):
        Precoder(GRID, management, RZF)(draw(2, 2, 3, 2, 10), h)


def check_a_capped_linear_solver_sends_the_stream_that_has_power():
    management, h = network([0], nr=2, streams=2)
    solver, power = torchia.ZeroForcingPrecoder(streams=1), torch.tensor([[[0.0, 1.0]]])
    sent = sent_powers(management, h, solver, power)
    assert_close(sent, power.double()[..., None, None].expand_as(sent))
