"""The table of docs/derivatives.md, over every solver, layer and metric, and its footnotes."""

from pathlib import Path

import pytest
import torch
import transform_checks as checks
from support import (
    FAIR,
    LEARNED,
    ONE_STEP,
    assert_close,
    channels,
    learned,
    perturbed,
    quick_and_slow,
)
from torch import func
from transform_checks import CHECKS, H

import torchia
from torchia import fusion, layers
from torchia.layers import Problem, Reception, Transmission
from torchia.problem.topology import Topology
from torchia.solvers.registry import NAMES, PRETRAINED, build

pytestmark = [
    pytest.mark.own_device,
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit"),
]
PAGE = (Path(__file__).parents[2] / "docs" / "derivatives.md").read_text("utf-8")
_, _, *ROWS = (
    line[2:-2].split(" | ")
    for line in PAGE[PAGE.index("| Transform") :].split("\n\n")[0].splitlines()
)
TABLE = {transform: cells for transform, *cells in ROWS}
ITERATIVE, FIXED, SUM_RATE, FAIRNESS, PARTS = range(5)
W = channels(2, 3, 2, 2, seed=9)[:, 0]
ONE_STREAM = W[..., :1]


class Subject(torch.nn.Module):
    """`call(part, H)`, with every number of its results weighed into one per network."""

    def __init__(self, part, call):
        super().__init__()
        self.part, self.call = part, call

    def forward(self, H):
        return self.call(self.part, H)


@torch.compiler.disable  # compiling the tests' own arithmetic would only take time
def weighed(*results):
    parts = [torch.view_as_real(x) if x.is_complex() else x for x in results]
    flat = torch.cat([x.reshape(2, -1) for x in parts], 1)
    return flat @ torch.arange(1.0, flat.shape[1] + 1, dtype=flat.dtype).cos()


def solver(name, **options):
    if name in LEARNED:
        return learned(name, 2).requires_grad_(False)
    short = {"max_iterations": 2, "tolerance": 0} | ({"starts": 1} if name == "sum_rate" else {})
    return build(name, **{} if name in ONE_STEP else short | options)


def heard(H):
    return Reception.of(H, W)


@torch.compiler.disable
def gains(H):
    return Reception.of(H, W).interference.diagonal(0, -2, -1).real


with fusion.using("torch"):  # collecting the tests compiles nothing
    SENT = Transmission.of_beamformers(W)
PAIRS, WEIGHTS = Topology((0, 1, 2), (2,) * 3, (2,) * 3), W @ W.mH + torch.eye(2)
LAYERS = {
    "MMSEReceiver": lambda layer, H: [layer(heard(H))],
    "ReverseLinkMMSE": lambda layer, H: [layer(H, W, SENT)],
    "PrewhitenedSVD": lambda layer, H: layer(H, W, heard(H))[:2],
    "Waterfilling": lambda layer, H: layer(gains(H))[:1],
    "SoftplusWaterfilling": lambda layer, H: layer(gains(H) / 4)[:2],
    "MMSEEstimator": lambda layer, H: [layer(heard(H))],
    "MSEWeights": lambda layer, H: [layer(heard(H))],
    "BudgetedTransmitter": lambda layer, H: [layer(Problem(H, None, PAIRS), W, WEIGHTS)],
    "BudgetProjection": lambda layer, H: [layer(H[:, 0], 3.0)],
    "LearnedLoading": lambda layer, H: [layer(heard(H))],
    "LearnedRelaxation": lambda layer, H: [layer(heard(H))],
    "LearnedTemperature": lambda layer, H: [layer(gains(H))],
}
SOLVER_NAMES = [*NAMES, "general_unfolded_wmmse"]
METRICS = ["user_rates", "sum_rate", "stream_sinr", "interference_leakage"]


