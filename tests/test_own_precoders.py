"""Researchers' own modules, steps, layers and losses."""

import dataclasses
import pickle
import runpy
import shlex
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from own_precoders import Matched, second_user
from support import DATA, FIELDS, assert_close, assert_same_solution, channels, quick_and_slow
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia import UnfoldedPrecoder, WMMSEPrecoder, layers
from torchia.cli import main
from torchia.experiments import ChannelDataModule, UnfoldingModule, load_results, sweep

pytestmark = pytest.mark.own_device
EXAMPLES = DATA.parents[1] / "examples"
CLASS = "own_precoders.Matched"


def trained(precoder=None, steps=30, data=None, **options):
    module = UnfoldingModule(precoder=precoder, learning_rate=0.1, **options)
    sizes = {"batch_size": 16, "validation_size": 8, "validation_snr_db": [20], **(data or {})}
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, ChannelDataModule(steps_per_epoch=steps, **sizes))
    return trainer


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    words = (
        f"fit --model.precoder {CLASS} --model.precoder.users 2 --model.exact max_sinr "
        "--model.loss own_precoders.second_user --data.users 2 --data.steps_per_epoch 10 "
        "--data.validation_size 16 --data.validation_snr_db [10] --trainer.max_epochs 2 "
        f"--trainer.accelerator cpu --trainer.default_root_dir {folder}"
    )
    assert main(shlex.split(words)) == 0
    return folder / "lightning_logs/version_0/checkpoints/last.ckpt"


def rates_of(checkpoint, H, power):
    module = torchia.load_precoder(checkpoint, into=Matched(2))
    return torchia.sum_rate(H, module(H, torch.tensor([[power]])))


def test_fit_logs_a_class_beside_the_chosen_solver(checkpoint):
    events = EventAccumulator(str(checkpoint.parents[1])).Reload()
    H = ChannelDataModule(users=2, validation_size=16).held_out
    ours, exact = (events.Scalars(f"val/{x}")[-1].value for x in ("sum_rate", "exact_sum_rate"))
    assert_close(ours, rates_of(checkpoint, H, 10.0).mean(), 1e-4)
    assert_close(exact, torchia.MaxSINRPrecoder()(H, 10.0).sum_rate.mean(), 1e-4)
    first, second = torchia.load_precoder(checkpoint, into=Matched(2)).logits
    assert first < 0 < second


def test_its_checkpoint_works_in_solve_and_in_a_sweep(checkpoint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    H = channels(5, 2, dtype=torch.complex64)
    np.save("h.npy", H)
    words = f"solve h.npy --power-dbm 3 --noise-dbm -7 --checkpoint {checkpoint} --output s.npz"
    assert main([*words.split(), "--solver", CLASS]) == 0
    solution = torchia.load_solution("s.npz")
    assert_close(solution.sum_rate, rates_of(checkpoint, H, 10.0), 1e-4)
    assert_close(torchia.user_rates(H, solution.beamformers, 10**-0.7), solution.rates, 1e-4)
    assert_close(
        solution.precoders * solution.powers.sqrt()[..., None, :], solution.beamformers, 1e-6
    )
    sinr = torchia.stream_sinr(H, solution.beamformers, 10**-0.7, receivers=solution.receivers)
    assert_close((1 + sinr).log2().sum(-1), solution.rates, 1e-4)
    solvers = {"mine": {"checkpoint": str(checkpoint), "solver": CLASS}}
    run = sweep(
        {"channels": {"file": "h.npy"}, "grid": {"snr_db": 10}, "solvers": solvers, "output": "r"}
    )
    assert_close(load_results(run, "mine")["sum_rate"], solution.sum_rate, 1e-4)


def test_a_checkpoint_imports_nothing_by_itself(checkpoint, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "planted.py").write_text("class Module: ...")
    content = torch.load(checkpoint, weights_only=True)
    content["torchia"]["recipe"]["class"] = "planted.Module"
    torch.save(content, "other.ckpt")
    np.save("h.npy", channels(2, 2))
    assert main(shlex.split("solve h.npy --snr-db 0 --checkpoint other.ckpt")) == 2
    assert "'planted.Module', and a checkpoint never imports" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"solvers\.a: .*never imports"):
        sweep({"solvers": {"a": {"checkpoint": "other.ckpt"}}, "output": "r"})
    assert "planted" not in sys.modules


