"""A user's class, step, layer or override either runs and is scored truly, or is refused."""

import copy
import math
import pickle
import shlex

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from support import assert_close, assert_same_solution, channels

import torchia
from torchia import ReconfigurablePrecoder, UnfoldedPrecoder, WMMSEPrecoder, layers
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule, load_results, sweep
from torchia.layers import Transmission

pytestmark = pytest.mark.own_device
H = channels(5, dtype=torch.complex64)


def matched(H):
    W = H.diagonal(dim1=1, dim2=2).movedim(-1, 1).mH
    return W / W.norm(dim=(-2, -1), keepdim=True)


class Honest(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, H, power):
        assert power.shape == (len(H), 1)
        return matched(H) * (self.gain * power.sqrt())[..., None, None]


class Loud(Honest):
    def forward(self, H, power):
        return 100 * super().forward(H, power)


class Scribbling(Honest):
    def forward(self, H, power):
        sent = super().forward(H.clone(), power.clone())
        H *= 3
        power *= 3
        return sent


class Plain:
    def __call__(self, H, power):
        return matched(H) * power.sqrt()[..., None, None]


class ForNumbers(torch.nn.Module):
    """As classes for released sweeps could be written."""

    def forward(self, H, power):
        return matched(H) * math.sqrt(power)


class Broadcasting(torch.nn.Module):
    """With a tensor `[B, 1]` it would run, and give other beamformers."""

    def forward(self, H, power):
        return matched(H) * (torch.ones(len(H)) / power).sum().rsqrt() * len(H) ** 0.5


class LoudSolver(WMMSEPrecoder):
    def __init__(self):
        super().__init__(2)
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, H, power, **call):
        return 100 * self.gain * super().forward(H, power, **call).beamformers


class Mixed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mixing = torch.nn.Parameter(torch.eye(4, dtype=torch.complex64))

    def forward(self, H, power):
        return layers.BudgetProjection()(100 * matched(H) @ self.mixing, power)


def fitted(module, file=None):
    data = ChannelDataModule(
        file=file,
        snr_db=(10, 10),
        validation_snr_db=[10],
        validation_size=2,
        steps_per_epoch=1,
        batch_size=2,
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_epochs=1, enable_model_summary=False, **quiet)
    trainer.fit(module, data)
    return trainer


def by_solve(name):
    words = f"solve h.npy --snr-db 10 --solver test_user_code.{name} --output s.npz"
    if main(shlex.split(words)):
        raise ValueError("refused")
    return torchia.load_solution("s.npz").sum_rate


def by_sweep(name):
    solvers = {"mine": f"test_user_code.{name}"}
    run = sweep({"channels": {"file": "h.npy"}, "grid": {"snr_db": 10}, "solvers": solvers})
    return load_results(run, "mine")["sum_rate"]


def by_fit(name):
    module = UnfoldingModule(precoder=globals()[name](), learning_rate=0)
    return fitted(module, "h.npy").callback_metrics["val/sum_rate"][None]  # of the last network


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)


@pytest.mark.parametrize(
    ("program", "name"),
    [
        *((x, name) for x in (by_solve, by_sweep, by_fit) for name in ("Scribbling", "Mixed")),
        *((by_sweep, name) for name in ("Plain", "ForNumbers", "Broadcasting")),
        (by_solve, "Plain"),
    ],
)
def test_every_program_scores_a_class_on_the_channels_as_they_came(program, name):
    if name == "Mixed":
        np.save("h.npy", H.cdouble())
    found = program(name)
    assert_close(found, torchia.sum_rate(H, matched(H), 0.1)[-len(found) :], 1e-4)


@pytest.mark.parametrize("name", ["Loud", "LoudSolver"])
@pytest.mark.parametrize("program", [by_solve, by_sweep, by_fit])
def test_every_program_refuses_a_class_over_budget(program, name, capsys):
    with pytest.raises(ValueError, match=r"refused|spends") as caught:
        program(name)
    assert "spends 1e+04 times its own" in str(caught.value) + capsys.readouterr().err


class Step(torch.nn.Module):
    takes_budgets = True

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, problem, state, reception):
        return self.function(problem, state)


class Iterated(torchia.IterativeSolver):
    takes_serving = takes_budgets = True

    def __init__(self, function):
        super().__init__(3)
        self.function = function

    def step(self, problem, state, reception, iteration):
        return Transmission.of_beamformers(self.function(problem, state))


WITH_A_STEP = [lambda function: UnfoldedPrecoder(Step(function), 2), Iterated]


def one_antenna(problem, state):
    return torch.zeros_like(state.precoders) + torch.eye(*state.precoders.shape[-2:])[
        0
    ] * torch.eye(state.precoders.shape[-2], 1)


@pytest.mark.parametrize("make", WITH_A_STEP, ids=["unfolded", "iterative"])
@pytest.mark.parametrize(
    "call", [{"per_antenna": True}, {"serving": np.tri(3, dtype=bool)}], ids=str
)
def test_a_step_must_keep_every_budget_and_is_told_how(make, call):
    with pytest.raises(ValueError, match=r"spends \d times its own.*problem\.project"):
        make(one_antenna)(H, 2.0, **call)
    sent = make(lambda problem, x: problem.project(one_antenna(problem, x)))(H, 2.0, **call)
    spent = sent.beamformers.abs().square().sum(-1)
    assert_close((spent.sum(1) if "serving" in call else spent).flatten(1).amax(-1), 2.0, 1e-5)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("make", WITH_A_STEP, ids=["unfolded", "iterative"])
