"""A solver run by nodes that know only the pilots that they receive."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchia.air.medium import Conditions, Medium
from torchia.air.overhead import Overhead
from torchia.air.pilots import PilotBook
from torchia.air.rounds import AirInterface, opening
from torchia.algorithms.base import with_fixed_phases
from torchia.engine.assembly import assemble
from torchia.engine.backend import trusted_layers
from torchia.engine.call import Solver, inputs_of
from torchia.engine.gradients.implicit import is_implicit
from torchia.engine.gradients.modes import NO_GRADIENT, Unrolled
from torchia.engine.plan import Plan
from torchia.engine.start import Init, Start
from torchia.engine.user_code import check_budgets, has_user_code
from torchia.problem.arguments import ArrayLike, drawn_seed, real_number, whole_number
from torchia.problem.network import Network
from torchia.problem.normalized import weighted_sum
from torchia.problem.outcome import Outcome, Progress
from torchia.signals import Reception, Transmission
from torchia.solution import Solution
from torchia.solvers.protocols import protocol_of, stage_of
from torchia.solvers.registry import build
from torchia.system import pytorch

_MOST_PILOTS = 10**12  # beyond it, single precision cannot show the noise
_LEAST_REVERSE_POWER = 1e-12
_SHIPPED = {"pretrained": "over_the_air", "layers": 5}  # what "unfolded" stands for here
SETTINGS = ("rounds", *Conditions._fields)


class OverTheAirPrecoder(Solver):
    """Runs `solver` as a distributed protocol, from noisy pilots on a reciprocal channel.

    In a *sounding*, all transmitters or all receivers send pilots at once, along their present
    filters. A *round* is one iteration, of two or three soundings. A node estimates its effective
    channel and its interference from its own samples and pilots. Feedback is free of errors.
    docs/over_the_air.md says what each method sends and feeds back.

    It is called like a solver, and the call's `generator` draws pilots and noise. `init="svd"`
    costs one more sounding. `rates` and `history` are the true rates, which no node knows.

    Args:
        solver: `"reconfigurable"`, `"max_sinr"`, `"wmmse"` or `"unfolded"`, or an instance of one,
            such as `ReconfigurablePrecoder(myopic=True)`. Its own limits on the iterations do not
            count, and an unfolded network repeats its last layer. `"unfolded"` has five layers that
            are trained for this.
        pilots: symbols a sounding. They are orthogonal if the network has no more streams.
        rounds: how many.
        reverse_power: the SNR of each reverse link over that of its forward link, linear.
        reciprocity_error: the variance of each antenna's reverse gain over its forward gain.
        time_correlation: between the channels of two rounds in a row. They drift towards `H`, which
            is the channel after the last round.
        streams: for a `solver` that is given by name.

    Example:
        >>> from torchia import ricean_channels
        >>> solver, H = OverTheAirPrecoder("reconfigurable", rounds=10), ricean_channels(8)
        >>> solver(H, power=100.0).history.shape, solver.overhead(H).symbols
        (torch.Size([8, 10]), 496)
    """

    is_made_of_layers = True
    solver: Any

    def __init__(
        self,
        solver: str | nn.Module,
        pilots: int = 16,
        rounds: int = 30,
        *,
        reverse_power: float = 1.0,
        reciprocity_error: float = 0.0,
        time_correlation: float = 1.0,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        if isinstance(solver, str):
            options = {} if streams is None else {"streams": streams}
            solver = build(solver, **default_options(solver, options))
        elif streams is not None:
            raise ValueError(f"streams must go to the solver that is given, got {streams!r} here")
        if not isinstance(solver, nn.Module):
            raise TypeError(f"solver must be a solver or its name, got {solver!r}")
        protocol_of(stage_of(solver, 0))
        assert isinstance(solver, Solver)
        if is_implicit(solver) or getattr(solver, "backward_steps", None) is not None:
            raise ValueError(
                "solver must have no gradient or backward_steps over the air, where noisy rounds "
                f"never converge and are always unrolled, got {solver!r:.80}"
            )
        streams = solver.streams if solver._caps_streams else None
        super().__init__(whole_number("rounds", rounds, 1), 0, True, solver.backend, streams)
        self.solver = solver
        self.takes_serving, self.fills_budgets = solver.takes_serving, solver.fills_budgets
        self.pilots, self.reverse_power = pilots, reverse_power
        self.reciprocity_error, self.time_correlation = reciprocity_error, time_correlation
        self._checked_conditions()

    @property
    def rounds(self) -> int:
        return self.max_iterations

    @rounds.setter
    def rounds(self, rounds: int) -> None:
        self.max_iterations = whole_number("rounds", rounds, 1)

    def _checked_conditions(self) -> Conditions:
        """At each use, since the attributes may have been set anew."""
        return Conditions(
            whole_number("pilots", self.pilots, 1, _MOST_PILOTS),
            real_number("reverse_power", self.reverse_power, _LEAST_REVERSE_POWER),
            real_number("reciprocity_error", self.reciprocity_error, 0, 1),
            real_number("time_correlation", self.time_correlation, 0, 1),
        )

    @pytorch.entry_point
    def overhead(
        self,
        H: ArrayLike,
        power: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        init: Init = "svd",
        generator: torch.Generator | None = None,
        **keywords: Any,
    ) -> Overhead:
        """The pilot symbols and the feedback of a call with these arguments, for one network."""
        keywords.pop("progress", None)
        network, start = self._checked(H, power, noise, init, torch.Generator(), **keywords)
        self.check(network, start)
        protocol = protocol_of(stage_of(self.solver, 0))
        users = (network.topology.rx_antennas, self._pilot_streams(network, start))
        feedback = sum(map(protocol.feedback, *users))
        first = self.pilots if start is None else 0
        return Overhead(self.rounds, first, protocol.soundings * self.pilots, feedback)

    def _pilot_streams(self, network: Network, start: Start | None) -> tuple[int, ...]:
        limits = self.solver.stream_limits(network.topology)
        return tuple(min(x, start.powers.shape[-1]) for x in limits) if start else tuple(limits)

    def check(self, network: Network, start: Start | None) -> None:
        self.solver.check(network, start)
        if network.uplink is not None:
            raise ValueError("uplink must be False over the air, where each user has a receiver")
        self._checked_conditions()
        if start is not None and start.revives:
            raise ValueError("revive must be unset over the air, since it takes the true channels")
        topology = network.topology.compact()
        needed = PilotBook(self.pilots, self._pilot_streams(network, start), topology).shortest
        if self.pilots < needed:
            raise ValueError(
                f"pilots must be at least the {needed} streams of one transmitter, got "
                f"{self.pilots}; use more, or give the solver fewer streams"
            )
        needed = PilotBook(self.pilots, topology.rx_antennas, topology).shortest
        if start is None and self.pilots < needed:
            raise ValueError(
                f"pilots must be at least the {needed} antennas of one transmitter's users for "
                f"init='svd', got {self.pilots}; use more, or init='random'"
            )

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        is_unrolled = pytorch.is_differentiated(*inputs_of(self, network, start))
        name = "torch" if self.backend == "torch" else "layers"
        reason = "its nodes run layer by layer between the soundings"
        gradient = Unrolled() if is_unrolled else NO_GRADIENT
        return Plan(name, None, network.dtype, network.link_shape[1], gradient, reason)

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        chunks, streams = network.chunks(), self._pilot_streams(network, start)
        kept = self.rounds if self.plan(network, start).gradient.is_unrolled else 0
        network.require_memory(chunks, network.link_shape[1], False, kept, max(streams))

        if generator is not None:  # one with the seed of the channels would draw them as noise
            generator = torch.Generator(generator.device).manual_seed(drawn_seed(generator))

        def outcomes() -> Iterator[tuple[slice, Outcome]]:
            for rows in chunks:
                given = None if start is None else start.transmission(network, rows, streams)
                yield rows, self._run(network, rows, given, streams, generator)
                progress(rows.stop - rows.start)

        return assemble(network, outcomes())

    def _run(
        self,
        network: Network,
        rows: slice,
        state: Transmission | None,
        streams: tuple[int, ...],
        generator: torch.Generator | None,
    ) -> Outcome:
        problem, history = network.normalized(rows), []
        medium, weights = (
            Medium(problem, self._checked_conditions(), self.rounds, generator),
            problem.weights,
        )
        if weights is not None:
            weights = weights / weights.amax(-1, keepdim=True).clamp_min(1)
        air = AirInterface(medium.forward, medium.reverse, problem.topology, streams, weights)
        with trusted_layers(problem):
            state = opening(air, problem.links) if state is None else state
            has_budget = network.take(network.power, rows).unsqueeze(-1) > 0
            state = Transmission.of(state.precoders, state.powers * has_budget)
            for index in range(self.rounds):
                stage = stage_of(self.solver, index)
                state = protocol_of(stage).run_round(stage, air, state)
                medium.next_round()
                if self.history:
                    rates = Reception.on(problem._replace(links=medium.links), state).rates()
                    history.append(weighted_sum(rates, problem.weights))
            state = Transmission.of(state.precoders, state.powers * has_budget)
            reception = Reception.on(problem, state)
            results = (*state[:2], reception.mmse_filters(), reception.rates())
        iterations = torch.full((len(state.powers),), self.rounds, device=network.device)
        curve = torch.stack(history, -1) if history else None
        outcome = Outcome(
            *results, iterations, torch.zeros_like(iterations, dtype=torch.bool), curve
        )
        if has_user_code(self):
            check_budgets(problem, outcome)
        return with_fixed_phases(problem, outcome)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in SETTINGS)


def default_options(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The `options` of the solver of that `name`, with the weights that are meant over the air."""
    for key in options.keys() & {"max_iterations", "tolerance"}:
        raise ValueError(f"{key} must be unset over the air, got {options[key]}; set rounds")
    wants_default = name == "unfolded" and options.keys().isdisjoint(("pretrained", "design"))
    return _SHIPPED | options if wants_default else options


def over_the_air(solver: nn.Module, settings: Any, argument: str) -> OverTheAirPrecoder:
    """For the `settings` of a config or a command. They update those of a checkpoint."""
    settings = {} if settings is True else settings
    if not isinstance(settings, Mapping) or not settings.keys() <= set(SETTINGS):
        raise ValueError(
            f"{argument} must be true, or map any of {', '.join(SETTINGS)} to values, "
            f"got {settings!r}"
        )
    if isinstance(solver, OverTheAirPrecoder):
        solver, settings = solver.solver, {**settings_of(solver), **settings}
    return OverTheAirPrecoder(solver, **settings).train(solver.training)


def settings_of(solver: OverTheAirPrecoder) -> dict[str, Any]:
    return {"rounds": solver.rounds, **solver._checked_conditions()._asdict()}
