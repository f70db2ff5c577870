"""The solver to use when the sum rate is all that matters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.engine import backend
from torchia.engine.assembly import assemble, without_gradient
from torchia.engine.call import Solver
from torchia.engine.start import Start
from torchia.linalg import safe_sqrt, unit_columns
from torchia.linalg.derivatives import FirstOrderOnly
from torchia.metrics import sum_rate
from torchia.problem.arguments import random_device, whole_number
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.outcome import Outcome, Progress, Stopping, no_progress
from torchia.problem.topology import first
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.solvers.accelerated import AcceleratedWMMSE
from torchia.system import transforms
from torchia.system.memory import require_memory

_SEARCH = 60  # iterations that every start gets
_RAMP = 5 / 6  # of the search
_CONSTANT_FIELDS = ("precoders", "powers", "beamformers", "receivers", "rates", "history")
_Candidate = tuple[AcceleratedWMMSE, Transmission | None]


class SumRatePrecoder(Solver):
    """Maximises the weighted sum rate in any interference regime. Users may share a transmitter.

    Each start climbs for 60 iterations of WMMSE with momentum, and the best goes on until it
    converges. `iterations` and `history` follow that one. docs/solvers.md lists the starts.

    Only `sum_rate` has a gradient. At a maximum that is the one with the beamformers held fixed
    (the envelope theorem), so nothing is unrolled.

    Args:
        starts: how many; single-antenna networks gain from 32 or so. Those after the third are
            random, from the call's `generator` or else from a fixed seed. An `init` other than
            `"svd"` becomes the first.
        max_iterations, tolerance, history, backend: see `IterativeSolver`.
    """

    takes_serving = True
    fills_budgets = False
    seed = 0

    def __init__(
        self,
        starts: int = 4,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend)
        self.starts = whole_number("starts", starts, 1)

    def algorithm(self) -> AcceleratedWMMSE:
        return AcceleratedWMMSE(ramp=2)

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        if transforms.has_tangent(*network.tensors):
            transforms.refuse("has no forward mode; use reverse mode, or WMMSEPrecoder")
        fixed = network.detached()
        with torch.no_grad():
            search = (fixed, transforms.detached(start), generator, progress)
            solution = assemble(fixed, self._search_chunks(*search))
        if not transforms.is_differentiated(*network.tensors):
            return solution
        rate = _envelope(network, solution.beamformers)
        solution = dataclasses.replace(
            solution, sum_rate=solution.sum_rate + (rate - rate.detach())
        )
        return without_gradient(solution, _CONSTANT_FIELDS, "use sum_rate or WMMSEPrecoder")

    def _search_chunks(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Iterator[tuple[slice, Outcome]]:
        is_fused, nt = choice = backend.choose(self, network, start)
        search = Stopping(min(_SEARCH, self.max_iterations), 0, self.history)
        remaining = self.max_iterations - _SEARCH
        draws = functools.cache(
            lambda: transforms.constant(_random_draws, network, self.starts, generator)
        )

        def climb(
            candidate: _Candidate, stopping: Stopping, progress: Progress = no_progress
        ) -> Outcome:
            solver, state = candidate
            begin = solver.stream_limits(problem.topology) if state is None else state
            outcome = backend.run(solver, is_fused, problem, begin, stopping, progress)
            return _widened(outcome, problem)

        chunks = network.chunks(nt=nt)
        network.require_memory(chunks, nt, is_fused)
        for rows in chunks:
            problem = choice.problem(network, rows)
            streams = network.topology.full_streams
            given = None if start is None else start.transmission(network, rows, streams)
            candidates = self._candidates(problem, given, draws)
            best = climb(next(candidates), search)
            for candidate in itertools.islice(candidates, self.starts - 1):
                best = _better(best, climb(candidate, search), problem.weights)
            if remaining <= 0:
                progress(len(best.rates))
                yield rows, best
                continue
            winner = (AcceleratedWMMSE(), Transmission.of(best.precoders, best.powers))
            final = climb(winner, Stopping(remaining, self.tolerance, self.history), progress)
            parts = [part for part in (best.history, final.history) if part is not None]
            history = torch.cat(parts, -1) if parts else None
            yield (
                rows,
                final._replace(iterations=best.iterations + final.iterations, history=history),
            )

    def _candidates(
        self,
        problem: Problem,
        given: Transmission | None,
        draws: Callable[[], tuple[Tensor, Tensor]],
    ) -> Iterator[_Candidate]:
        """The starts, most useful first."""
        ramp = int(_RAMP * min(_SEARCH, self.max_iterations))
        if given is not None:
            yield AcceleratedWMMSE(), given
        yield AcceleratedWMMSE(ramp), None
        yield AcceleratedWMMSE(), None
        if max(problem.topology.full_streams) > 1:
            yield AcceleratedWMMSE(ramp, halved=True), None
        batch = len(problem.links)
        for i, (precoders, depths) in enumerate(zip(*draws(), strict=True)):
            # Powers spread over 80 dB pick who is on. A ramp would forget that, so it gets 40 dB.
            powers = 10 ** (-(4 if i % 2 else 8) * depths)
            powers = powers / problem.topology.per_transmitter(powers.sum(-1)).max()
            state = Transmission.of(
                precoders.expand(batch, -1, -1, -1), powers.expand(batch, -1, -1)
            )
            yield AcceleratedWMMSE(ramp if i % 2 else 0), state

    def extra_repr(self) -> str:
        return f"starts={self.starts}, {super().extra_repr()}"


def _envelope(network: Network, beamformers: Tensor) -> Tensor:
    """The sum rate of beamformers that keep their directions and their share of the budget."""
    amplitude = safe_sqrt(network.power)
    scale = amplitude / torch.where(amplitude > 0, amplitude.detach(), 1)
    sent = beamformers * scale.to(beamformers.dtype)[..., None, None]
    objective: dict[str, Any] = {"serving": network.topology.serving, "weights": network.weights}
    rate = sum_rate(network.channels, sent, network.noise, **objective)
    return FirstOrderOnly("its gradient holds the beamformers fixed; use WMMSEPrecoder")(rate)[0]


def _random_draws(
    network: Network, count: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Unit columns, and depths from 0 to 1 (infinite for no stream), shared by the whole batch."""
    nt, streams, device = network.channels.shape[-1], network.topology.full_streams, network.device
    size = count * (500 + 24 * network.users * (nt + 1) * max(streams))
    require_memory(f"starts={count}", size, device)
    source: dict[str, Any] = {"generator": generator, "device": random_device(generator)}
    drawn = torch.stack(
        [
            torch.randn(network.users, nt + 1, max(streams), dtype=torch.complex64, **source)
            for _ in range(count)
        ]
    ).to(device, network.dtype)
    exists = first(network.topology.tx_antennas, nt, device).unsqueeze(-1)
    depths = torch.special.ndtr(drawn[..., nt, :].real * 2**0.5)  # uniform
    live = first(streams, max(streams), device)
    return unit_columns(drawn[..., :nt, :] * exists), torch.where(live, depths, torch.inf)


def _widened(outcome: Outcome, problem: Problem) -> Outcome:
    """Pad with dead streams, so that all starts have one shape."""
    columns = (0, max(problem.topology.full_streams) - outcome.powers.shape[-1])
    names = ("precoders", "powers", "receivers")
    return outcome._replace(**{name: pad(getattr(outcome, name), columns) for name in names})


def _better(a: Outcome, b: Outcome, weights: Tensor | None) -> Outcome:
    wins = weighted_sum(b.rates, weights) > weighted_sum(a.rates, weights)
    fields: list[Any] = [
        None if x is None or y is None else torch.where(wins.view(-1, *[1] * (x.ndim - 1)), y, x)
        for x, y in zip(a, b, strict=True)
    ]
    return Outcome(*fields)
