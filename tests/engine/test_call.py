"""Batching, stopping, starts, replaced layers and refusals."""

import dataclasses
import re

import numpy as np
import pytest
import torch
from support import FIELDS, assert_close, assert_same_solution, channels, seeded

import torchia
from torchia import ReconfigurablePrecoder, layers
from torchia.problem.network import Network


def test_shapes_and_precision_follow_the_input(backend, dtype):
    solution = ReconfigurablePrecoder(5, 0, True, backend)(channels((2, 1), 3, 2, 5, dtype=dtype))
    real = dtype.to_real()
    expected = {
        "precoders": ((3, 5, 2), dtype),
        "powers": ((3, 2), real),
        "beamformers": ((3, 5, 2), dtype),
        "receivers": ((3, 2, 2), dtype),
        "rates": ((3,), real),
        "sum_rate": ((), real),
        "streams": ((3,), torch.int64),
        "iterations": ((), torch.int64),
        "converged": ((), torch.bool),
        "history": ((5,), real),
    }
    for name in FIELDS:
        field = getattr(solution, name)
        assert (field.shape, field.dtype) == ((2, 1, *expected[name][0]), expected[name][1])
    assert (solution.iterations == 5).all()
    assert not solution.converged.any()
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.rates = None


@pytest.mark.parametrize(
    "convert",
    [
        lambda H: H,
        lambda H: H.numpy(),
        lambda H: H.numpy().astype(">f8"),
        lambda H: H.numpy()[::-1].copy()[::-1],
        lambda H: np.broadcast_to(H.numpy(), H.shape),
        lambda H: np.asfortranarray(H.numpy()),
        lambda H: H.long(),
        lambda H: H.tolist(),
        lambda H: H.cdouble().conj(),
        lambda H: [[H[:, :, k, l] for l in range(3)] for k in range(3)],
    ],
)
def test_every_form_of_input_gives_the_same_answer(convert, backend):
    H = (10 * channels((2, 2)).real).round()
    solver = ReconfigurablePrecoder(5, 0, backend=backend)
    assert_same_solution(solver(convert(H)), solver(H.cdouble()), 1e-10)


def test_power_and_noise_broadcast_over_the_batch(backend):
    H, power = channels(2).expand(3, -1, -1, -1, -1, -1), torch.tensor([1.0, 10.0, 100.0])
    solver = ReconfigurablePrecoder(5, 0, backend=backend)
    solution = solver(H, power[:, None, None], [[1.0], [2.0]])
    for i, j in np.ndindex(3, 2):
        assert_close(solution.rates[i, j], solver(H[i, j], power[i], j + 1).rates, 1e-10)


def test_each_channel_stops_by_its_own_rate(backend):
    H = channels(24)
    solution = ReconfigurablePrecoder(40, 1e-2, True, backend)(H, 10.0)
    full = ReconfigurablePrecoder(40, 0, True, backend)(H, 10.0).history
    assert len(solution.iterations.unique()) > 5
    assert solution.history.shape == (24, solution.iterations.max())
    for row, count in enumerate(solution.iterations.tolist()):
        changes = full[row, :count].diff().abs()
        assert (changes[:-1] >= 1e-2).all()
        assert solution.converged[row] == (changes[-1] < 1e-2)
        assert solution.converged[row] or count == 40
        assert_close(solution.history[row, :count], full[row, :count], 1e-9)
        assert_close(solution.history[row, count - 1 :], solution.sum_rate[row], 1e-12)


def test_chunks_join_into_the_same_solution(backend, monkeypatch):
    H = channels((2, 100), 2, 2, 2).transpose(0, 1)
    solver = ReconfigurablePrecoder(50, 1e-2, True, backend)
    whole = solver(H, 5.0, init="random", generator=seeded())
    chunks = Network.chunks
    monkeypatch.setattr(Network, "chunks", lambda network, entries=0, nt=None: chunks(network, 1))
    counts = []
    pieces = solver(H, 5.0, init="random", generator=seeded(), progress=counts.append)
    assert_same_solution(pieces, whole, 1e-9)
    assert sum(counts) == 200


def test_a_warm_start_continues_the_run(backend):
    H, power = channels(), torch.tensor([5.0, 20.0, 80.0])
    first = ReconfigurablePrecoder(3, 0, backend=backend)(H, power)
    resumed = ReconfigurablePrecoder(6, 0, backend=backend)(H, power, init=first)
    straight = ReconfigurablePrecoder(9, 0, backend=backend)(H, power)
    assert_close(resumed.beamformers, straight.beamformers, 1e-8)


def test_a_warm_start_takes_the_new_budget(backend):
    H, solver = channels(), ReconfigurablePrecoder(3, backend=backend)
    assert_close(solver(H, 2.0, init=solver(H, 100.0)).powers.sum(-1), 2.0, 1e-12)


def test_a_start_with_fewer_streams_limits_them(backend):
    H, solver = channels(alpha=0.01), ReconfigurablePrecoder(5, backend=backend)
    init = torch.eye(4).expand(3, 4, 4)
    narrow = solver(H, 1e3, init=init[..., 1:3])
    assert narrow.precoders.shape == (4, 3, 4, 2)
    gapped = solver(H, 1e3, init=init * torch.tensor([0, 1, 1, 0]))
    assert_close(gapped.rates, narrow.rates, 1e-9)


