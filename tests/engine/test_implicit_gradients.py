"""`gradient="implicit"`, against finite differences, unrolling and closed forms."""

import pickle

import pytest
import torch
from support import FAIR, assert_close, channels, quick_and_slow, run_python, seeded
from torch.autograd import forward_ad
from transform_checks import along

import torchia
from torchia.problem.objectives import Objective
from torchia.solvers.registry import build
from torchia.solvers.utility_maximizer import UtilityMaximizer

MAXIMISERS = ["wmmse", "sum_rate", *FAIR]
NAMES = [*MAXIMISERS, "reconfigurable"]
SMOOTH = ("precoders", "powers", "beamformers", "receivers", "rates", "sum_rate")
MASK = torch.tensor([[1, 1, 0], [0, 1, 1], [1, 0, 1]]).bool()
strictly = pytest.mark.filterwarnings("error::UserWarning")


def implicit(name, **options):
    return build(name, gradient="implicit", **options)


def every_field(solution):
    """One number for each network, to which every differentiable field contributes."""
    names = [*SMOOTH, *["objective"] * (solution.objective is not None)]
    parts = [torch.view_as_real(getattr(solution, name) + 0j).flatten(1) for name in names]
    flat = torch.cat(parts, 1)
    return flat @ torch.arange(1.0, flat.shape[1] + 1, dtype=flat.dtype).cos()


def relative_errors(loss, reference, values, step=1e-6):
    """For each input, those `[B]` of `loss`'s slope against finite differences of `reference`."""
    leaves = {name: x.clone().requires_grad_() for name, x in values.items()}
    gradients = torch.autograd.grad(loss(**leaves).sum(), [*leaves.values()])
    for (name, x), gradient in zip(values.items(), gradients, strict=True):
        direction = x.abs() * torch.randn(x.shape, dtype=x.dtype, generator=seeded(7))
        above, below = (reference(**values | {name: x + h * direction}) for h in (step, -step))
        slopes = (above - below) / (2 * step)
        yield (along(gradient, direction) - slopes).abs() / slopes.abs()


def with_path_loss(H):
    return H * 10 ** (0.7 - 1.5 * torch.rand(*H.shape[:3], 1, 1, generator=seeded(1)))


@pytest.mark.parametrize("spread", [lambda H: H, with_path_loss], ids=["iid", "path loss"])
@pytest.mark.parametrize("name", ["wmmse", "sum_rate", "reconfigurable"])
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_the_true_rate_against_finite_differences_of_a_long_plain_run(name, spread):
    H = spread(channels(9, 3, 3, 3))
    truth, found = H * (1 + 0.2 * channels(9, 3, 3, 3, seed=1)), implicit(name)(H, 10.0)
    plain = build(name.replace("sum_rate", "wmmse"), max_iterations=5000, tolerance=0)

    def loss(H):
        return torchia.sum_rate(truth, implicit(name)(H, 10.0).beamformers)

    def reference(H):
        return torchia.sum_rate(truth, plain(H, 10.0, init=found, revive=False).beamformers)

    (errors,) = relative_errors(loss, reference, {"H": H})
    assert found.converged.sum() > 3 if name == "reconfigurable" else found.converged.all()
    assert (found.streams < 3).any()
    assert errors[found.converged].median() < 1e-5


CASES = {
    "pairs": ((3, 2, 3), {}),
    "cells": ((4, 1, 3), {"serving": [1, 0, 1, 1]}),
    "mask": ((3, 1, 2), {"serving": MASK}),
    "per antenna": ((3, 1, 4), {"serving": [0] * 3, "per_antenna": True}),
    "array": ((3, 1, 12), {"serving": [0] * 3}),
    "single antennas": ((5, 1, 1), {}),
    "blocks": ((2, 1, 2), {"subcarriers_per_block": 3}),
    "blocks and mask": ((3, 2, 1), {"subcarriers_per_block": 3, "serving": MASK}),
}
QUICK = [("wmmse", case) for case in CASES] + [("sum_rate", "mask"), ("max_min", "cells")]


