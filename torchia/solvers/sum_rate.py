"""The solver to use when the sum rate is all that matters."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchia.algorithms.ascent import Ascent
from torchia.algorithms.base import Algorithm
from torchia.algorithms.momentum import MomentumWMMSE
from torchia.algorithms.saddle_point import saddle_point
from torchia.engine.backend import shares_receivers
from torchia.engine.gradients.implicit import is_implicit
from torchia.engine.plan import Plan
from torchia.engine.search import (
    TRIAL_ITERATIONS,
    Candidate,
    Candidates,
    MultiStartSolver,
    Restart,
    run_candidate,
    state_of,
)
from torchia.engine.start import Start, revived
from torchia.linalg import unit_columns
from torchia.linalg.precision import link_gains
from torchia.problem.arguments import drawn_seed, random_device, whole_number
from torchia.problem.budgets import Budgets
from torchia.problem.network import Network
from torchia.problem.normalized import Problem, weighted_sum
from torchia.problem.objectives import WeightedSumRate, served_weights
from torchia.problem.outcome import Outcome, Progress, Stopping
from torchia.problem.topology import first
from torchia.signals import Transmission
from torchia.solution import Solution
from torchia.solvers.constrained import ConstrainedSolver
from torchia.starts import guesses, single_user
from torchia.starts.expected_rate import best_in_truth
from torchia.surrogate.multipliers import require_free_search
from torchia.system import pytorch
from torchia.system.memory import require_memory

_THOROUGH_STARTS = 4  # from so many on, it also tries the `guesses`
_EXAGGERATION = 4  # the power of the weights, for one start
_STREAM_SHARE = 1e-5  # of its power in the SVD start, for a stream that this start has dropped
# The iterations of each run that refines a result for its gradient.
_REFINING_RUNS = (5, 5, 5, TRIAL_ITERATIONS, 20)
_NEARLY_FULL = 0.999  # of a budget
_HIGH_RATE = 5.0  # bit/s/Hz per stream; above it, with all streams on, interference hardly counts
_LARGE_SUM_RATE = 1000.0  # bit/s/Hz; it turns the tolerance into a share, as the ascent takes it
_PATH_LOSS = 100.0  # the ratio of direct links' gains that fading alone seldom reaches


class SumRatePrecoder(MultiStartSolver):
    """Maximises the weighted sum rate in any interference regime. Users may share a transmitter.

    Each start gets 60 iterations of WMMSE with momentum, and the best goes on until it
    converges. `iterations` and `history` follow that one. docs/solvers.md lists the starts.

    By default only `sum_rate` has a gradient. At a maximum that is the one with the beamformers
    held fixed (the envelope theorem), so nothing is unrolled.

    With `error_variance`, it goes on from the start with the highest mean rate over draws of the
    error, as docs/real_channels.md explains.

    With `min_rates`, it maximises the sum rate among the beamformers that meet them, as
    docs/rate_targets.md explains.

    Args:
        starts: how many. Those after the third are random, from the call's `generator` or else
            from a fixed seed. An `init` other than `"svd"` becomes the first. From 4 on, it also
            tries alignment, zero-forcing or switching links, with an effort in proportion, and
            finishes with costlier steps where WMMSE converges slowly. With more than 60 iterations
            it then never ends below the best user served alone.
        max_iterations, tolerance, history, backend, streams: see `IterativeSolver`.
        gradient: `"implicit"` converges fully, and gives all but `history` the exact derivative of
            that result. docs/derivatives.md has the cost and the limits.
    """

    utility = WeightedSumRate()
    takes_min_rates = True

    def __init__(
        self,
        starts: int = 4,
        max_iterations: int = 1000,
        tolerance: float = 1e-4,
        history: bool = False,
        backend: str = "auto",
        *,
        gradient: str | None = None,
        streams: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(max_iterations, tolerance, history, backend, streams)
        self.choose_gradient(gradient)
        self.starts = whole_number("starts", starts, 1)

    @property
    def adds_streams(self) -> bool:  # type: ignore[override]
        return self.starts > 1

    def plan(
        self, network: Network, start: Start | None, count: int = 0, is_dry_run: bool = False
    ) -> Plan:
        plan = super().plan if network.min_rates is None else _WithMinRates(self).plan
        return plan(network, start, count, is_dry_run)

    def solve(
        self,
        network: Network,
        start: Start | None,
        generator: torch.Generator | None,
        progress: Progress,
    ) -> Solution:
        solve = super().solve if network.min_rates is None else _WithMinRates(self).solve
        return solve(network, start, generator, progress)

    def algorithm(self, budgets: Budgets) -> Algorithm:
        return _algorithm_for(budgets)

    def final_algorithms(
        self, problem: Problem, is_fused: bool, best: Outcome | None
    ) -> list[tuple[Algorithm, Tensor | None]]:
        """WMMSE's steps shrink where a SINR is very high. The ascent's do not, but cost more."""
        plain, is_wmmse = _algorithm_for(problem.budgets), problem.budgets.is_per_transmitter
        is_quick = is_fused or shares_receivers(
            plain, problem.receiver_of, problem.link_model, problem.links
        )
        may_hand_over = self.tolerance and is_quick and problem.links.is_cpu and is_wmmse
        is_wanted = may_hand_over and self._is_thorough(problem)
        rows = _suits_ascent(problem, best) if is_wanted and best is not None else None
        if rows is None or not rows.any():
            return [(plain, None)]
        return (
            [(Ascent(self.utility), None)]
            if rows.all()
            else [(plain, ~rows), (Ascent(self.utility), rows)]
        )

    def extra_starts(self, problem: Problem, is_fused: bool, best: Outcome) -> Iterator[Candidate]:
        if self._is_thorough(problem):
            yield from (
                (_algorithm_for(problem.budgets), x)
                for x in guesses.switched_from(problem, best.powers)
            )

    def restarts(self, problem: Problem, final: Outcome) -> Iterator[Restart]:
        if self._is_thorough(problem):
            reached = weighted_sum(final.rates, problem.weights)
            for rows, state in single_user.better_starts(problem, reached):
                yield Restart(rows, _algorithm_for(problem.budgets), state)

    def _is_thorough(self, problem: Problem) -> bool:
        """Whether it has effort to spare, and may look at the channels to choose how."""
        is_hidden = pytorch.is_recording() or pytorch.is_mapped(problem.links)
        has_effort = self.starts >= _THOROUGH_STARTS and self.max_iterations > TRIAL_ITERATIONS
        is_exact = problem.link_model.is_simplest  # or else the simpler problem gets it
        return has_effort and is_exact and pytorch.has_values(problem.links) and not is_hidden

    def check(self, network: Network, start: Start | None) -> None:
        if network.min_rates is not None:
            _WithMinRates(self).check(network, start)
        elif not network.budgets.is_per_transmitter:
            require_free_search(*network.tensors)

    def refined(self, is_fused: bool, problem: Problem, state: Transmission) -> Outcome:
        """At a high SNR, WMMSE never wins back power that a step left unspent, so refill it."""
        if not problem.budgets.is_per_transmitter:
            return super().refined(is_fused, problem, state)
        for iterations in _REFINING_RUNS:
            stopping = Stopping(min(iterations, self.max_iterations), 0, False)
            spent = problem.topology.per_transmitter(state.powers.sum(-1)).unsqueeze(-1)
            state = state._replace(powers=state.powers / spent.where(spent > _NEARLY_FULL, 1))
            outcome = run_candidate(
                is_fused, problem, (_algorithm_for(problem.budgets), state), stopping
            )
            state = state_of(outcome)
        return outcome

    def saddle_point(self, problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
        if problem.budgets.is_per_transmitter:
            return served_weights(problem), beamformers
        return saddle_point(Ascent(self.utility), problem, beamformers)

    def candidates(
        self, network: Network, start: Start | None, generator: torch.Generator | None
    ) -> Candidates:
        draws = functools.cache(
            lambda: pytorch.constant(_random_draws, network, self.starts, generator)
        )

        seed = functools.cache(lambda: pytorch.constant(drawn_seed, generator))

        def of(is_fused: bool, problem: Problem, rows: slice) -> Iterator[Candidate]:
            streams = network.topology.full_streams
            given = None if start is None else start.transmission(network, rows, streams)
            if problem.link_model.is_simplest:
                yield from itertools.islice(self._candidates(problem, given, draws), self.starts)
            else:
                yield from self._for_errors_or_blocks(problem, given, draws, seed)
            if self._is_thorough(problem):
                backend = self.backend
                for state in itertools.chain(
                    guesses.zero_forcing(problem, waterfilling=True),
                    guesses.alignment(problem, weighted_sum, 8 * self.starts, seed(), backend),
                    guesses.on_and_off(problem, self.starts),
                    guesses.weighted_alignments(problem, 2 * self.starts, seed(), backend),
                    self._favouring_large_weights(is_fused, problem),
                ):
                    yield _algorithm_for(problem.budgets), state

        return of

    def _favouring_large_weights(self, is_fused: bool, problem: Problem) -> Iterator[Transmission]:
        """The result for exaggerated weights, which silences the users that count least."""
        rows = guesses.has_unequal_weights(problem)
        if problem.weights is None or not rows.any():
            return
        weights = problem.weights[rows] ** _EXAGGERATION
        part = problem.take(rows)._replace(weights=weights / weights.mean(-1, keepdim=True))
        found = run_candidate(
            is_fused,
            part,
            (_algorithm_for(part.budgets, self._ramp), None),
            Stopping(TRIAL_ITERATIONS, 0, False),
        )
        # A stream that has faded must be able to return under the true weights.
        full = guesses.full_start(part)
        yield guesses.in_rows(rows, revived(state_of(found), full, _STREAM_SHARE))

    def _candidates(
        self,
        problem: Problem,
        given: Transmission | None,
        draws: Callable[[], tuple[Tensor, Tensor]],
    ) -> Iterator[Candidate]:
        """The starts, most useful first."""
        ramp = self._ramp
        if given is not None:
            yield _algorithm_for(problem.budgets), given
        yield _algorithm_for(problem.budgets, ramp), None
        yield _algorithm_for(problem.budgets), None
        if max(problem.topology.full_streams) > 1:
            yield _algorithm_for(problem.budgets, ramp, halved=True), None
        yield from _random_starts(problem, draws, ramp)

    def _for_errors_or_blocks(
        self,
        problem: Problem,
        given: Transmission | None,
        draws: Callable[[], tuple[Tensor, Tensor]],
        seed: Callable[[], int],
    ) -> Iterator[Candidate]:
        """The first is the one whose bound `best_in_truth` measures the others against."""
        plain, blocks = _algorithm_for(problem.budgets), problem.link_model.blocks
        if given is not None:
            yield plain, given
            if self.starts == 1:
                return
        if self.starts > 1:
            yield plain, None
        yield plain, self.simpler_start(problem, seed())
        if self.starts > 2:
            yield _algorithm_for(problem.budgets, self._ramp), None
        if self.starts > 2 and (
            blocks is None or blocks.number == 1
        ):  # or each block has tried them
            yield from itertools.islice(_random_starts(problem, draws, self._ramp), self.starts - 1)

    def best_of(self, problem: Problem, outcomes: Iterator[Outcome]) -> Outcome:
        if problem.link_model.variances is None:
            return super().best_of(problem, outcomes)
        return best_in_truth(problem, [*outcomes])

    def extra_repr(self) -> str:
        return f"starts={self.starts}, {super().extra_repr()}"


class _WithMinRates(ConstrainedSolver):
    value_field = "sum_rate"

    def __init__(self, solver: SumRatePrecoder) -> None:
        options = solver.max_iterations, solver.tolerance / _LARGE_SUM_RATE, solver.history
        super().__init__(
            *options, solver.backend, gradient="implicit" if is_implicit(solver) else None
        )
        self.starts = solver.starts

    def costs(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(sizes), torch.ones_like(sizes[..., :1])

    def value(self, sum_rate: Tensor, total_power: Tensor) -> None:
        return None

    def unconstrained(self) -> SumRatePrecoder:
        return SumRatePrecoder(self.starts, backend=self._inner_backend)


def _algorithm_for(budgets: Budgets, ramp: int = 0, halved: bool = False) -> Algorithm:
    if budgets.is_per_transmitter:
        return MomentumWMMSE(ramp, halved)
    return Ascent(WeightedSumRate(), ramp, halved)


def _random_starts(
    problem: Problem, draws: Callable[[], tuple[Tensor, Tensor]], ramp: int
) -> Iterator[Candidate]:
    batch = len(problem.links)
    for i, (precoders, depths) in enumerate(zip(*draws(), strict=True)):
        # Powers spread over 80 dB pick who is on. A ramp would forget that, so it gets 40 dB.
        powers = 10 ** (-(4 if i % 2 else 8) * depths)
        powers = powers / problem.topology.per_transmitter(powers.sum(-1)).max()
        state = Transmission.of(precoders.expand(batch, -1, -1, -1), powers.expand(batch, -1, -1))
        yield _algorithm_for(problem.budgets, ramp if i % 2 else 0), state


def _suits_ascent(problem: Problem, best: Outcome) -> Tensor | None:
    """Which networks `[B]` have high SINRs: those with cells, path loss or weak interference.

    Single-antenna pairs never do well enough by the ascent to pay for its steps.
    """
    is_shared = len(problem.topology.cells) < len(problem.serving)
    if problem.links.shape[-2:] == (1, 1) and not is_shared:
        return None
    gains, streams = link_gains(problem.direct_links), sum(problem.topology.full_streams)
    is_full = (best.powers > 1e-3).sum((1, 2)) >= 0.9 * streams
    is_clear = is_full & (best.rates.sum(-1) > _HIGH_RATE * streams)
    return is_clear | (gains.amax(-1) > _PATH_LOSS * gains.amin(-1)) | is_shared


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
    exists = network.beamformer_rows()
    depths = torch.special.ndtr(drawn[..., nt, :].real * 2**0.5)  # uniform
    live = first(streams, max(streams), device)
    return unit_columns(drawn[..., :nt, :] * exists), torch.where(live, depths, torch.inf)
