"""Researchers' own steps and layers, within torchia's solvers."""

import pickle

import numpy as np
import pytest
import torch
from support import assert_close, assert_same_solution, channels

import torchia
from torchia import UnfoldedPrecoder, WMMSEPrecoder, layers

pytestmark = pytest.mark.own_device


class Step(torch.nn.Module):
    def __init__(self, change=None):
        super().__init__()
        self.factor, self.change = torch.nn.Parameter(torch.tensor(0.5)), change

    def forward(self, problem, state, reception):
        sent = self.factor * state.beamformers
        return self.change(sent) if self.change else sent


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("step", [Step, Step()], ids=["maker", "module"])
def test_a_step_of_one_s_own_is_unfolded(step, shared):
    network, H = UnfoldedPrecoder(step, 3, shared=shared), torch.ones(1, 1, 1, 1).double()
    solution = pickle.loads(pickle.dumps(network))(H, 64.0)
    assert_close(solution.history, np.log2([17, 5, 2]), 1e-12)
    assert len([*network.parameters()]) == (1 if shared else 3)


@pytest.mark.parametrize(
    "solver", [WMMSEPrecoder(4, 0, True), torchia.MaxSINRPrecoder(2, 4, 0, True)], ids=repr
)
def test_a_solver_is_unfolded_as_it_is(solver):
    H = channels()
    assert_close(UnfoldedPrecoder(solver, 4)(H, 9.0).history, solver(H, 9.0).history, 1e-9)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (Step(lambda W: 4 * W), "16 times.*BudgetProjection"),
        (Step(lambda W: W[..., 0]), r"step must return beamformers .* got \[4, 3, 4\]"),
        (Step(lambda W: W / 0), "beamformers of step must be finite"),
        (lambda problem, state, reception: state, r"step must be a torch\.nn\.Module"),
    ],
)
def test_a_faulty_step_is_named(step, message):
    with pytest.raises((ValueError, TypeError), match=message):
        UnfoldedPrecoder(step, 2)(channels())


def test_a_subclass_with_an_update_of_its_own_does_not_get_the_kernel():
    class Halved(WMMSEPrecoder):
        def update(self, *arguments):
            return super().update(*arguments) / 2

    assert Halved(1, 0)(channels()).powers.sum(-1).max() <= 0.25 + 1e-12


class Greedy(torch.nn.Module):
    """Twice what a stock layer gives."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, *arguments):
        found = self.layer(*arguments)
        return 2 * found if torch.is_tensor(found) else found._replace(powers=2 * found.powers)


def test_a_layer_that_overspends_does_not_go_unnoticed():
    with pytest.raises(ValueError, match=r"4 times.*BudgetProjection"):
        WMMSEPrecoder(2, transmitter=Greedy(layers.BudgetedTransmitter()))(channels())
    for make in (torchia.ReconfigurablePrecoder, torchia.ReconfigurablePrecoder.unfolded):
        with pytest.warns(UserWarning, match="2 times its own"):
            make(2, waterfilling=Greedy(layers.Waterfilling()))(channels())


def test_a_transmission_in_another_precision_is_taken_in_that_of_the_channels():
    step = Step(lambda W: layers.Transmission.of_beamformers(W.cdouble()))
    H = channels(dtype=torch.complex64)
    assert_same_solution(UnfoldedPrecoder(step, 2)(H), UnfoldedPrecoder(Step(), 2)(H), 1e-5)