def test_the_stored_checkpoint_of_format_2_gives_its_stored_solution(tmp_path):
    np.save(tmp_path / "h.npy", np.load(DATA / "steps.npz")["strong.channels"])
    words = f"solve {tmp_path}/h.npy --snr-db 20 --solver {CLASS} --output {tmp_path}/s.npz"
    assert main([*words.split(), "--checkpoint", str(DATA / "checkpoint_v2.ckpt")]) == 0
    expected = torchia.load_solution(DATA / "checkpoint_v2_solution.npz")
    assert_same_solution(torchia.load_solution(tmp_path / "s.npz"), expected, 1e-5)


def test_weights_and_functions_of_the_rates_decide_who_is_served():
    for options in (
        {"weights": [0, 1, 0]},
        {"weights": [0, 1, 0], "loss": "sum_rate"},
        {"loss": second_user},
    ):
        precoder = Matched()
        trained(precoder, **options)
        assert precoder.logits.sign().tolist() == [-1, 1, -1]


@pytest.mark.parametrize("solver", ["reconfigurable", "wmmse"])
def test_weighted_figures_are_logged_for_both_networks_and_their_solvers(solver):
    trainer, weights = trained(solver=solver, layers=1, steps=1, weights=[3, 0, 1]), [3.0, 0, 1]
    H, call = trainer.datamodule.held_out, {"weights": weights} if solver == "wmmse" else {}
    exact = torchia.solvers.registry.build(solver)
    for tag, solved in {"sum_rate": trainer.model.precoder, "exact_sum_rate": exact}.items():
        expected = (solved(H, 100.0, **call).rates @ torch.tensor(weights)).mean()
        assert_close(trainer.callback_metrics[f"val/{tag}"], expected, 1e-3)


def test_a_module_trains_on_cells():
    precoder = Matched(4)
    trained(precoder, 3, {"users": 4, "serving": [0, 0, 1, 1]}, exact=WMMSEPrecoder(5))
    assert precoder.logits.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precoder": Matched(projects=False)}, r"20\.25 times.*torchia\.layers\.BudgetProjection"),
        ({"precoder": torch.nn.CosineSimilarity()}, None),
        ({"precoder": Matched}, r"precoder must be a torch\.nn\.Module instance"),
        ({"precoder": Matched(), "loss": "magic"}, "loss must be one of"),
        ({"precoder": Matched(), "loss": "no.such"}, r"loss 'no\.such' cannot be imported"),
        ({"precoder": Matched(), "loss": torch.neg}, r"one number per network, got \[8, 3\]"),
        ({"precoder": Matched(), "loss": lambda rates: rates.sum(-1) / 0}, "loss must be finite"),
        ({"precoder": Matched(), "weights": [1, 2]}, "one for each of 3 users"),
        ({"precoder": Matched(), "exact": 3}, "exact must be a solver"),
        ({"layers": 1, "loss": torch.mean}, "leave out the mean"),
    ],
)
def test_mistakes_in_training_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message or "must have parameters"):
        trained(steps=1, **options)


def test_the_projection_scales_each_transmitter_down_and_never_up():
    W, serving = channels(6, 4, 3, 2)[:, 0].requires_grad_(), [2, 0, 2, 0]
    power = torch.tensor([13.0, 1, 9], dtype=torch.float64, requires_grad=True)

    def project(W, power):
        return layers.BudgetProjection()(W, power, serving=serving)

    energy = W.abs().square().sum((-2, -1))
    scale = (power[serving] / (energy + energy[:, [2, 3, 0, 1]])).clamp_max(1).sqrt()
    assert 0 < (scale < 1).float().mean() < 1
    assert_close(project(W, power), W * scale[..., None, None], 1e-14)
    assert torch.autograd.gradcheck(project, (W, power), fast_mode=True)
    assert not project(W, 0.0).any()
    with pytest.raises(ValueError, match="power must broadcast"):
        layers.BudgetProjection()(W, [1.0, 2.0])


def test_wmmse_s_layers_meet_their_equations():
    H, W, seen = channels(1, 3, 3, 4), torch.linalg.qr(channels(1, 3, 4, 2, seed=1)[:, 0]).Q, {}
    solver = WMMSEPrecoder(1, 0)
    for name, layer in solver.named_children():
        layer.register_forward_hook(lambda _, x, y, name=name: seen.update({name: y[0]}))
    solver(H, init=W)
    arrivals, eye = H[0] @ W / 2**0.5, torch.eye(4)
    for k, (U, M, sent) in enumerate(zip(*seen.values(), strict=True)):
        total = eye[:3, :3] + (arrivals[k] @ arrivals[k].mH).sum(0)
        assert_close(total @ U, arrivals[k, k], 1e-12)
        assert_close(M @ (eye[:2, :2] - U.mH @ arrivals[k, k]), eye[:2, :2], 1e-12)
        echoes = H[0, :, k].mH @ seen["receiver"]
        rest = echoes[k] @ M - (echoes @ seen["weighting"] @ echoes.mH).sum(0) @ sent
        assert_close(rest, rest.norm() * sent, 1e-9)  # `mu W`, at unit power