def test_a_step_that_changes_the_channels_is_refused(make, mode):
    def scribble(problem, state):
        problem.channels.mul_(3)
        return state.beamformers

    with mode(), pytest.raises(ValueError, match="changed them in place"):
        make(scribble)(H)


class Remembering(torchia.IterativeSolver):
    """Its step depends on the iteration and on all the states so far."""

    def step(self, problem, state, reception, iteration):
        ahead = problem.direct_links.mH @ reception.mmse_filters()
        total = ahead / (1 + iteration) ** 3 + (state.memory[0] if state.memory else 0)
        return Transmission.at_equal_power(total)._replace(memory=(total,))


@pytest.mark.parametrize("tolerance", [0, 1e-2])
@pytest.mark.parametrize("steps", [1, 3, 50])
@pytest.mark.parametrize(
    "make",
    [
        Remembering,
        lambda *a, **k: ReconfigurablePrecoder(
            *a, waterfilling=layers.SoftplusWaterfilling(0.2), **k
        ),
    ],
    ids=["memory", "gates"],
)
def test_backward_steps_changes_no_value(make, steps, tolerance):
    X = channels(6).requires_grad_()
    whole, cut = (make(12, tolerance, backward_steps=n)(X, 10.0) for n in (None, steps))
    assert not tolerance or len(whole.iterations.unique()) > 1
    assert_same_solution(cut, whole, 1e-9)
    gradients = [torch.autograd.grad(x.sum_rate.sum(), X)[0] for x in (cut, whole)]
    assert torch.allclose(*gradients, atol=1e-8) == (steps == 50)


class Halved(WMMSEPrecoder):
    def update(self, *arguments):
        return super().update(*arguments) / 2


@pytest.mark.parametrize("pretrained", [False, True])
def test_a_subclass_is_unfolded_with_its_update(pretrained):
    network = Halved.unfolded(pretrained=pretrained)
    found = network(H, 10.0)
    assert (found.sum_rate < WMMSEPrecoder.unfolded(pretrained=pretrained)(H, 10.0).sum_rate).all()
    if not pretrained:
        assert_close(found.rates, Halved(10, 0)(H, 10.0).rates, 1e-3)
    for twin in (pickle.loads(pickle.dumps(network)), copy.deepcopy(network)):
        assert_same_solution(twin(H, 10.0), found)


def test_a_subclass_with_a_step_of_its_own_is_told_how_to_unfold():
    class Stepping(WMMSEPrecoder):
        def step(self, *arguments):
            return super().step(*arguments)

    with pytest.raises(ValueError, match=r"UnfoldedPrecoder\(Stepping\(\)\)"):
        Stepping.unfolded()


@pytest.mark.parametrize("method", ["begin", "step", "objective", "finish"])
@pytest.mark.parametrize(
    "base",
    [WMMSEPrecoder, ReconfigurablePrecoder, torchia.MaxSINRPrecoder, torchia.GaussNewtonIAPrecoder],
)
def test_no_kernel_ignores_an_override(base, method):
    calls = []

    def noted(self, *arguments):
        calls.append(method)
        return getattr(base, method)(self, *arguments)

    kind = type("Mine", (base,), {method: noted})
    kind(max_iterations=2)(H)
    assert calls
    with pytest.raises(ValueError, match="overridden methods"):
        kind(backend="fused")(H)


def test_a_class_gets_a_number_if_it_needs_one_at_any_snr():
    solvers = {"mine": "test_user_code.ForLargeNumbers"}
    run = sweep({"channels": {"file": "h.npy"}, "grid": {"snr_db": [20, 0]}, "solvers": solvers})
    found = load_results(run, "mine", snr_db=20)["sum_rate"]
    assert_close(found, torchia.sum_rate(H, matched(H), 0.01), 1e-4)


class ForLargeNumbers(torch.nn.Module):
    def forward(self, H, power):
        return matched(H) * (10 if isinstance(power, float) and power > 50 else 1)


def test_an_objective_of_changed_channels_is_not_reported_and_an_unused_init_is_refused():
    def amplifying(H, power):
        return torchia.WMMSEPrecoder(2, history=True)(H.mul_(30), power)

    solver = torchia.solvers.own_module.as_solver(amplifying)
    assert solver(H).history is None
    with pytest.raises(ValueError, match="takes no argument init"):
        solver(H, init=matched(H))


@pytest.mark.parametrize("method", ["begin", "step"])
def test_channels_that_are_changed_behind_autograd_s_back_are_noticed(method):
    def changing(self, problem, *rest):
        problem.links.data *= 3
        return getattr(WMMSEPrecoder, method)(self, problem, *rest)

    with pytest.raises(ValueError, match="changed them in place"):
        type("Changing", (WMMSEPrecoder,), {method: changing})(2)(H)
