"""`OverTheAirPrecoder`, against the exact solvers, counts by hand and finite differences."""

import pickle

import pytest
import torch
from support import assert_close, assert_same_solution, channels, learned, seeded

import torchia
from torchia import OverTheAirPrecoder, ReconfigurablePrecoder, WMMSEPrecoder
from torchia.air.medium import Conditions, Medium
from torchia.air.rounds import AirInterface
from torchia.engine.start import svd_start
from torchia.problem.parsing import checked_network
from torchia.solvers.protocols import protocol_of, stage_of

pytestmark = pytest.mark.own_device
ROUNDS, MANY = 4, 10**12
METHODS = {
    "algorithm_1": lambda **x: ReconfigurablePrecoder(ROUNDS, 0, True, **x),
    "algorithm_2": lambda **x: ReconfigurablePrecoder(ROUNDS, 0, True, myopic=True, **x),
    "max_sinr": lambda **x: torchia.MaxSINRPrecoder(None, ROUNDS, 0, True, **x),
    "wmmse": lambda **x: WMMSEPrecoder(ROUNDS, 0, True, **x),
    "untrained": lambda **x: ReconfigurablePrecoder.unfolded(ROUNDS, **x),
}
UNEQUAL = (3, [2, 3, 2], [3, 2, 5])


def over_the_air(method, pilots=16, **options):
    solver = learned("unfolded", 2).double() if method == "learned" else METHODS[method]()
    return OverTheAirPrecoder(solver, pilots, ROUNDS, **options)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("size", [(3, 4, 4), UNEQUAL, (12, 1, 1), (2, 2, 40)], ids=str)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*infeasible")
def test_with_many_pilots_it_is_the_exact_solver(method, size, init):
    H = channels(8, *size, alpha=0.5)
    call = {
        "power": torch.linspace(5, 20, size[0]),
        "noise": torch.linspace(2, 1, size[0]),
        "init": init,
    }
    found = over_the_air(method, MANY, reverse_power=0.5)(H, generator=seeded(), **call)
    expected = METHODS[method]()(H, generator=seeded(), **call)
    assert_close(found.history, expected.history, 5e-3)


@pytest.mark.parametrize("method", ["algorithm_1", "max_sinr", "wmmse"])
def test_a_pair_without_a_budget_stays_silent_in_both_directions(method):
    H, power = channels(), [0, 30.0, 30.0]
    found = over_the_air(method, MANY)(H, power, generator=seeded())
    assert_close(found.history, METHODS[method]()(H, power).history, 5e-3)


def test_wmmse_in_cells_with_path_loss_and_weights():
    drop = torchia.cellular_channels(6, 3, 2, 2, 6, generator=seeded(), dtype=torch.complex128)
    solver, call = METHODS["wmmse"](streams=[1, 2] * 3), {"weights": [1, 0, 2, 1, 3, 1], **drop}
    found = OverTheAirPrecoder(solver, MANY, ROUNDS)(**call, generator=seeded())
    assert_close(found.history, solver(**call).history, 0, 1e-2)
    few = OverTheAirPrecoder(solver, 4, ROUNDS)(**call, generator=seeded())
    assert few.powers.view(6, 3, -1).sum(-1).max() <= drop.power * (1 + 1e-9)


@pytest.mark.parametrize("power", [10.0, 100.0])
def test_16_pilots_keep_93_percent_of_algorithm_1(power):
    H = channels(200, dtype=torch.complex64)
    found = OverTheAirPrecoder("reconfigurable")(H, power, generator=seeded())
    assert found.history.shape == (200, 30)
    assert found.sum_rate.mean() > 0.93 * ReconfigurablePrecoder(30, 0)(H, power).sum_rate.mean()


@torch.no_grad()
def test_5_learned_rounds_match_15_plain_ones():
    H, solvers = channels(500, dtype=torch.complex64), {"unfolded": 5, "reconfigurable": 15}
    trained, plain = (
        OverTheAirPrecoder(name, 16, rounds)(H, 100.0, generator=seeded()).sum_rate.mean()
        for name, rounds in solvers.items()
    )
    assert trained > plain


@pytest.mark.parametrize("pilots", [4, 5, 16])
@pytest.mark.parametrize("power", [1e-6, 100.0, 1e9])
@pytest.mark.parametrize("method", [*METHODS, "learned"])
def test_it_reports_true_rates_within_budget_whatever_the_air(method, power, pilots):
    H, budgets = channels(6, dtype=torch.complex64), torch.tensor([power, power, 0])
    H[0], H[1, 1], H[2, :, 0] = 0, 0, 0
    solver = over_the_air(method, pilots, reciprocity_error=0.1, time_correlation=0.9)
    found = solver(H, budgets, generator=seeded())
    assert_close(found.rates, torchia.user_rates(H.cdouble(), found.beamformers), 1e-2)
    assert_close(found.history[:, -1], found.sum_rate, 1e-3)
    assert (found.powers.sum(-1) <= budgets * (1 + 1e-5)).all()
    assert not found.streams[:, 2].any()


