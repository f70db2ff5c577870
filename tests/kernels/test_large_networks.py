"""Cells, large arrays and single-antenna pairs: their kernels, and the span of the links."""

import signal

import numpy as np
import numpy_reference
import pytest
import torch
from support import assert_close, assert_same_solution, channels, seeded

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder
from torchia.engine import span
from torchia.kernels import dispatch
from torchia.kernels.cpu import launcher, threads
from torchia.solvers.registry import build

UNEVEN = [2, 0, 2, 2, 0, 2, 2]  # out of order, and transmitter 1 has no user
NETWORKS = {
    "small cells": ((9, 2, 11), [0, 0, 0, 1, 1, 1, 2, 2, 2]),
    "cells": ((12, 2, 17), [k // 4 for k in range(12)]),
    "uneven": ((7, [1, 2, 3, 1, 2, 3, 2], [19, 2, 9]), UNEVEN),
    "small uneven": ((7, [1, 2, 3, 1, 2, 3, 2], [7, 2, 4]), UNEVEN),
    "array": ((9, 2, 33), [0] * 9),
    "tall": ((2, 18, 17), None),
    "pairs": ((37, 1, 1), None),
    "renamed pairs": ((3, 1, 1), [1, 2, 0]),
}


def with_path_loss(size, serving, batch=3, dtype=torch.complex128):
    H = channels(batch, *size, serving=serving, dtype=dtype)
    if isinstance(H, list):
        return H
    return H * 10 ** (1.5 - 2.5 * torch.rand(*H.shape[:3], 1, 1, generator=seeded(1)))


@pytest.mark.parametrize("name", NETWORKS)
def test_wmmse_matches_numpy(name, backend):
    size, serving = NETWORKS[name]
    H, cells = (
        with_path_loss(size, serving, () if "uneven" in name else 1),
        serving or range(size[0]),
    )
    H = H if "uneven" in name else H[0]
    links = [[row[l].numpy() for l in cells] for row in H]
    counts = np.array([min(links[k][k].shape) for k in range(size[0])])
    start = [
        np.linalg.svd(links[k][k])[2].conj().T[:, : counts[k]]
        / np.sqrt(counts[np.equal(cells, l)].sum())
        for k, l in enumerate(cells)
    ]
    weights = np.linspace(0.5, 2, size[0])
    expected = numpy_reference.alternating(links, 8, start, "wmmse", weights, list(cells))
    found = WMMSEPrecoder(8, 0, True, backend)(H, serving=serving, weights=weights)
    assert_close(found.history, expected, 1e-7)
    scored = torchia.user_rates(H, found.beamformers, serving=serving)
    assert_close(found.rates, scored, 1e-9)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("solver", ["wmmse", "sum_rate"])
@pytest.mark.parametrize("name", NETWORKS)
def test_back_ends_agree_on_every_field(name, solver, init):
    size, serving = NETWORKS[name]
    H = with_path_loss(size, serving)
    fused, plain = (
        build(solver, max_iterations=8, tolerance=0.05, history=True, backend=backend)(
            H, 1.0, 1.0, init, seeded(), serving=serving
        )
        for backend in ("fused", "torch")
    )
    for field in ("history", "rates", "iterations", "converged"):
        assert_close(getattr(fused, field), getattr(plain, field), 1e-7)
    assert_close(*(s.beamformers @ s.beamformers.mH for s in (fused, plain)), 1e-5)
    if "small" in name:  # lanes rotate a user's streams by the interference of the step before
        return
    for field in ("beamformers", "receivers"):  # a stream that fades has no direction to speak of
        is_strong = (plain.powers > 1e-6).unsqueeze(-2)
        assert_close(*(getattr(s, field) * is_strong for s in (fused, plain)), 1e-5)


@pytest.mark.parametrize("name", ["reconfigurable", "max_sinr"])
@pytest.mark.filterwarnings("ignore:.*infeasible")
def test_solvers_at_full_power_on_many_pairs(name, dtype):
    H = with_path_loss((40, 1, 1), None, dtype=dtype)
    H[0, 3, 3] = 0
    fused, plain = (build(name, history=True, backend=b)(H, 2.0) for b in ("fused", "torch"))
    assert_same_solution(fused, plain, 1e-4 if dtype == torch.complex64 else 1e-10)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("name", ["reconfigurable", "max_sinr", "wmmse", "sum_rate"])
def test_the_span_changes_no_iterate(name, init, monkeypatch):
    H = channels(3, 3, [2, 1, 2], [9, 14, 8])
    H[0][1][0], H[1][1][1] = 0, 0
    solver = build(name, max_iterations=6, tolerance=0, history=True)
    power = 0.2  # with power to spare, WMMSE lets rounding send a little of it where nobody hears
    within = solver(H, power, 1.0, init, seeded())
    monkeypatch.setattr(span, "dimensions", lambda network, _: network.channels.shape[-1])
    solver.backend = "torch"
    whole = solver(H, power, 1.0, init, seeded())
    assert_close(within.history, whole.history, 1e-8)
    assert_close(*(s.beamformers @ s.beamformers.mH for s in (within, whole)), 1e-6)
    assert not within.precoders[:, 0, 9:].any()


@pytest.mark.parametrize("solver", [torchia.ReconfigurablePrecoder(), SumRatePrecoder()], ids=repr)
def test_one_link_of_twenty_thousand_antennas_gets_its_matched_filter(solver):
    H = channels((), 1, 1, 20_000)
    assert_close(solver(H).sum_rate, np.log2(1 + H.abs().square().sum().item()), 1e-9)


@pytest.mark.own_device
@pytest.mark.parametrize("name", ["small cells", "cells", "array", "pairs"])
def test_neighbours_change_no_bit_and_single_precision_reports_true_rates(name):
    size, serving = NETWORKS[name]
    H, solver = with_path_loss(size, serving, 5, torch.complex64), SumRatePrecoder(4, 70)
    H[1], power = 0, torch.logspace(-2, 4, 5)[:, None]
    together = solver(H, power, serving=serving)
    for row in (0, 1, 4):
        alone = solver(H[row], power[row], serving=serving)
        assert torch.equal(alone.beamformers, together.beamformers[row])
    true = torchia.user_rates(H.cdouble(), together.beamformers, serving=serving)
    assert_close(together.rates, true, 1e-3)


@pytest.mark.own_device
@pytest.mark.parametrize("init", ["svd", "random"])
def test_an_array_moves_to_double_precision_when_single_is_not_enough(init, monkeypatch):
    H, serving = channels(6, 9, 2, 20, serving=[0] * 9, dtype=torch.complex64), [0] * 9
    power, sizes, done = torch.tensor([1e7, 0.1, 1e-11, 1e6, 1, 1e-2])[:, None], [], []
    launch, solver = launcher.launch, WMMSEPrecoder(30, 1e-3, history=True)
    with monkeypatch.context() as patch:
        patch.setattr(dispatch, "needs_double", lambda *_: torch.ones(6, dtype=torch.bool))
        expected = solver(H, power, 1.0, init, seeded(), serving=serving)

    def counted(form, step, problem, *rest):
        sizes.append((len(problem.links), problem.links.dtype))
        return launch(form, step, problem, *rest)

    monkeypatch.setattr(launcher, "launch", counted)
    found = solver(H, power, 1.0, init, seeded(), serving=serving, progress=done.append)
    assert sizes == [(5, torch.complex64), (3, torch.complex128)]
    assert sum(done) == 6
    assert found.iterations.tolist() == expected.iterations.tolist()
    assert_close(found.rates, expected.rates, 1e-3)
    assert_close(found.history, expected.history, 1e-3)
    assert solver(H[0], power[0], serving=serving).iterations > 0  # when no network is left


@pytest.mark.own_device
@pytest.mark.parametrize("name", ["reconfigurable", "max_sinr", "wmmse", "sum_rate"])
@pytest.mark.parametrize("size", [(3, 3, 3), (4, 1, 1), (2, 1, 17)], ids=str)
@pytest.mark.filterwarnings("ignore:.*infeasible")
def test_a_brief_call_remembers_nothing_of_the_one_before(name, size):
    H, solver = channels(2, *size), build(name, max_iterations=5)
    threads._spare_memory.clear()
    first = solver(H, 10.0)
    threads._spare_memory.clear()
    solver(H[1] * (H[1].real > 0), 1e9)  # which leaves lanes idle
    assert threads._spare_memory
    assert_same_solution(solver(H, 10.0), first, 0)


@pytest.mark.own_device
@pytest.mark.parametrize("name", ["cells", "pairs"])
def test_ctrl_c_stops_them(name):
    size, serving = NETWORKS[name]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        WMMSEPrecoder(10**15, 0, backend="fused")(
            with_path_loss(size, serving),
            serving=serving,
            progress=lambda _: signal.raise_signal(signal.SIGINT),
        )


@pytest.mark.parametrize(
    ("size", "form"),
    [
        ((3, 3, 4, 4), "lanes"),
        ((9, 3, 2, 12), "lanes"),
        ((16, 1, 1, 16), "cells"),
        ((190, 19, 2, 64), "cells"),
        ((2000, 2000, 1, 1), "pairs"),
        ((2, 2, 2000, 2000), None),
    ],
)
def test_each_size_has_its_kernel(size, form):
    users, cells, nr, nt = size
    H = torch.ones(1, dtype=torch.complex64).expand(users, cells, nr, nt)
    assert WMMSEPrecoder().explain(H, serving=[k % cells for k in range(users)]).kernel == form


@pytest.mark.own_device
def test_a_brief_call_leaves_denormals_as_they_were():
    for is_flushing in (True, False):
        if torch.set_flush_denormal(is_flushing):
            WMMSEPrecoder(2)(channels(1))
            assert (np.float32(1e-39) * np.float32(1) == 0) == is_flushing


def test_denormal_cross_links_are_as_good_as_none_in_the_span(dtype):
    H, own = channels(2, 4, 1, 16, dtype=dtype), torch.eye(4, dtype=torch.bool)[..., None, None]
    faint = torch.where(own, H, H * (torch.finfo(dtype).tiny / 100))
    assert_close(WMMSEPrecoder(3)(faint).beamformers, WMMSEPrecoder(3)(H * own).beamformers, 1e-6)