def test_a_random_start_follows_its_generator_and_the_antennas(backend):
    H = channels(4, 3, [2, 4, 1], [3, 2, 4])
    solver = ReconfigurablePrecoder(1, backend=backend)
    state = torch.get_rng_state()
    a, b, c = (solver(H, 9.0, init="random", generator=seeded(seed)) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert_same_solution(a, b)
    assert not torch.equal(a.rates, c.rates)
    assert not a.precoders[:, 1, 2:].any()
    assert (a.streams <= torch.tensor([2, 2, 1])).all()


class EqualPower(torch.nn.Module):
    def forward(self, gains):
        return layers.Allocation(torch.ones_like(gains) / gains.shape[-1], torch.ones_like(gains))


def test_a_replaced_layer_is_used():
    H = channels()
    assert_close(ReconfigurablePrecoder(3, waterfilling=EqualPower())(H, 8.0).powers, 2.0, 1e-12)
    with pytest.raises(ValueError, match="replaced"):
        ReconfigurablePrecoder(backend="fused", waterfilling=EqualPower())(H)


def test_hooks_on_a_layer_see_every_iteration():
    solver, seen = ReconfigurablePrecoder(3, 0), []
    solver.svd.register_forward_hook(lambda *call: seen.append(call[-1].gains.shape))
    solver(channels())
    assert seen == [(4, 3, 4)] * 3


def with_entry(value):
    H = channels(2)
    H[1, 0, 2, 3, 1] = value
    return H


ONES = torch.ones(2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"H": with_entry(float("nan"))}, "H[1, 0, 2, 3, 1] is (nan"),
        ({"H": with_entry(complex(0, float("inf")))}, "H[1, 0, 2, 3, 1]"),
        ({"H": [[ONES, ONES], [ONES / 0, ONES]]}, "H[1][0][0, 0] is inf"),
        ({"H": torch.ones(12, 12)}, "got [12, 12]"),
        ({"H": torch.ones(3, 3, 0, 4)}, "at least one user and antenna"),
        ({"H": torch.ones(3, 2, 4, 4)}, "3 receivers and 2 transmitters"),
        ({"H": [[ONES, ONES], [ONES]]}, "lengths [2, 1]"),
        ({"H": [[ONES, ONES], [ONES, torch.ones(2, 3)]]}, "H[1][1] must have shape"),
        ({"power": -1}, "power is -1.0"),
        ({"power": [1, float("nan"), 1]}, "power[1] is nan"),
        ({"power": [1, 2]}, "power must broadcast to [*batch, tx] = [2, 3], got shape [2]"),
        ({"power": 1j}, "power must be real"),
        ({"power": 1e15}, "dB above the noise"),
        ({"H": channels(2).cfloat() * 1e30}, "dB above the noise"),
        ({"noise": 0}, "noise must be finite and positive"),
        ({"noise": float("inf")}, "noise is inf"),
        ({"init": "zeros"}, "got 'zeros'"),
        ({"init": torch.ones(3, 4, 2)}, "column norm[0, 0] is 2.0"),
        ({"init": torch.ones(3, 2, 2)}, "init must have shape"),
        ({"init": torch.eye(4).expand(5, 3, 4, 4)}, "init must broadcast"),
    ],
)
def test_bad_input_is_named(call, message, backend):
    with pytest.raises(ValueError, match=re.escape(message)):
        ReconfigurablePrecoder(backend=backend)(**{"H": channels(2), **call})


@pytest.mark.parametrize("call", [{"H": "file.npy"}, {"power": None}, {"generator": 3}])
def test_a_wrong_type_is_named(call):
    with pytest.raises(TypeError, match=f"^{next(iter(call))} must"):
        ReconfigurablePrecoder()(**{"H": channels(2), **call})


@pytest.mark.parametrize(
    "option",
    [
        {"max_iterations": 0},
        {"max_iterations": 2.5},
        {"tolerance": -1},
        {"tolerance": float("nan")},
        {"backend": "numba"},
        {"myopic": "no"},
        {"myopic": True, "svd": layers.PrewhitenedSVD()},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}"):
        ReconfigurablePrecoder(**option)


def test_single_precision_warns_near_its_limit():
    with pytest.warns(RuntimeWarning, match="pass H as complex128"):
        ReconfigurablePrecoder(2)(channels(dtype=torch.complex64), 1e11)


def test_the_public_names_exist():
    for module in (torchia, layers):
        assert all(hasattr(module, name) for name in module.__all__)


def test_an_uplink_is_told_how_to_state_it():
    H = channels(3, 4, 4, 1)[:, :1]
    with pytest.raises(ValueError, match="set uplink=True"):
        torchia.WMMSEPrecoder()(H)
    sinr = 2 ** torchia.ReconfigurablePrecoder()(H[..., [0, 0, 0, 0], :, :, :]).rates - 1
    columns = H[:, 0, :, :, 0].mT
    errors = torch.linalg.inv(torch.eye(4) + columns.mH @ columns).diagonal(dim1=1, dim2=2).real
    assert_close(sinr, 1 / errors - 1, 1e-9)  # of the linear MMSE receiver
