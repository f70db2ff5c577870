"""Researchers' own modules and losses, in training, `solve` and sweeps."""

import runpy
import shlex
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from own_precoders import Matched, second_user
from support import DATA, assert_close, assert_same_solution, channels, quick_and_slow
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchia
from torchia import WMMSEPrecoder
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