@pytest.mark.parametrize("pilots", [5, 16])
@pytest.mark.parametrize("method", [*METHODS, "learned"])
def test_a_node_s_update_depends_only_on_its_own_and_its_receiver_s_samples(method, pilots):
    """The samples become free variables, and those of the other pairs must have no gradient."""
    problem = checked_network(channels(2), 100.0).normalized(slice(0, 2))
    medium, samples = Medium(problem, Conditions(pilots, 1, 0, 1), 1, seeded()), []

    def recorded(send):
        def sound(*arguments):
            sounding = send(*arguments)
            samples.append(sounding.samples.detach().requires_grad_())
            return sounding._replace(samples=samples[-1])

        return sound

    streams, stage = (2, 2, 2), stage_of(over_the_air(method).solver, 0)
    air = AirInterface(
        recorded(medium.forward), recorded(medium.reverse), problem.topology, streams, None
    )
    sent = protocol_of(stage).run_round(stage, air, svd_start(problem, streams)).beamformers
    assert len(samples) == protocol_of(stage).soundings
    grads = torch.autograd.grad(sent[0, 1].abs().sum(), samples, materialize_grads=True)
    is_used = torch.stack([(grad != 0).flatten(2).any(-1) for grad in grads])
    assert is_used.any(0).tolist() == [[False, True, False], [False] * 3]
    if method == "algorithm_2":  # nothing of the first sounding is fed back
        assert not is_used[0].any()


@pytest.mark.parametrize("pilots", [5, 50])
@pytest.mark.parametrize("method", ["algorithm_1", "max_sinr", "wmmse", "learned"])
def test_the_gradient_against_finite_differences(method, pilots):
    solver = over_the_air(method, pilots, reciprocity_error=0.01, time_correlation=0.99)
    H, direction = channels(2, 3, 2, 2).requires_grad_(), channels(2, 3, 2, 2, seed=1)

    def rate(H):
        return solver(H, 10.0, generator=seeded()).history.sum()

    (grad,) = torch.autograd.grad(rate(H), H)
    slope = (rate(H + 1e-7 * direction) - rate(H - 1e-7 * direction)) / 2e-7
    assert_close((grad.conj() * direction).real.sum(), slope, 1e-5, 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_the_back_ends_agree(method):
    solvers = (OverTheAirPrecoder(METHODS[method](backend=b), 5, 2) for b in ("auto", "torch"))
    assert_close(*(x(channels(), 10.0, generator=seeded()).history for x in solvers), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_it_needs_no_value_on_the_host(method):
    solver = over_the_air(method, 20, reciprocity_error=0.1, time_correlation=0.9).to("meta")
    assert solver(channels().to("meta"), 10.0).history.shape == (4, ROUNDS)


def test_the_generator_decides_the_result_for_any_batch_shape():
    solver, H = over_the_air("algorithm_1"), channels((2, 3))
    first, other = (solver(H, 10.0, generator=seeded(i)) for i in range(2))
    assert_same_solution(pickle.loads(pickle.dumps(solver))(H, 10.0, generator=seeded()), first)
    assert (first.sum_rate != other.sum_rate).all()
    assert solver(H[0, 0]).history.shape == (ROUNDS,)
    assert solver(H[:0]).rates.shape == (0, 3, 3)
    assert solver.explain(H).backend == "layers"


@pytest.mark.parametrize(
    ("method", "soundings", "feedback"),
    [
        ("algorithm_1", 3, (8 + 4) + (12 + 9) + (8 + 4)),
        ("algorithm_2", 3, 8 + 12 + 8),
        ("max_sinr", 2, 0),
        ("wmmse", 2, 3 * 4),
    ],
)
def test_the_overhead_by_hand(method, soundings, feedback):
    solver, H = over_the_air(method, 10), channels(2, *UNEQUAL)
    overhead = solver.overhead(H, 100.0)
    assert (overhead.symbols, overhead.feedback) == (10 + 40 * soundings, 4 * feedback)
    assert solver.overhead(H, init="random").after(1).symbols == 10 * soundings
    left = 1 - (overhead.symbols + overhead.feedback / 2) / 1000
    assert_close(overhead.net_rate(20, [10, 1000]), [0, 20 * left], 1e-12)


class OwnStep(ReconfigurablePrecoder):
    def step(self, *arguments):
        return super().step(*arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OverTheAirPrecoder("sum_rate"), "global knowledge"),
        (lambda: OverTheAirPrecoder("unfolded_wmmse"), "global knowledge"),
        (lambda: OverTheAirPrecoder(OwnStep()), "global knowledge"),
        (lambda: OverTheAirPrecoder(WMMSEPrecoder(transmitter=torch.nn.Identity())), "transmitter"),
        (lambda: OverTheAirPrecoder("wmmse", 0), "pilots must be"),
        (lambda: OverTheAirPrecoder("wmmse", 2.5), "pilots must be"),
        (lambda: OverTheAirPrecoder("wmmse", rounds=0), "rounds must be"),
        (lambda: OverTheAirPrecoder("wmmse", reverse_power=0), "reverse_power must be"),
        (lambda: OverTheAirPrecoder("wmmse", time_correlation=1.1), "time_correlation must be"),
        (lambda: OverTheAirPrecoder("wmmse", 3)(channels()), "at least the 4 streams"),
        (lambda: OverTheAirPrecoder("max_sinr", 3)(channels()), "init='random'"),
        (lambda: OverTheAirPrecoder("wmmse")(channels(), error_variance=0.1), "exact, flat"),
        (lambda: OverTheAirPrecoder("wmmse")(channels(), per_antenna=True), "per_antenna"),
        (lambda: OverTheAirPrecoder("max_sinr")(channels(), weights=[1, 2, 3]), "plain sum rate"),
        (lambda: torchia.Overhead(1, 0, 1, 0).net_rate(1.0, 0), "coherence_time must be"),
    ],
)
def test_what_cannot_run_over_the_air_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_it_caps_a_named_solvers_streams_and_refuses_other_gradients():
    solver = torchia.OverTheAirPrecoder("reconfigurable", rounds=1, streams=1)
    assert solver(channels(2), 100.0).streams.max() == 1
    with pytest.raises(ValueError, match="no gradient or backward_steps"):
        torchia.OverTheAirPrecoder(torchia.WMMSEPrecoder(gradient="implicit"))
