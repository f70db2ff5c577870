"""`solver.explain` says what a call then does, and no kernel runs what it has not declared."""

import dataclasses

import pytest
import torch
from support import assert_close, assert_same_solution, channels, seeded

import torchia
from torchia import MaxMinPrecoder, SumRatePrecoder, WMMSEPrecoder
from torchia.kernels.cpu import launcher
from torchia.problem.links import ExactLinks
from torchia.problem.outcome import no_progress
from torchia.problem.parsing import checked_network
from torchia.solvers.registry import NAMES, build

pytestmark = pytest.mark.own_device
SINGLE, DOUBLE = torch.complex64, torch.complex128


@pytest.fixture
def launches(monkeypatch):
    """The kernel, precision and transmit dimensions of each launch."""
    seen, launch = [], launcher.launch

    def noted(kernel, step, problem, *rest):
        if len(problem.links):
            seen.append((kernel.name, problem.links.dtype, problem.links.shape[-1]))
        return launch(kernel, step, problem, *rest)

    monkeypatch.setattr(launcher, "launch", noted)
    return seen


@pytest.mark.parametrize(
    ("name", "size", "call", "expected"),
    [
        ("reconfigurable", (3, 4, 4), {}, ("lanes", SINGLE, 4)),
        ("reconfigurable", (3, 4, 4), {"power": 1e9}, ("lanes", DOUBLE, 4)),
        ("reconfigurable", (2, 2, 300), {}, ("lanes", SINGLE, 4)),
        ("wmmse", (40, 1, 1), {"power": 1e9}, ("pairs", SINGLE, 1)),
        ("wmmse", (10, 2, 200), {"serving": [0] * 10}, ("cells", SINGLE, 20)),
        ("wmmse", (4, 2, 8), {"serving": [0, 0, 1, 1]}, ("lanes", DOUBLE, 8)),
        ("wmmse", (3, 2, 2), {"per_antenna": True}, ("ascent", DOUBLE, 2)),
        ("sum_rate", (3, 4, 4), {"weights": [1, 2, 3]}, ("lanes", SINGLE, 4)),
        ("sum_rate", (3, 2, 2), {"per_antenna": True}, ("ascent", DOUBLE, 2)),
        ("max_min", (3, 1, 2), {}, ("ascent", DOUBLE, 2)),
    ],
)
def test_the_plan_is_what_runs(name, size, call, expected, launches):
    H = channels(2, *size, dtype=SINGLE, serving=call.get("serving"))
    solver = build(name, max_iterations=2)
    plan = solver.explain(H, **call)
    assert not launches
    solver(H, **call)
    assert {(plan.kernel, plan.precision, plan.dimensions)} == set(launches) == {expected}
    assert f"kernel:     {plan.kernel} (" in str(plan)


@pytest.mark.parametrize(
    ("solver", "needs_gradient", "reason", "gradient"),
    [
        (WMMSEPrecoder(2, backend="torch"), False, "backend='torch'", "none"),
        (WMMSEPrecoder(2), True, "requires a gradient", "unrolled"),
        (WMMSEPrecoder(2, backward_steps=1), True, "a kernel supports", "last 1"),
        (SumRatePrecoder(1, 2), True, "a kernel supports", "envelope"),
        (torchia.MMSEPrecoder(max_iterations=2), False, "no kernel for this solver", "none"),
        (WMMSEPrecoder.unfolded(1), False, "layer by layer", "unrolled"),
    ],
)
def test_it_gives_the_reason_and_the_gradient(solver, needs_gradient, reason, gradient, launches):
    H = channels(2).requires_grad_(needs_gradient)
    plan = solver.explain(H)
    assert reason in plan.reason
    assert (plan.backend == "layers") == isinstance(solver, torchia.UnfoldedPrecoder)
    assert gradient in plan.gradient.description
    solver(H)
    assert bool(launches) == (plan.backend == "fused")


def test_it_counts_the_networks_that_move_to_double_precision():
    plan = WMMSEPrecoder().explain(channels(3, dtype=SINGLE), [[1.0], [1e9], [1.0]])
    assert plan.precision == SINGLE
    assert "double precision for 1 of 3" in str(plan)


@pytest.mark.parametrize("name", NAMES)
def test_every_solver_explains_itself_without_drawing_and_names_bad_input(name):
    generator, solver = seeded(), build(name)
    states = generator.get_state(), torch.get_rng_state()
    for source in (generator, None):
        assert solver.explain(channels(2), init="random", generator=source).reason
    assert all(map(torch.equal, states, (generator.get_state(), torch.get_rng_state())))
    with pytest.raises(ValueError, match="power must be"):
        solver.explain(channels(2), -1.0)


class Attenuated(ExactLinks):
    """A link model that no kernel knows: the channel is half of what the links say."""

    def received(self, links, *rest):
        return super().received(links / 2, *rest)

    def filtered(self, links, *rest):
        return super().filtered(links / 2, *rest)

    def normal_equations(self, links, *rest):
        return super().normal_equations(links / 2, *rest)


@pytest.mark.parametrize("solver", [WMMSEPrecoder(10, 0), MaxMinPrecoder(10, 0)])
def test_another_link_model_takes_the_torch_path(solver, launches):
    H = channels(2, 3, 1, 5)
    network = dataclasses.replace(checked_network(H, 10.0), link_model=Attenuated())
    assert "Attenuated" in solver.plan(network, None).reason
    found = solver.solve(network, None, None, no_progress)
    assert not launches
    assert_close(found.rates, solver(H / 2, 10.0).rates, 1e-5)


@pytest.mark.parametrize("name", ["wmmse", "sum_rate", "max_min", "zero_forcing", "unfolded_wmmse"])
@pytest.mark.parametrize("serving", [[0, 1, 2], [0, 1, 0], [2, 2, 0]])
def test_a_mask_with_one_transmitter_each_takes_the_path_of_the_list(name, serving):
    H, power = channels(3, 3, 1, 4), torch.tensor([10.0, 3.0, 20.0])
    mask, solver = torch.eye(3, dtype=torch.bool)[serving], build(name)
    plans = [solver.explain(H, power, serving=x) for x in (mask, serving)]
    assert str(plans[0]) == str(plans[1])
    found, expected = (solver(H, power, serving=x) for x in (mask, serving))
    assert_close(found.rates, expected.rates, 1e-5)
    own = found.beamformers.unflatten(-2, (3, 4))[:, range(3), serving]
    assert_close(own, expected.beamformers, 1e-3)


@pytest.mark.parametrize("name", ["wmmse", "maximum_ratio"])
def test_a_batch_of_such_masks_gives_each_network_what_it_gets_alone(name):
    H, solver = channels(6, 4, 2, 3), build(name)
    masks = torch.eye(4, dtype=torch.bool)[torch.randint(4, (6, 4), generator=seeded())]
    together = solver(H, 10.0, serving=masks)
    for i, mask in enumerate(masks):
        assert_same_solution(together[i], solver(H[i], 10.0, serving=mask), 1e-9)
