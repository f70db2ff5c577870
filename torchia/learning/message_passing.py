"""Each user's settings from its neighbours in the interference graph.

Users are blind to their order and number, and hear nothing of those they have no link with.
`g_kj = |H_kj|_F^2` is the gain to user `k` from the transmitter of user `j`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchia.fusion import fused
from torchia.learning.neighbourhood import gains_of
from torchia.learning.training_range import Cautious, trust
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology
from torchia.signals import Reception, Transmission
from torchia.system.pytorch import RealModule

_HIDDEN, _CONTESTS = 16, 4
_TRAITS, _MEASURES, _SETTINGS = 5, 9, 8
_FEATURES = _TRAITS + _CONTESTS + _MEASURES
_FEW_STREAMS = 4
_SHARPNESS = 8.0  # of the contests: a score is in nats, and a tenth of one should decide
_FAINT = 0.03  # over the noise: a pair with a lower gain than this are hardly neighbours


class Graph(NamedTuple):
    """What the layers of a network hand on about its users, in float64.

    Attributes:
        cross: `[B, K, K]`, `g_kj`, with zeros on the diagonal.
        weights: `[B, K]`, of their rates.
        traits: `[B, K, 9]`, the features that never change.
        trust: `[B, K]`, how far their settings are followed.
        hidden: `[B, K, 16]`, what they have learned from the messages so far.
    """

    cross: Tensor
    weights: Tensor
    traits: Tensor
    trust: Tensor
    hidden: Tensor


class Settings(NamedTuple):
    """Of one WMMSE layer, per user. The first four `[B, K]` are neutral at 1, the rest at 0.

    Attributes:
        noise: the noise variance to design for.
        damping: scales the term that holds its beamformers in place.
        priority: scales its weight.
        boost, amounts: see `extrapolated`.
    """

    noise: Tensor
    damping: Tensor
    priority: Tensor
    boost: Tensor
    amounts: Tensor


def _drawn(rows: int, columns: int, seed: int) -> nn.Parameter:
    """A fixed draw: building a network neither needs nor disturbs the global random state."""
    draw = torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed), device="cpu")
    return nn.Parameter(draw.to(torch.get_default_device()) / (2 * columns) ** 0.5)


class Trust(Cautious):
    """How far `[B, K]` the users' traits and numbers of streams `[B, K, f]` are within range."""

    def __init__(self) -> None:
        super().__init__()
        self.take_notes(torch.empty(0, _TRAITS + 2))

    def forward(self, traits: Tensor) -> Tensor:
        assert self.trusted_range is not None
        return trust(traits, self.trusted_range)