@strictly
@pytest.mark.parametrize(
    "choice",
    quick_and_slow(QUICK, *((x, y) for x in MAXIMISERS for y in CASES if (x, y) not in QUICK)),
    ids="-".join,
)
def test_every_field_by_every_input(choice):
    (size, call), solver = CASES[choice[1]], implicit(choice[0])
    serving = call.get("serving") if isinstance(call.get("serving"), list) else None
    H = channels((3, 5) if "blocks" in choice[1] else 3, *size, serving=serving)
    (rx, tx), generator = H.shape[-4:-2], seeded(2)
    shapes = {"power": (tx,), "noise": (rx,), "weights": (rx,), "error_variance": (rx, tx)}
    values = {
        name: scale * (1 + torch.rand(3, *shape, generator=generator, dtype=torch.float64))
        for (name, shape), scale in zip(shapes.items(), (4, 0.5, 1, 0.02), strict=True)
    }

    if "blocks" in choice[1]:  # these have no kernel, so only the first solve is a whole one
        call = call | {"init": solver(H, **values, **call), "revive": False}
        solver.max_iterations, solver.starts = 5, 1

    def loss(**values):
        return every_field(solver(**values, **call))

    for errors in relative_errors(loss, loss, {"H": H, **values}):
        assert errors.median() < 1e-5


@strictly
def test_every_field_of_algorithm_1_by_every_input():
    solver, H = implicit("reconfigurable"), channels(5, 3, 2, 9, alpha=0.1)
    values = {"H": H, "power": torch.full((5, 3), 3.0).double(), "noise": torch.ones(5, 3).double()}

    def loss(**values):
        return every_field(solver(**values))

    for errors in relative_errors(loss, loss, values, 1e-5):
        assert errors.median() < 1e-4


@pytest.mark.parametrize("name", MAXIMISERS)
def test_the_values_are_those_that_the_plain_solver_tends_to_with_or_without_a_gradient(name):
    H = channels(6, 3, 1, 2)
    found, plain = implicit(name)(H, 5.0), build(name, max_iterations=5000, tolerance=0)(H, 5.0)
    assert found.converged.all()
    assert_close(found.rates, plain.rates, 1e-3)
    assert_close(found.rates, torchia.user_rates(H, found.beamformers), 1e-12)
    assert_close(implicit(name)(H.requires_grad_(), 5.0).beamformers, found.beamformers, 1e-12)


@strictly
@pytest.mark.parametrize("name", NAMES)
def test_one_link_has_the_derivative_of_waterfilling(name, dtype, backend):
    """The third mode gets nothing, and the others `p_i = level - 1 / g_i`."""
    gains = torch.tensor([4.0, 1.0, 0.05], dtype=torch.float64, requires_grad=True)
    power = torch.tensor(2.0, requires_grad=True)
    H = gains.sqrt().diag().to(dtype)[None, None]
    powers = implicit(name, backend=backend, max_iterations=60)(H, power).powers[0]
    assert powers.dtype == dtype.to_real()
    assert_close(powers, [1.375, 0.625, 0], 1e-5)
    by_gains, by_power = torch.autograd.grad(powers[0], [gains, power])
    assert_close(by_gains, [1 / 32, -1 / 2, 0], 1e-5)
    assert_close(by_power, 0.5, 1e-5)


@strictly
def test_a_budget_that_is_not_spent_has_no_effect():
    H = torch.tensor([[1.0, 0.5], [0.5, 3.0]], dtype=torch.complex128)[..., None, None]
    power = torch.tensor([4.0, 4.0], dtype=torch.float64, requires_grad=True)
    powers = implicit("max_min")(H, power).powers.flatten()
    # Equal SINRs: P / (1 + p / 4) = 9 p / (1 + P / 4), so (p + 2)^2 = 4 + (4 P + P^2) / 9.
    assert_close(powers, [4, (68 / 9) ** 0.5 - 2], 1e-9)
    (slopes,) = torch.autograd.grad(powers[1], power)
    assert_close(slopes, [(2 + 4) / 9 / (68 / 9) ** 0.5, 0], 1e-9)


@strictly
@pytest.mark.parametrize("name", ["wmmse", "reconfigurable"])
def test_it_is_the_limit_of_unrolling_with_unequal_antennas_and_capped_streams(name):
    H = [[x.requires_grad_() for x in row] for row in channels(3, 2, [2, 3], [3, 2], alpha=0.1)]
    ours, unrolled = (
        torch.autograd.grad(every_field(solver(H, 2.0)).sum(), [*H[0], *H[1]])
        for solver in (
            implicit(name, streams=[2, 1]),
            build(name, max_iterations=150, tolerance=0, streams=[2, 1]),
        )
    )
    for x, y in zip(ours, unrolled, strict=True):
        assert_close(x, y, 1e-4)


