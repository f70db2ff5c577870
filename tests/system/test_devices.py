"""What can be shown about GPUs without one."""

import sys
import warnings

import pytest
import torch
from support import (
    FAIR,
    LEARNED,
    ONE_STEP,
    assert_close,
    assert_same_solution,
    channels,
    learned,
    quick_and_slow,
    seeded,
)
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchia
from torchia import layers, linalg
from torchia.cli import main
from torchia.engine import device_check, loop
from torchia.experiments import ChannelDataModule, launched_fabric, load_results, sweep
from torchia.kernels.support import LAUNCHERS
from torchia.linalg import elementwise, multiplier
from torchia.solvers.registry import NAMES, PRETRAINED, SOLVERS, build

pytestmark = pytest.mark.own_device
WAITING = (
    "_local_scalar_dense",
    "is_nonzero",
    "nonzero",
    "masked_select",
    "unique",
    "equal",
    "repeat_interleave",
    "linalg_",
    "cholesky",
    "lu_solve",
    "triangular_solve",
)


class NoWaiting(TorchDispatchMode):
    """Fails on whatever would make a GPU wait for the host, with `meta` standing in for the GPU."""

    def __init__(self, allowed=()):
        super().__init__()
        self.allowed = allowed

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name = function.overloadpacket.__name__
        inputs = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
        if any(x.is_meta for x in inputs):
            waits = any(word in name for word in WAITING) and name not in self.allowed
            assert not waits, f"{name} waits for the host"
            assert all(x.is_meta or x.ndim == 0 for x in inputs), f"{name} mixes devices"
            if name.startswith("index"):
                masks = [
                    x for x in tree_leaves(arguments[1]) if getattr(x, "dtype", 0) == torch.bool
                ]
                assert not masks, f"{name} has a shape that depends on the data"
        result = function(*arguments, **(keywords or {}))
        if name == "_to_copy" and "copy" not in self.allowed:
            assert result.device == inputs[0].device, "a copy between devices waits"
        return result


def on_meta(*size, **model):
    return channels(2, *size, dtype=torch.complex64, **model).to("meta").requires_grad_()


@pytest.mark.parametrize(
    "offence",
    [
        lambda x: x.real.sum().item(),
        lambda x: x[x.real > 0],
        lambda x: torch.linalg.eigh(x),
        lambda x: torch.ones(3).to(x.device),
        lambda x: x.index_select(0, torch.tensor([0])),
    ],
)
def test_the_watchdog_bites(offence):
    H = on_meta()
    with NoWaiting(), pytest.raises(AssertionError):
        offence(H)


@pytest.mark.parametrize("init", quick_and_slow(["svd"], "random"))
@pytest.mark.parametrize("name", [*(x for x in SOLVERS if x not in FAIR), *LEARNED])
@pytest.mark.slow
def test_forward_and_backward_never_wait(name, init):
    if name in LEARNED:
        solver = learned(name, 2)
    else:
        solver = build(name, **{} if name in ONE_STEP else {"max_iterations": 2, "tolerance": 0})
    allowed = []
    if name == "subspace_ia":  # a general eigenproblem has no form that does not wait
        allowed = ["linalg_eig", "linalg_inv_ex"]
    if name == "gauss_newton_ia":  # its one large system goes to the GPU's library
        allowed = ["linalg_cholesky_ex", "linalg_solve_triangular"]
    if name == "sum_rate":  # its fixed seed is on the host
        allowed = ["copy"]
    cells = [0, 0, 1] if solver.takes_serving else None
    solver, H = solver.to("meta"), on_meta(3, 2, 2 + (name == "zero_forcing"), serving=cells)
    power = torch.ones(H.shape[2], device="meta", requires_grad=True)
    with NoWaiting(allowed):
        solution = solver(H, power, 0.5, init, serving=cells)
        solution.sum_rate.sum().backward()
    assert all(field is None or field.is_meta for field in vars(solution).values())
    assert H.grad.is_meta
    assert power.grad.is_meta