class Survey(RealModule):
    """Makes the `Graph` that the first layer starts from.

    Under strong interference only a few users should send, and a climb seldom finds which. So
    there are contests. Each scores every pair of neighbours, linearly in their gains and in the
    rates that they would have alone together. A user enters with its best pair, and its softmax
    share among its neighbours becomes one of its features.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scores = _drawn(_CONTESTS, 4, 0)
        # One contest starts as that of the pairs' sum rates, which training often fails to find.
        self.scores.data[0, :2], self.scores.data[0, 2:] = 1, 0
        self.trust = Trust()

    def forward(self, problem: Problem, start: Transmission) -> Graph:
        direct, cross = gains_of(problem)
        is_other = 1 - torch.eye(len(problem.serving), dtype=cross.dtype, device=cross.device)
        weights = torch.ones_like(direct) if problem.weights is None else problem.weights.double()
        nearness = (-_FAINT * is_other / (cross + cross.mT + 1e-12)).unsqueeze(1)  # its logarithm

        rates = weights.unsqueeze(-1) * (direct.unsqueeze(-1) / (1 + cross)).log1p()
        levels = cross.log1p()
        edges = torch.stack([rates, rates.mT * is_other, levels, levels.mT], 1)
        scores = torch.einsum("ce,bekj->bckj", _SHARPNESS * self.scores.double(), edges)
        best = (scores + nearness).logsumexp(-1)
        shares = (best - (best.unsqueeze(-2) + nearness).logsumexp(-1)).exp()

        traits = [
            direct.log1p() / 5 - 1,
            cross.sum(-1).log1p() / 5 - 1,
            nearness.squeeze(1).logsumexp(-1) - 1,  # how many neighbours it has
            (weights + 0.01).log() / 2,
            torch.ones_like(direct),  # which serves all layers as their bias
        ]
        hidden = direct.new_zeros(*direct.shape, _HIDDEN)
        streams = start.gates.sum(-1).double()
        load = problem.topology.per_transmitter(streams).clamp_min(1).log() / 2.5
        trusted = self.trust(torch.stack([*traits, streams / 12, load], -1))
        return Graph(
            cross,
            weights,
            torch.cat([torch.stack(traits, -1), 4 * shares.mT - 1], -1),
            trusted,
            hidden,
        )


class MessagePassing(RealModule):
    """One round of messages, and the `Settings` that follow from it. They start neutral.

    A user hears the mean message of those that interfere with it, by their shares of that
    interference, and the mean message of those that it interferes with, by the rate they lose.
    """

    def __init__(self) -> None:
        super().__init__()
        self.speaking = _drawn(_HIDDEN, _HIDDEN + _FEATURES, 1)
        self.listening = _drawn(_HIDDEN, 3 * _HIDDEN + _FEATURES, 2)
        self.deciding = nn.Parameter(torch.zeros(_SETTINGS, _HIDDEN + _FEATURES))

    def forward(
        self, problem: Problem, state: Transmission, reception: Reception, graph: Graph
    ) -> tuple[Settings, Graph]:
        heard = (*reception.powers, _of_few_streams(reception.rates(), state.powers), state.powers)
        inputs = (*heard, *graph, self.speaking, self.listening, self.deciding)
        reference = partial(_messages, problem.topology)
        found = fused("messages", reference, *inputs, serving=problem.topology.serving)
        *settings, hidden = found or reference(*inputs)
        return Settings(*settings), graph._replace(hidden=hidden)


def _of_few_streams(rates: Tensor, powers: Tensor) -> Tensor:
    """Scaled down to four streams' worth, or many weak ones would pass for a few strong ones."""
    if powers.shape[-1] <= _FEW_STREAMS:
        return rates
    shares = powers.double() + 1e-15
    streams = shares.sum(-1).square() / shares.square().sum(-1)
    return rates * (_FEW_STREAMS / streams).clamp_max(1)


def _messages(topology: Topology, *inputs: Tensor) -> Sequence[Tensor]:
    signal, interference, rates, powers, *rest = (x.double() for x in inputs)
    graph, (speaking, listening, deciding) = Graph(*rest[:-3]), rest[-3:]
    powers, unwanted = powers.sum(-1), 1 + interference
    arrivals = graph.cross * powers.unsqueeze(-2)
    shares = arrivals / (1 + arrivals.sum(-1, keepdim=True))
    # With one antenna, these are the slopes of the weighted rates by the logs of the powers.
    gain = graph.weights * signal / (unwanted + signal) + 1e-4
    losses = (shares * (gain * interference / unwanted).unsqueeze(-1)).mT
    stake = losses.sum(-1) + gain
    spent = topology.per_transmitter(powers)
    # In logs, which make any ratio of them linear.
    measures = [1 + signal / 4, unwanted, rates + 0.01, powers + 1e-5, spent + 0.1, gain, stake]
    logs = torch.stack([*measures, stake / gain], -1).log()
    features = torch.cat([graph.traits, logs / 4, rates.unsqueeze(-1) / 8], -1)

    message = silu(linear(torch.cat([graph.hidden, features], -1), speaking))
    heard = (shares @ message, losses / stake.unsqueeze(-1) @ message)
    hidden = graph.hidden + silu(linear(torch.cat([message, *heard, features], -1), listening))
    outputs = linear(torch.cat([hidden, features], -1), deciding / 4)

    exponents, amounts = (outputs.tanh() * graph.trust.unsqueeze(-1)).chunk(2, -1)
    # The noise can lower the SNR to 0 dB, and the damping can make the step Newton's.
    widest = torch.full_like(rates, 3)
    reach = [logs[..., 0], (1 + math.log(2) * rates).clamp_max(14), widest, widest]
    noise, *factors = (exponents * torch.stack(reach, -1)).exp().unbind(-1)
    # Never so small beside what is heard that rounding could make a covariance indefinite.
    return noise.maximum(1e-14 * (signal + interference)), *factors, 4 * amounts, hidden