class Harmonic(Objective):
    def value(self, rates, weights):
        return weights.sum(-1) / (weights / rates).sum(-1)

    def cost(self, multipliers, weights):
        return (weights * multipliers).sqrt().sum(-1) ** 2


class Loaded(torchia.layers.MMSEEstimator):
    def __init__(self):
        super().__init__()
        self.noise = torch.nn.Parameter(torch.tensor(1.5, dtype=torch.float64))

    def forward(self, reception, noise=None):
        return super().forward(reception, self.noise.expand(reception.signal.shape[:2]))


@strictly
def test_an_objective_of_ones_own_with_a_user_left_out():
    solver = UtilityMaximizer.of(Harmonic(), gradient="implicit")

    def loss(H):
        return every_field(solver(H, 5.0, weights=[1, 0, 2]))

    assert next(relative_errors(loss, loss, {"H": channels(3, 3, 1, 1)})).max() < 1e-5


@strictly
def test_the_parameter_of_a_replaced_layer():
    solver, H = implicit("wmmse", receiver=Loaded()), channels(3, 2, 1, 2)
    (slope,) = torch.autograd.grad(every_field(solver(H)).sum(), solver.receiver.noise)
    other = implicit("wmmse", receiver=Loaded())
    other.receiver.noise.data += 5

    def loss(noise):
        return every_field(torch.func.functional_call(other, {"receiver.noise": noise}, (H,))).sum()

    noise, sides = solver.receiver.noise, []
    assert_close(torch.autograd.grad(loss(noise), noise)[0], slope, 1e-6)
    assert_close(torch.func.grad(loss)(noise.detach()), slope, 1e-6)
    for step in (1e-4, -2e-4):
        solver.receiver.noise.data += step
        sides.append(every_field(solver(H)).sum())
    assert_close(slope, (sides[0] - sides[1]) / 2e-4, 0, 1e-3)


@pytest.mark.parametrize("name", ["wmmse", "reconfigurable"])
def test_a_network_that_has_not_converged_holds_its_beamformers_and_spoils_no_other(name):
    H = channels(3) * torch.tensor([1, 30, 1]).view(3, 1, 1, 1, 1)
    H[::2] *= torch.eye(3)[:, :, None, None]
    solver, leaf = implicit(name, max_iterations=8), H.clone().requires_grad_()
    with pytest.warns(UserWarning, match="on 1 of 3 network.*holds the beamformers fixed"):
        found = solver(leaf, 0.5)
    assert found.converged.tolist() == [True, False, True]
    assert_close(found.rates[1], build(name, max_iterations=8)(H[1], 0.5).rates, 1e-8)
    (gradient,) = torch.autograd.grad(found.rates[:, 0].sum(), leaf)
    held = torchia.user_rates(leaf, found.beamformers.detach())[1, 0]
    assert_close(gradient[1], torch.autograd.grad(held, leaf)[0][1], 1e-9)
    (alone,) = torch.autograd.grad(solver(leaf[::2], 0.5).rates[:, 0].sum(), leaf)
    assert_close(gradient[::2], alone[::2], 1e-9)