def test_layers_metrics_and_unequal_antennas_never_wait():
    H, W = on_meta(), on_meta()[:, 0]
    nested = [[H[:, k, l, : k + 1, : 4 - l] for l in range(3)] for k in range(3)]
    with NoWaiting():
        reception, gains = layers.Reception.of(H, W), W.real[..., 0].square()
        outputs = [
            layers.MMSEReceiver()(reception),
            layers.ReverseLinkMMSE(True)(H, W, layers.Transmission.at_equal_power(W)),
            layers.PrewhitenedSVD()(H, W, reception).vectors,
            layers.Waterfilling()(gains).powers,
            layers.SoftplusWaterfilling()(gains).powers,
            *(
                f(H, W)
                for f in (torchia.sum_rate, torchia.stream_sinr, torchia.interference_leakage)
            ),
            torchia.ReconfigurablePrecoder(1, 0)(nested, 3.0).sum_rate,
        ]
        sum(output.abs().sum() for output in outputs).backward()
    assert H.grad.is_meta


class CountLooks(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        is_look = function.overloadpacket.__name__ in ("_local_scalar_dense", "is_nonzero")
        self.count += is_look
        return function(*arguments, **(keywords or {}))


class CountOperations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.count += not function.is_view
        return function(*arguments, **(keywords or {}))


@pytest.mark.parametrize(
    "size",
    [
        *((3, 3, n, n) for n in (1, 2, 3, 4, 5, 16)),
        *((12, 3, 4, 4), (42, 7, 4, 64), (190, 19, 2, 64), (16, 1, 4, 512), (500, 500, 1, 1)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_wmmse_iteration_on_a_gpu_takes_few_operations(size):
    H, counts = torch.empty(2, *size, dtype=torch.complex64, device="meta"), []
    for iterations in (1, 2):
        with CountOperations() as counted:
            serving = [k * size[1] // size[0] for k in range(size[0])]
            torchia.WMMSEPrecoder(iterations, 0)(H, serving=serving)
        counts.append(counted.count)
    assert counts[1] - counts[0] <= 500


def test_validation_can_be_switched_off(monkeypatch):
    monkeypatch.setattr(linalg.basic, "LAPACK_DEVICES", set())
    H, ones, network = channels(), torch.ones(3), torchia.ReconfigurablePrecoder.unfolded(2)
    with CountLooks() as checked:
        expected = network(H, ones, ones)
    with torchia.skip_validation(), CountLooks() as unchecked:
        found = network(H, ones, ones)
        found.sum_rate.sum().backward()
    assert unchecked.count == 0 < checked.count
    assert_same_solution(found, expected)
    with pytest.raises(ValueError, match="power must"):
        network(H, -ones)


@pytest.mark.parametrize("name", ["reconfigurable", "wmmse"])
def test_looking_every_few_iterations_changes_nothing(name, monkeypatch):
    def run():
        H = channels(12).requires_grad_()
        with CountLooks() as looks:
            solution = SOLVERS[name](30, 0.02, history=True)(H, 10.0)
        return solution, torch.autograd.grad(solution.sum_rate.sum(), H)[0], looks.count

    expected, expected_gradient, many = run()
    monkeypatch.setattr(loop, "CHECK_PERIODS", {})
    found, gradient, few = run()
    assert len(found.iterations.unique()) > 4
    assert_same_solution(found, expected, 1e-9)
    assert_close(gradient, expected_gradient, 1e-7)
    assert few <= many - found.iterations.max() // 2


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 12, 16, 33])
def test_elementwise_eigh_on_hard_spectra(size):
    ramp = torch.linspace(0, 1, size).double()
    spectra = [
        ramp,
        10 ** (-14 * ramp),
        (ramp > 0.5).double(),
        1 + 1e-8 * ramp,
        0 * ramp,
        (ramp == 1) * 1e30,
    ]
    basis = torch.linalg.qr(
        torch.randn(400 // size**2 + 2, 1, size, size, dtype=torch.complex128, generator=seeded())
    ).Q
    expected = torch.stack(spectra).sort().values.expand(len(basis), -1, -1)
    scale = expected.amax(-1, keepdim=True).clamp_min(1)
    matrix = (basis * expected[..., None, :]) @ basis.mH
    values, vectors = elementwise.eigh(matrix)
    assert_close(values / scale, expected / scale, 1e-13)
    assert_close((matrix @ vectors - vectors * values[..., None, :]) / scale[..., None], 0.0, 1e-13)
    assert_close(vectors.mH @ vectors - torch.eye(size), 0.0, 1e-13)


@pytest.mark.parametrize("size", [1, 2, 4, 9])
@pytest.mark.parametrize("has_lapack", [False, True])
def test_the_multiplier_is_found_on_hard_spectra(has_lapack, size, monkeypatch):
    """Each root is planted. The loads differ so much that the power has wide plateaus."""
    draws = torch.rand(3, 2000, 1, size, dtype=torch.float64, generator=seeded())
    values, shares, root = 10 ** (-6 * draws[0]), 10 ** (-3 * draws[1]), 10 ** (3 - 9 * draws[2])
    values[::2, :, 1:2], root = 0, root[..., :1]
    loads = (shares / shares.sum(-1, keepdim=True)).sqrt() * (values + root)
    noise = torch.randn(2000, 1, size, size, dtype=torch.complex128, generator=seeded(1))
    basis = torch.linalg.qr(noise).Q
    covariance, wanted = (basis * values[..., None, :]) @ basis.mH, basis * loads[..., None, :]
    monkeypatch.setattr(multiplier, "has_lapack", lambda matrices: has_lapack)
    systems = multiplier.Systems(covariance[:, None])
    mu = multiplier.least_multiplier(systems, wanted[:, None], 1e-14 * values.sum(-1))
    assert_close((loads / (values + mu[..., None])).square().sum(-1), 1.0, 1e-7)


@pytest.fixture
def untried_device(monkeypatch):
    """The CPU, treated as a GPU whose kernel has yet to prove itself."""
    monkeypatch.setattr(device_check, "CHECKED_DEVICES", {"cpu"})
    monkeypatch.setattr(device_check, "_failures", {})
    monkeypatch.setattr(device_check, "_warned", set())
    monkeypatch.setattr(device_check, "WORTH_COMPILING", 0)
    from torchia.kernels.cpu import launcher

    return launcher


@pytest.mark.parametrize("name", ["reconfigurable", "max_sinr", "wmmse", "sum_rate"])
def test_a_sound_kernel_is_checked_once_and_used(name, untried_device, monkeypatch):
    sizes, launch = [], untried_device.launch

    def counted(form, step, problem, *rest):
        sizes.append(len(problem.channels))
        return launch(form, step, problem, *rest)

    monkeypatch.setattr(untried_device, "launch", counted)
    for _ in range(2):
        build(name, max_iterations=2)(channels(5))
    assert sizes[0] == 3
    assert set(sizes[1:]) == {5}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("missing", r"extra \[cuda\]"),
        ("crash", "RuntimeError: no kernel image"),
        ("wrong", "differ"),
        ("nan", "differ"),
    ],
)
def test_a_faulty_kernel_warns_once_or_raises(fault, reason, untried_device, monkeypatch):
    launch = untried_device.launch

    def faulty(*arguments):
        if fault == "crash":
            raise RuntimeError("no kernel image")
        outcome = launch(*arguments)
        return outcome._replace(rates=outcome.rates * (1.001 if fault == "wrong" else torch.nan))

    monkeypatch.setattr(untried_device, "launch", faulty)
    if fault == "missing":
        monkeypatch.setitem(sys.modules, LAUNCHERS["cpu"], None)
    H, solver = channels(), torchia.ReconfigurablePrecoder
    with pytest.warns(UserWarning, match=reason):
        found = solver(3)(H)
    assert_same_solution(found, solver(3, backend="torch")(H))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver(3)(H)
    with pytest.raises(ValueError, match=reason):
        solver(3, backend="fused")(H)


def test_networks_that_move_to_double_precision_have_that_kernel_checked(untried_device):
    torchia.WMMSEPrecoder(2)(channels(dtype=torch.complex64), 1e8)
    assert {dtype for *_, dtype in device_check._failures} == {torch.complex64, torch.complex128}


@pytest.mark.parametrize("name", NAMES)
def test_another_default_device_changes_nothing_for_channels_on_the_cpu(name):
    def solve():
        options = {} if name in (*PRETRAINED, *ONE_STEP) else {"max_iterations": 2}
        with torch.device("cpu"):
            solver = build(name, **options)
        solution = solver(H, 10.0, init="random", generator=seeded())
        return solution.sum_rate, torchia.sum_rate(H, solution.beamformers)

    H = channels().requires_grad_(name != "max_sinr")
    with torch.device("meta"):
        found = solve()
    assert_close(torch.stack(found), torch.stack(solve()), 0)


def test_networks_are_built_on_the_default_device():
    with torch.device("meta"):
        networks = [
            build(name, pretrained=False, design=design, layers=1)
            for name in PRETRAINED
            for design in ("basic", "general")
        ]
        assert all(net(torchia.ricean_channels(2, device="meta")).rates.is_meta for net in networks)
    assert all(weight.is_meta for network in networks for weight in network.parameters())


def test_sweeps_and_training_data_keep_their_numbers_under_another_default_device(tmp_path):
    def results(folder):
        grid = {"size": "2x2x2", "kappa": 1, "estimation_error": 0.1}
        solvers = {"a": {"solver": "wmmse", "max_iterations": 2}}
        config = {"count": 3, "grid": grid, "init": "random", "solvers": solvers, "weights": [1, 2]}
        run = sweep(config, {"output": tmp_path / folder}, launched_fabric("cpu"))
        data = ChannelDataModule(validation_size=2, batch_size=2)
        batches = [data.training_batch(0, 0, 0), *data.val_dataloader()]
        return [load_results(run, "a")["rates"], *(x for batch in batches for x in batch[:2])]

    with torch.device("meta"):
        found = results("meta")
    for ours, expected in zip(found, results("cpu"), strict=True):
        assert_close(ours, expected, 0)


def test_bench_reports_agreement(capsys):
    assert main(["bench", "--channels", "8", "--iterations", "2"]) == 0
    printed = capsys.readouterr().out
    rows = [line.split(" | ") for line in printed.splitlines() if "complex" in line]
    assert len(rows) == 8
    assert all(float(row[2]) < (1e-2 if row[1] == "complex64" else 1e-8) for row in rows)
    assert torch.__version__ in printed


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
@pytest.mark.parametrize(
    "command",
    [
        "bench --device cuda",
        "solve h.npy --snr-db 0 --device cuda",
        "sweep figure1 --device cuda",
        "fit --config unfold --trainer.accelerator gpu",
    ],
)
def test_an_absent_gpu_gets_a_clear_error(command, capsys):
    assert main(command.split()) == 2
    assert "one that is present (cpu), got 'cuda'" in capsys.readouterr().err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_training_step_can_be_captured_in_a_cuda_graph():
    network, H = torchia.ReconfigurablePrecoder.unfolded(2).cuda(), channels(64).cuda()

    def step():
        with torchia.skip_validation():
            return torch.autograd.grad(network(H, 10.0).sum_rate.mean(), list(network.parameters()))

    with torch.cuda.stream(torch.cuda.Stream()):
        expected = step()
    torch.cuda.synchronize()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = step()
    graph.replay()
    assert_close(*(torch.cat([g.flatten() for g in grads]) for grads in (found, expected)), 1e-5)
