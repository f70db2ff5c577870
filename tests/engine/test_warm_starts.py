"""What `init` does to streams: those that stay off, come back, or are added."""

import warnings

import pytest
import torch
from support import FAIR, assert_close, channels, seeded

import torchia
from torchia import WMMSEPrecoder
from torchia.solvers.registry import build

DROP = torchia.cellular_channels(8, generator=seeded())


def scheduled(slots, **options):
    """Each user's mean rate under proportional-fair weights."""
    solution, total = WMMSEPrecoder(30)(**DROP), 0
    for slot in range(1, slots + 1):
        total = total + solution.rates
        call = {"init": solution} | options
        solution = WMMSEPrecoder(30)(**DROP, weights=1 / (total / slot + 1e-3), **call)
    return total / slots


def test_a_warm_start_warns_of_users_that_stay_off():
    with pytest.warns(UserWarning, match=r"gives \d+ user\(s\) no stream.*revive=True") as caught:
        scheduled(1)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_reviving_serves_everyone_about_as_fairly_as_cold_starts():
    assert (scheduled(20, revive=False) == 0).float().mean() > 0.2
    revived, cold = scheduled(20, revive=True), scheduled(20, init="svd")
    assert revived.min() > 0
    assert revived.log().mean() > cold.log().mean() - 0.05


@pytest.mark.parametrize(
    "call", [{}, {"per_antenna": True}, {"serving": torch.ones(3, 3) > 0}], ids=str
)
def test_a_revived_start_keeps_the_budgets(call):
    H, first = channels(4, 3, 2, 2), torchia.UnfoldedPrecoder(Unchanged(), 1)
    start = WMMSEPrecoder()(H, 9.0, weights=[1, 1, 0], **call)
    found = first(H, 9.0, init=start, revive=True, **call)
    assert not start.streams[:, 2].any()
    assert (found.streams == 2).all()
    kept = torchia.layers.BudgetProjection()(found.beamformers, 9.0, **call)
    assert_close(kept, found.beamformers, 1e-9)


class Unchanged(torch.nn.Module):
    takes_budgets = True

    def forward(self, problem, state, reception):
        return state


def test_algorithm_1_takes_dropped_streams_up_again_at_a_higher_snr():
    H, solver = channels(8, alpha=0.01), torchia.ReconfigurablePrecoder()
    start = solver(H, 0.1)
    assert (solver(H, 1e3, init=start).streams < 4).all()
    assert_close(solver(H, 1e3, init=start, revive=True).sum_rate, solver(H, 1e3).sum_rate, 0.05)


@pytest.mark.filterwarnings("error")
def test_users_who_cannot_or_need_not_be_served_are_no_cause_for_a_warning():
    H, call = channels(2), {"weights": [1, 0, 1], "power": [1, 1, 0]}
    H[:, 0, 0] = 0
    assert not WMMSEPrecoder(2)(H, init=WMMSEPrecoder(2)(H, **call), **call).streams.any()
    with pytest.raises(ValueError, match="revive must be True or False"):
        WMMSEPrecoder(2)(H, revive="yes")


@pytest.mark.parametrize("name", ["sum_rate", *FAIR, "zero_forcing"])
@pytest.mark.parametrize("columns", [1, 4], ids=["narrow", "zero columns"])
def test_an_init_that_does_not_limit_the_streams_says_what_does(name, columns):
    H, call = channels(2, 2, 4, 128, serving=[0, 0]), {"power": 1e3, "serving": [0, 0]}
    init = torch.eye(128, columns).expand(2, -1, -1) * torch.eye(1, columns)
    solver = build(name, **{} if name == "zero_forcing" else {"max_iterations": 10})
    with pytest.warns(UserWarning, match=r"more streams than init.*SumRatePrecoder\(starts=1\)"):
        assert (solver(H, init=init, **call).streams > 1).all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for limited in (WMMSEPrecoder(10), torchia.SumRatePrecoder(1, 10)):
            assert (limited(H, init=init, **call).streams == 1).all()


class Renamed(WMMSEPrecoder):
    pass


def test_precoders_as_a_start_and_a_plain_subclass_get_that_warning_too():
    earlier = WMMSEPrecoder(30)(**DROP)
    for solver, init in ((WMMSEPrecoder(1), earlier.precoders), (Renamed(1), earlier)):
        with pytest.warns(UserWarning, match="no stream"):
            solver(**DROP, init=init)