def subject(name, **options):
    if name in FAIR:  # with single antennas its optimum is global, and so smooth
        return Subject(
            solver(name, **options), lambda part, H: part(H[..., :1, :1], 10.0).objective
        )
    if name in SOLVER_NAMES:
        return Subject(solver(name, **options), lambda part, H: part(H, 10.0).sum_rate)
    if name in LAYERS:
        layer = getattr(layers, name)(*[0.3] * (name == "SoftplusWaterfilling"))
        layer = perturbed(layer).requires_grad_(False)
        return Subject(layer, lambda part, H: weighed(*LAYERS[name](part, H)))
    metric = getattr(torchia, name.removeprefix("metric_"))
    return Subject(metric, lambda part, H: weighed(part(H, ONE_STREAM)))


SUBJECTS = [*SOLVER_NAMES, *LAYERS, *(f"metric_{name}" for name in METRICS)]


def column(name):
    if name not in SOLVER_NAMES:
        return PARTS
    if name in FAIR:
        return FAIRNESS
    return SUM_RATE if name == "sum_rate" else FIXED if name in (*LEARNED, *ONE_STEP) else ITERATIVE


def cells():
    for name in SUBJECTS:
        for transform, row in CHECKS.items():
            for check in row:
                is_recorded = check in (checks.export, checks.trace)  # seconds each
                is_quick = check is row[0] and (
                    not is_recorded or name in ("mmse", "SoftplusWaterfilling")
                )
                marks = [] if is_quick else [pytest.mark.slow]
                yield pytest.param(
                    name, transform, check, marks=marks, id=f"{name}-{check.__name__}"
                )


def test_the_table_covers_everything():
    assert list(TABLE) == list(CHECKS)
    public = (getattr(layers, name) for name in layers.__all__)
    assert {kind.__name__ for kind in public if issubclass(kind, torch.nn.Module)} == set(LAYERS)


@pytest.mark.parametrize(("name", "transform", "check"), list(cells()))
def test_the_table_is_true(name, transform, check):
    def refuses(f):
        who = getattr(f.part, "__name__", type(f.part).__name__)
        if check is checks.onnx:  # everything refuses, so also what makes a layer's input
            who = f"({who}|Reception.of)"
        with pytest.raises(NotImplementedError, match=rf"^{who} [^\n]*[;:] (use|set|give) [^\n]*$"):
            check(f)

    promise = TABLE[transform][column(name)]
    if promise == "with `tolerance=0`":
        refuses(subject(name, tolerance=1e-4))
        check(subject(name))
    elif promise == "refused" or (promise == "most" and name in WITH_OWN_RULES):
        refuses(subject(name))
    else:
        assert promise in ("yes", "most")
        converged = {"max_iterations": 2000}  # its gradient is that of a maximum
        check(subject(name, **converged if name in ("sum_rate", *FAIR) else {}))


WITH_OWN_RULES = (
    "BudgetedTransmitter",
    "PrewhitenedSVD",
    "SoftplusWaterfilling",
    "metric_interference_leakage",
)
CELLS = [0, 0, 1]
SECOND_ORDER = [
    checks.dual_numbers,
    checks.double_backward,
    checks.nested(func.jacfwd, func.jacrev),
]


@pytest.mark.parametrize("check", [checks.func_grad, *SECOND_ORDER], ids=lambda c: c.__name__)
@pytest.mark.parametrize("name", ["wmmse", "unfolded_wmmse"])
@pytest.mark.parametrize("network", quick_and_slow(["cells"], "pairs", "array"))
def test_cells_with_path_loss_many_pairs_and_many_antennas(network, name, check):
    part = solver(name)

    def rate(H):
        if network == "pairs":
            return part(H.reshape(2, 6, 6, 1, 1), 30.0).sum_rate
        if network == "array":
            return part(H.reshape(2, 3, 1, 1, 12), 3.0, serving=[0] * 3).sum_rate
        loss = torch.tensor([[1.0, 0.1], [0.03, 0.2], [0.01, 3.0]]).double()[..., None, None]
        weights = 1 + H[:, :, 2, 0, 0].real.square()
        return part(H[:, :, :2] * loss, 30.0, serving=CELLS, weights=weights).sum_rate

    check(rate)


