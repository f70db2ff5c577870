"""`streams=` caps every solver and unfolded network."""

import math
import pickle

import pytest
import torch
from support import ONE_STEP, assert_close, assert_same_solution, channels, quick_and_slow, seeded

import torchia
from torchia.solvers.fixed_streams import FixedStreamsSolver
from torchia.solvers.registry import NAMES, SOLVERS, build

CAPPED = [x for x in NAMES if not issubclass(SOLVERS.get(x, object), FixedStreamsSolver)]
SHARING = ["wmmse", "sum_rate", "max_min", "proportional_fair", "zero_forcing", "maximum_ratio"]


def capped(name, streams, **options):
    if name in SOLVERS and name not in ONE_STEP:
        options["max_iterations"] = 70
    if name == "zero_forcing":
        options["regularized"] = True
    return build(name, streams=streams, **options).requires_grad_(False)


def assert_within(solution, limits, H, **call):
    assert solution.beamformers.shape[-1] <= max(limits)
    assert (solution.streams <= torch.tensor(limits)).all()
    assert (solution.sum_rate > 0).all()
    assert_close(torchia.user_rates(H, solution.beamformers, **call), solution.rates, 1e-7)


@pytest.mark.parametrize("limits", [[1, 1, 1], [1, 3, 2]])
@pytest.mark.parametrize("name", CAPPED)
def test_no_user_gets_more_streams_than_its_cap(name, limits):
    H = channels(3, alpha=0.3)
    assert_within(capped(name, limits)(H, 300.0), limits, H)


@pytest.mark.parametrize("per_antenna", quick_and_slow([True], False))
@pytest.mark.parametrize("name", SHARING)
def test_caps_hold_with_masks_weights_and_unequal_antennas(name, per_antenna):
    H, limits = channels(2, 3, [3, 2, 4], [4, 3, 5]), [2, 1, 3]
    mask = torch.tensor([[1, 1, 0], [0, 1, 0], [1, 0, 1]]).bool()
    call = {"serving": mask, "weights": [1.0, 2.0, 0.5], "per_antenna": per_antenna}
    assert_within(capped(name, limits)(H, 50.0, **call), limits, H, serving=mask)


@pytest.mark.parametrize("name", CAPPED)
def test_a_cap_that_the_antennas_keep_anyway_changes_nothing(name):
    H = channels(2)
    assert_same_solution(capped(name, 9)(H, 100.0), capped(name, None)(H, 100.0))


@pytest.mark.parametrize("name", [x for x in CAPPED if x not in ("subspace_ia", "unfolded")])
def test_one_user_with_one_stream_gets_the_strongest_mode(name):
    H = channels(3, users=1)
    best = (1 + 10 * torch.linalg.svdvals(H[:, 0, 0])[:, 0] ** 2).log2()
    assert_close(capped(name, 1)(H, 10.0).sum_rate, best, 1e-2 if "unfolded" in name else 1e-6)


def test_one_stream_each_on_a_large_array_reaches_the_rate_without_interference():
    H = torch.randn(8, 4, 1, 4, 128, dtype=torch.complex64, generator=seeded())
    alone = (1 + 250 * torch.linalg.svdvals(H[:, :, 0])[..., 0] ** 2).log2().sum(-1)
    found = torchia.SumRatePrecoder(streams=1)(H, 1000.0, serving=[0] * 4).sum_rate
    assert (found > 0.99 * alone).all()
    assert (found < alone + 0.01).all()


def test_zero_forcing_needs_antennas_only_for_the_streams():
    H = torch.randn(5, 3, 1, 4, 4, dtype=torch.complex128, generator=seeded())
    with pytest.raises(ValueError, match="more antennas"):
        torchia.ZeroForcingPrecoder()(H, serving=[0] * 3)
    sent = torchia.ZeroForcingPrecoder(streams=1)(H, serving=[0] * 3).beamformers
    strongest = torch.linalg.svd(H[:, :, 0])[0][..., :1]
    passed = ((strongest.mH @ H[:, :, 0]).unsqueeze(2) @ sent.unsqueeze(1))[..., 0, 0].abs()
    assert_close(passed * (1 - torch.eye(3)), 0, 1e-12)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_wider_start_keeps_its_first_columns(backend):
    H = channels(2)
    start = torch.linalg.qr(channels(2, seed=1)[:, 0])[0]
    found = torchia.WMMSEPrecoder(5, backend=backend, streams=2)(H, 10.0, init=start)
    assert_same_solution(
        found, torchia.WMMSEPrecoder(5, backend=backend)(H, 10.0, init=start[..., :2])
    )


def test_a_step_of_one_s_own_cannot_exceed_the_caps():
    class Everything(torch.nn.Module):
        def forward(self, problem, state, reception):
            return problem.project(problem.direct_links.mH[..., : state.powers.shape[-1]])

    solution = torchia.UnfoldedPrecoder(Everything(), 2, streams=[1, 3, 2])(channels(2))
    assert solution.streams.tolist() == [[1, 3, 2]] * 2


def test_a_subclass_s_own_attribute_streams_is_left_alone():
    class Counting(torchia.WMMSEPrecoder):
        streams = 1

    assert Counting(1)(channels(1)).powers.shape[-1] == 4


def test_the_cap_is_shown_and_kept():
    solver = pickle.loads(pickle.dumps(torchia.SumRatePrecoder(streams=[1, 2])))
    assert "streams=[1, 2]" in repr(solver)
    assert torchia.WMMSEPrecoder.unfolded(streams=2).recipe["streams"] == 2


@pytest.mark.parametrize("streams", [0, 1.5, "2", [1, 0, 1], [], math.nan, True])
def test_a_bad_cap_is_refused(streams):
    with pytest.raises(ValueError, match="streams must"):
        torchia.WMMSEPrecoder(streams=streams)


def test_caps_for_another_number_of_users_are_refused():
    with pytest.raises(ValueError, match="streams must be one count, or one for each of 3"):
        torchia.MaxMinPrecoder(streams=[1, 1])(channels(1))