class Unweighted(torch.nn.Module):
    def __init__(self, sign=1):
        super().__init__()
        self.sign = sign

    def forward(self, reception, noise):
        return self.sign * (reception.signal.mH @ reception.signal * 0 + torch.eye(4))


def test_wmmse_with_its_weights_replaced_is_the_mmse_design():
    H, mmse = channels(), torchia.MMSEPrecoder(4, 5, 0, check_feasibility=False)
    assert_close(
        WMMSEPrecoder(5, 0, weighting=Unweighted())(H, 9.0).rates, mmse(H, 9.0).rates, 1e-8
    )
    with pytest.raises(ValueError, match="weighting must return Hermitian positive definite"):
        WMMSEPrecoder(weighting=Unweighted(-1))(H)
    with pytest.raises(ValueError, match="replaced layers"):
        WMMSEPrecoder(backend="fused", weighting=Unweighted())(H)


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


def test_a_solution_is_indexed_detached_and_moved():
    H = channels((2, 3)).requires_grad_()
    solver = WMMSEPrecoder(2, 0, history=True)
    solution = solver(H)
    mask = torch.tensor([[True, False, True], [False, False, True]])
    for index in (1, -1, (0, 2), slice(1), (..., 1), mask, [1, 1, 0], (None, slice(None), [2])):
        alone = solver(H[(*(index if isinstance(index, tuple) else [index]), *[slice(None)] * 4)])
        assert_same_solution(solution[index], alone, 1e-12)
    assert len([*solution]) == 2
    with pytest.raises(IndexError, match=r"batch \[2, 3\]"):
        solution[0, 0, 0]
    assert solution[0].sum_rate.requires_grad
    assert not any(getattr(solution.detach(), name).requires_grad for name in FIELDS)
    expected = solver(H.detach().cfloat())
    for single in (torch.complex64, torch.float32, expected.rates):
        for name in FIELDS:
            values = getattr(solution.to(single), name)
            assert_close(values, getattr(solution, name), 1e-6)
            assert values.dtype == getattr(expected, name).dtype
    moved = dataclasses.replace(solution, history=None).to(device="meta")
    assert moved.history is None
    assert (moved.streams.is_meta, moved.precoders.dtype) == (True, torch.complex128)
    with pytest.raises(ValueError, match="dtype must be of single or double"):
        solution.to(torch.int64)


@pytest.mark.parametrize("is_whole", quick_and_slow([False], True))
@pytest.mark.parametrize(
    ("name", "baseline"),
    [("unfolded_gradient_ascent", "Fixed steps"), ("power_control_perceptron", "Full power")],
)
def test_the_examples_train_log_and_draw(name, baseline, is_whole, tmp_path, capsys):
    path = EXAMPLES / f"{name}.py"
    assert len(path.read_text().splitlines()) < 60
    with torch.random.fork_rng():
        torch.manual_seed(0)
        runpy.run_path(str(path))["main"](*(2, 100) if is_whole else (1, 2), folder=str(tmp_path))
    assert (tmp_path / "comparison.png").stat().st_size > 10_000
    assert (
        EventAccumulator(str(tmp_path / "lightning_logs/version_0"))
        .Reload()
        .Scalars("val/sum_rate")
    )
    lines = [x.split(": ") for x in capsys.readouterr().out.splitlines() if x.endswith("bit/s/Hz")]
    rates = {label: float(text.split()[0]) for label, text in lines}
    assert not is_whole or next(iter(rates.values())) > 1.02 * rates[baseline]


def test_a_precoder_that_is_assigned_later_is_the_one_that_trains():
    module, later = UnfoldingModule(layers=1), WMMSEPrecoder.unfolded(2)
    module.precoder = later
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    data = ChannelDataModule(steps_per_epoch=2, validation_size=4, validation_snr_db=[10])
    trainer.fit(module, data)
    for tag, solver in {"sum_rate": later, "exact_sum_rate": WMMSEPrecoder()}.items():
        expected = solver(data.held_out, 10.0).sum_rate.mean()
        assert_close(trainer.callback_metrics[f"val/{tag}"], expected, 1e-3)
    assert module.recipe == later.recipe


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
