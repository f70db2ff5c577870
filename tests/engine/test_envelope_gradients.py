"""The gradient of the value that `SumRatePrecoder` and the fair solvers maximise."""

import copy
import pickle
import warnings

import pytest
import torch
from support import FAIR, FIELDS, assert_close, channels, quick_and_slow
from transform_checks import along

import torchia
from torchia.solvers.registry import build

SEARCHES = ["sum_rate", *FAIR]
CELL = {"serving": [0] * 4}


def value_of(solution):
    return solution.sum_rate if solution.objective is None else solution.objective


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("snr_db", quick_and_slow([80], 20, 60, 70, 90))
@pytest.mark.parametrize(
    ("size", "call"),
    [
        ((3, 1, 3), {}),
        pytest.param((4, 1, 6), CELL, marks=pytest.mark.slow),
        pytest.param((3, 1, 3), {"per_antenna": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", SEARCHES)
def test_in_single_precision_it_matches_finite_differences_in_double(name, size, call, snr_db):
    H, direction = (channels(6, *size, seed=x, serving=call.get("serving")) for x in (0, 1))
    leaf, power = H.cfloat().requires_grad_(), 10 ** (snr_db / 10)
    (gradient,) = torch.autograd.grad(value_of(build(name)(leaf, power, **call)).sum(), leaf)
    # A long step, since the solver's own error is divided by it. The values are smooth.
    above, below = (value_of(build(name)(H + x * direction, power, **call)) for x in (1e-3, -1e-3))
    slopes = (above - below) / 2e-3
    assert_close(along(gradient, direction), slopes, 0.01 * slopes.square().mean().sqrt().item())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", quick_and_slow(["sum_rate"], *FAIR))
def test_at_the_end_of_single_precision_it_is_that_of_zero_forcing(name):
    """There the solver's own rounding is too large for finite differences."""
    H, power = channels(100, 3, 1, 3, dtype=torch.complex64).requires_grad_(), 10**10.6
    rows = H.cdouble()[..., 0, :].transpose(1, 2)
    costs = torch.linalg.inv(rows @ rows.mH).diagonal(dim1=-2, dim2=-1).diagonal(dim1=1, dim2=2)
    rates = (1 + power / costs.real).log2()
    limits = {"sum_rate": rates.sum(-1), "max_min": rates.amin(-1)}
    limit, value = limits.get(name, rates.log().mean(-1).exp()), value_of(build(name)(H, power))
    found, expected = (torch.autograd.grad(x.sum(), H)[0].flatten(1) for x in (value, limit))
    assert ((found - expected).norm(dim=1) / expected.norm(dim=1)).max() < 0.01


@pytest.mark.parametrize("name", SEARCHES)
def test_it_warns_where_the_search_has_not_reached_a_maximum(name):
    H = channels(2).requires_grad_()
    with pytest.warns(UserWarning, match=r"too far from a maximum on \d network"):
        build(name, max_iterations=1)(H, 1e9)


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("serving", [None, torch.rand(2, 3, 3) < 2], ids=["pairs", "mask"])
def test_reading_a_field_without_a_gradient_warns_unless_it_is_detached(name, serving):
    H = channels(2, 3, 1, 3).requires_grad_()
    solution = build(name, history=True)(H, 10.0, serving=serving)
    constants = [x for x in FIELDS if getattr(solution.detach(), x).is_floating_point()]
    for field in {"precoders", "beamformers", "receivers", *constants} - {name}:
        for view in (solution, solution[0], solution.to(torch.complex64)):
            with pytest.warns(UserWarning, match=rf"no gradient of {field}.*detach\(\)") as caught:
                getattr(view, field)
            assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert value_of(solution).requires_grad
        assert repr(solution) == repr(solution.detach())
        assert solution.streams.all()
        assert pickle.loads(pickle.dumps(solution)).beamformers.any()
        assert copy.deepcopy(solution.detach()).beamformers.any()
        assert build(name)(H.detach(), 10.0).beamformers.any()
        with torch.no_grad():
            assert solution.beamformers.any()


def test_so_does_the_history_of_a_run_with_backward_steps():
    solution = torchia.WMMSEPrecoder(5, 0, True, backward_steps=2)(channels().requires_grad_())
    with pytest.warns(UserWarning, match="no gradient of history"):
        assert not solution.history.requires_grad