@pytest.mark.parametrize("check", [checks.backward, *SECOND_ORDER], ids=lambda c: c.__name__)
def test_budgets_noise_and_a_warm_start_under_a_stopping_test(check):
    wmmse = torchia.WMMSEPrecoder(6, 0.1)
    start = wmmse(H, [1.0, 5.0, 9.0])

    def rate(X):
        power, noise = 1 + X[:, 0, :, 0, :].real.square().movedim(-1, 0)
        return wmmse(H, 4 * power, noise, start).sum_rate

    check(rate)


def test_a_third_derivative():
    def second(x):
        return func.grad(func.grad(lambda x: subject("wmmse")(H + x * checks.DIRECTION).sum()))(x)

    origin = torch.zeros((), dtype=torch.float64)
    checks.agrees(func.grad(second)(origin), (second(origin + 1e-6) - second(origin - 1e-6)) / 2e-6)


def test_a_second_derivative_at_a_tie_is_refused():
    def rate(X):
        tied = X - H + H[..., :1, :1] * torch.eye(2)
        return torchia.WaterfillingPrecoder(1, 0, myopic=True)(tied, 10.0).sum_rate

    checks.backward(rate)
    with pytest.raises(NotImplementedError, match=r"^WaterfillingPrecoder .* are equal"):
        checks.double_backward(rate)


def test_func_takes_parameters_and_runs_kernels_beside_them():
    network, exact = (
        perturbed(build("unfolded", pretrained=False, layers=1)),
        build("wmmse", backend="fused"),
    )

    def loss(weights):
        rate = func.functional_call(network, weights, (H, 10.0)).sum_rate
        return (rate / exact(H, 10.0).sum_rate).sum()

    weights = dict(network.named_parameters())
    expected = torch.autograd.grad(loss(weights), list(weights.values()))
    for found, gradient in zip(func.grad(loss)(weights).values(), expected, strict=True):
        assert_close(found, gradient, 1e-7)


def test_backward_steps_under_transforms():
    truncated = subject("wmmse", max_iterations=5, backward_steps=2)
    checks.agrees(func.grad(lambda x: truncated(x).sum())(H), checks.gradient(truncated))
    checks.dual_numbers(truncated)  # which needs no memory, and so goes through every iteration
    checks.vmap_of_grad(truncated)
    with pytest.raises(NotImplementedError, match="leave backward_steps unset"):
        checks.double_backward(truncated)


@pytest.mark.parametrize("name", ["reconfigurable", "wmmse", "unfolded"])
def test_derivatives_of_any_size_and_results_changed_in_place(name):
    single, part = H.cfloat(), solver(name)

    def scaled(X):
        rates = part(X, 10.0).rates
        rates *= 1e18
        return rates

    expected = checks.gradient(lambda X: part(X, 10.0).rates, single)
    assert_close(checks.gradient(scaled, single) / 1e18, expected, 1e-4)
    noise = torch.tensor(1e-18, dtype=torch.float64)

    def rate(noise):
        return part(single * 1e-9, 10.0, noise).sum_rate.sum()

    found = func.jvp(rate, (noise,), (torch.ones_like(noise),))[1]
    assert_close(found, func.grad(rate)(noise), 0, rtol=1e-3)


@pytest.mark.parametrize("name", ["mmse", "unfolded"])
def test_forward_mode_on_a_saddle_point_holds_the_beamformers_fixed(name):
    part = build(name, **{"max_iterations": 10} if name == "mmse" else {})
    fourier = channels(8, 3, 1, 1).cfloat() * torch.fft.fft(torch.eye(4), norm="ortho")
    with pytest.warns(UserWarning, match="holds the beamformers fixed"):
        _, slopes = func.jvp(lambda X: part(X, 100.0).sum_rate, (fourier,), (channels(8).cfloat(),))
    assert slopes.abs().max() < 1e4