def test_max_min_without_coupling_has_no_unique_result_but_its_value_has_a_gradient():
    gains = torch.tensor([1.0, 5.0], dtype=torch.float64, requires_grad=True)
    H = (gains.sqrt()[:, None, None] * torch.eye(2)[:, :, None] * torch.ones(2))[:, :, None] + 0j
    with pytest.warns(UserWarning, match="locally unique"):
        found = implicit("max_min")(H)
    assert not found.converged
    assert_close(torch.autograd.grad(found.objective, gains)[0], [2 / 3 / 0.693147, 0], 1e-5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:.*holds the beamformers fixed")
def test_degenerate_networks_are_finite_and_leave_their_neighbour_alone(name, dtype):
    H = channels(7, 3, 2, 2, dtype=dtype, alpha=0.1)
    H[1], H[2, 0], H[3], H[4] = 0, 0, 1, torch.eye(2)
    H[5], H[6] = H[5] * 1e-12, H[6, ..., :1] * H[6, ..., :1, :]
    solver, leaf = implicit(name, max_iterations=60), H.requires_grad_()
    together, alone = (every_field(solver(x, 3.0)) for x in (leaf, leaf[:1]))
    gradient, expected = (torch.autograd.grad(x.sum(), leaf)[0] for x in (together, alone))
    assert together.isfinite().all()
    assert gradient.isfinite().all()
    assert_close(gradient[0], expected[0], 1e-4)


@strictly
def test_in_single_precision_at_a_high_snr():
    H, direction = channels(8, 3, 1, 4, dtype=torch.complex64), channels(8, 3, 1, 4, seed=1)
    truth, solver = H + 0.1 * channels(8, 3, 1, 4, seed=2), implicit("sum_rate")

    def loss(H):
        return torchia.sum_rate(truth, solver(H, 1e7).beamformers.cdouble())

    (gradient,) = torch.autograd.grad(loss(H.requires_grad_()).sum(), H)
    above, below = (loss(H.detach() + step * direction) for step in (1e-5, -1e-5))
    assert_close(along(gradient, direction), (above - below) / 2e-5, 0, 1e-3)


@pytest.mark.parametrize("name", ["wmmse", "reconfigurable"])
def test_the_graph_does_not_grow_with_the_iterations(name):
    def saved_entries(iterations):
        sizes, H = [], channels(alpha=0.01).requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            assert implicit(name, max_iterations=iterations, tolerance=0)(H).converged.all()
        return sum(sizes)

    assert saved_entries(200) == saved_entries(2000)


@pytest.mark.own_device
@pytest.mark.parametrize("name", quick_and_slow(["wmmse", "reconfigurable"], "sum_rate", *FAIR))
def test_other_transforms_agree_or_refuse(name):
    H, direction = (channels(2, 2, 1, 2, seed, alpha=0.3) for seed in (0, 1))
    solver, leaf = implicit(name), H.clone().requires_grad_()

    def loss(H):
        return every_field(solver(H, 3.0))

    (gradient,) = torch.autograd.grad(loss(leaf).sum(), leaf, create_graph=True)
    assert_close(torch.func.grad(lambda H: loss(H).sum())(H), gradient, 1e-7)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.autograd.grad(gradient.real.sum(), leaf)
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.vmap(lambda H: solver(H).rates)(H)

    def forward():
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(loss(forward_ad.make_dual(H, direction))).tangent

    def jacobian():
        return torch.func.jacrev(lambda t: loss(H + t * direction))(torch.zeros(()).double())

    for slopes in (forward, jacobian, lambda: torch.func.jvp(loss, (H,), (direction,))[1]):
        if name == "reconfigurable":
            with pytest.raises(NotImplementedError, match="gradient='implicit'"):
                slopes()
        else:
            assert_close(slopes(), along(gradient, direction), 1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_the_option_is_checked_shown_and_pickled(name):
    with pytest.raises(ValueError, match=r"gradient must be.*'implicit'.*'unrolled'"):
        build(name, gradient="unrolled")
    solver = pickle.loads(pickle.dumps(implicit(name, history=True)))
    assert "gradient='implicit'" in repr(solver)
    assert "implicit" in str(solver.explain(channels()))
    assert solver(channels(0)).rates.shape == (0, 3)
    assert solver(channels((2, 2), 2, 1, 2)).converged.shape == (2, 2)
    with pytest.warns(UserWarning, match="no gradient of history"):
        solver(channels(1, 1, 1, 1).requires_grad_()).history  # noqa: B018


def test_a_step_of_ones_own_is_refused():
    class Own(torchia.WMMSEPrecoder):
        def step(self, problem, state, reception, iteration):
            return state

    with pytest.raises(ValueError, match="gradient must be None for Own"):
        Own(gradient="implicit")(channels())


def test_it_excludes_backward_steps_and_the_default_warning_names_it():
    with pytest.raises(ValueError, match="backward_steps must be None"):
        implicit("wmmse", backward_steps=3)
    with pytest.warns(UserWarning, match="no gradient of beamformers.*gradient='implicit'"):
        build("sum_rate")(channels().requires_grad_()).beamformers  # noqa: B018


@pytest.mark.slow
def test_large_systems_after_the_thread_count_was_set():
    """MKL's batched LU factorisation has hung there."""
    run_python(
        "import torch, torchia; torch.set_num_threads(2)\n"
        "H = torchia.ricean_channels(4, 3, 6, 6, alpha=0.01)\n"
        "assert torchia.WMMSEPrecoder(gradient='implicit')(H).converged.all()\n"
        "torchia.MaxMinPrecoder(3)(torchia.ricean_channels(3, 170, 1, 1), 1e4)"
    )