@pytest.mark.parametrize(
    ("name", "options", "field"),
    [("sum_rate", {}, "rates"), ("wmmse", {"backward_steps": 1, "history": True}, "history")],
)
def test_func_refuses_a_field_without_a_gradient_instead_of_giving_zeros(name, options, field):
    assert not getattr(solver(name, **options)(H.clone().requires_grad_()), field).requires_grad
    with pytest.raises(NotImplementedError, match=f"has no gradient of {field}"):
        func.grad(lambda x: getattr(solver(name, **options)(x), field).sum())(H)


@pytest.mark.parametrize("check", [checks.dual_numbers, checks.trace, checks.export, checks.vmap])
def test_the_kernel_alone_refuses(check):
    with pytest.raises(ValueError, match=r"^WMMSEPrecoder cannot use .*; use backend='auto'"):
        check(subject("wmmse", backend="fused"))


def test_vmap_still_checks_values():
    bad = torch.stack([H, H], 1)
    bad[0, 1, 2, 2, 1, 1] = torch.nan
    with pytest.raises(ValueError, match=r"H\[1, 0, 2, 2, 1, 1\] is \(nan"):
        func.vmap(subject("wmmse"), in_dims=1)(bad)


def test_a_trace_refuses_another_shape():
    traced = torch.jit.trace(subject("max_sinr"), channels(2, 3, 2, 4))
    with pytest.raises(RuntimeError, match="don't multiply up"):
        traced(channels(2, 3, 4, 2))


def test_a_solver_made_within_a_traced_function_passes_the_tracer_s_own_check():
    traced = torch.jit.trace(lambda X: torchia.WMMSEPrecoder(4, 0)(X, 5.0).sum_rate, checks.OTHER)
    assert_close(traced(H), torchia.WMMSEPrecoder(4, 0)(H, 5.0).sum_rate, 1e-8)


def test_the_compiler_gets_nothing_of_a_training_step():
    graphs, network = [], perturbed(build("unfolded", pretrained=False, layers=1))

    def step(H, cotangent):
        return torch.autograd.grad(network(H, 10.0).sum_rate, H, cotangent)[0]

    torch.compiler.reset()
    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    inputs = (H.clone().requires_grad_(), torch.ones(2).double())
    assert_close(compiled(*inputs), step(*inputs), 0)
    assert not [n for graph in graphs for n in graph.graph.nodes if n.op.startswith("call")]


def test_one_whole_graph_and_a_compiled_backward_pass_are_refused():
    torch.compiler.reset()
    with pytest.raises(Exception, match="WMMSEPrecoder runs outside the compiled graph; use"):
        torch.compile(solver("wmmse"), fullgraph=True)(H)
    with (
        torch._dynamo.config.patch(compiled_autograd=True),
        pytest.raises(NotImplementedError, match=r"^WMMSEPrecoder .*compiled_autograd off"),
    ):
        solver("wmmse")(H.clone().requires_grad_())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unfolded", "sum_rate"])
def test_inductor_compiles_a_users_code_on_both_sides(name):
    part = solver(name, max_iterations=2000)

    def rate(X):
        return part(X * X.real.cos(), 10.0).sum_rate.sqrt()

    checks.compiled(rate)


@pytest.mark.parametrize("name", [*PRETRAINED, "reconfigurable"])
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_a_network_moves_to_the_dtype_of_its_channels(name, dtype):
    own = layers.SoftplusWaterfilling(torch.nn.Parameter(torch.tensor(0.1)))
    network = build(name) if name in PRETRAINED else solver(name, waterfilling=own)
    expected = network(H.to(dtype), 10.0).rates
    assert {weight.dtype for weight in network.to(dtype).parameters()} == {dtype.to_real()}
    assert_close(network(H.to(dtype), 10.0).rates, expected, 0)
