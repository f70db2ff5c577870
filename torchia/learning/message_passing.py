"""A graph neural network on the interference graph, which computes each user's WMMSE settings.

It is permutation equivariant, takes any number of users, and passes messages only along cross
links. `g_kj = |H_kj|_F^2` is the gain to user `k` from the transmitter of user `j`. With blocks of
subcarriers it runs on each block, so `B` stands for `[B, F]`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchia.fusion import fused
from torchia.learning.designs import RobustModule
from torchia.learning.neighbourhood import gains_of
from torchia.learning.training_range import RangeTracker, trust
from torchia.learning.uncertainty import UNCERTAINTY_FEATURES, uncertainty_features
from torchia.linalg import abs2
from torchia.linalg.precision import MIN_LOADING
from torchia.problem.links import EXACT, ExactLinks
from torchia.problem.normalized import Problem
from torchia.problem.topology import Topology
from torchia.signals import BlockReception, Reception, Transmission

_HIDDEN, _SETTINGS = 16, 8  # a user's hidden units, and its outputs
_NODE_FEATURES, _HEADS, _DYNAMIC_FEATURES = 5, 4, 9  # from `Survey`, its attention, and `_messages`
_FEATURES = _NODE_FEATURES + _HEADS + _DYNAMIC_FEATURES
_FEW_STREAMS = 4
_SHARPNESS = 8.0  # of the softmax: a score is in nats, and a tenth of one should decide
_FAINT = 0.03  # a cross gain, over the noise, below which two users hardly count as neighbours
_MAX_LOG_FACTOR, _MAX_LOG_DAMPING = 3, 14  # limits of `|log|`: of priority and boost, and damping


class Graph(NamedTuple):
    """The interference graph, as one layer of the network passes it to the next, in float64.

    Attributes:
        cross: `[B, K, K]`, `g_kj`, with zeros on the diagonal.
        user_weights: `[B, K]`, those of the weighted sum rate.
        static_features: `[B, K, 9]`, the features that are the same in every layer.
        trust: `[B, K]`, from 0 to 1; it fades the settings outside the range seen in training.
        hidden: `[B, K, 16]`, each user's hidden state.
    """

    cross: Tensor
    user_weights: Tensor
    static_features: Tensor
    trust: Tensor
    hidden: Tensor


class Settings(NamedTuple):
    """One WMMSE layer's settings. `amounts` `[B, K, 4]` are neutral at 0, the rest `[B, K]` at 1.

    Attributes:
        noise: the noise variance to design for.
        damping: `rho` of `BudgetedTransmitter`; below 1 it lengthens the user's step.
        priority: multiplies the user's weight.
        boost, amounts: see `extrapolated`.
        error_scale: in the robust design, it multiplies the user's error variances in the transmit
            update. The true rate suffers less from them than WMMSE's bound does.
    """

    noise: Tensor
    damping: Tensor
    priority: Tensor
    boost: Tensor
    amounts: Tensor
    error_scale: Tensor | None = None


def _random_parameter(rows: int, columns: int, seed: int) -> nn.Parameter:
    """A fixed draw: building a network neither needs nor disturbs the global random state."""
    draw = torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed), device="cpu")
    return nn.Parameter(draw.to(torch.get_default_device()) / (2 * columns) ** 0.5)


class Trust(RangeTracker, RobustModule):
    """`Graph.trust` `[B, K]`, from the users' node features and numbers of streams `[B, K, 7]`."""

    general_tensors = ("trusted_range",)

    def __init__(self) -> None:
        super().__init__()
        self.track_range(torch.empty(0, _NODE_FEATURES + 2))

    def forward(self, node_features: Tensor, link_model: ExactLinks = EXACT) -> Tensor:
        return trust(node_features, self.tensor_for("trusted_range", link_model))


class Survey(RobustModule):
    """The input layer: it builds the `Graph` from the channel gains and the user weights.

    Under strong interference only a few users should transmit, and local ascent seldom finds which.
    So four attention heads score every pair of neighbours, linearly in their cross gains and in the
    rates that they would have as the only two users. A user's score is that of its best pair (a
    log-sum-exp), and its softmax share among its neighbours becomes one of its features.

    Attributes:
        scores: `[4, 4]`, each head's coefficients for the two rates and the two cross gains.
        embedding: in the robust design, from the `uncertainty_features` to the first hidden state.
    """

    general_tensors = ("scores",)
    robust_parameters: ClassVar = {"embedding": (_HIDDEN, UNCERTAINTY_FEATURES)}

    def __init__(self) -> None:
        super().__init__()
        self.scores = _random_parameter(_HEADS, 4, 0)
        # One head starts by scoring a pair's sum rate, which training often fails to find.
        self.scores.data[0, :2], self.scores.data[0, 2:] = 1, 0
        self.trust = Trust()

    def forward(self, problem: Problem, start: Transmission) -> Graph:
        direct, cross = gains_of(problem)
        model, ones = problem.link_model, torch.ones_like(direct)
        user_weights = ones
        if problem.weights is not None:
            user_weights = model.on_subcarriers(problem.weights.double()).expand_as(ones)
        inputs = (direct, cross, user_weights, self.tensor_for("scores", model))
        found = fused("attention", _attention, *inputs, given=problem.links.dtype)
        shares, log_degrees = found or _attention(*inputs)
        node_features = [
            direct.log1p() / 5 - 1,
            cross.sum(-1).log1p() / 5 - 1,
            log_degrees - 1,
            (user_weights + 0.01).log() / 2,
            ones,  # the bias input of all dense layers
        ]
        hidden = direct.new_zeros(*direct.shape, _HIDDEN)
        streams = model.on_subcarriers(start.gates.sum(-1).double()).expand_as(ones)
        if (embedding := self.tensor_for("embedding", model)) is not None:
            hidden = linear(uncertainty_features(problem, direct, streams), embedding.double())
        load = problem.topology.per_transmitter(streams).clamp_min(1).log() / 2.5
        trusted = self.trust(torch.stack([*node_features, streams / 12, load], -1), model)
        static_features = torch.cat([torch.stack(node_features, -1), 4 * shares - 1], -1)
        return Graph(cross, user_weights, static_features, trusted, hidden)


def _attention(
    direct: Tensor, cross: Tensor, user_weights: Tensor, heads: Tensor
) -> Sequence[Tensor]:
    """Each user's shares `[B, K, 4]`, and the logarithm `[B, K]` of how many neighbours it has."""
    is_other = 1 - torch.eye(cross.shape[-1], dtype=cross.dtype, device=cross.device)
    # The logarithm of a soft adjacency matrix: near 0 for neighbours, very negative otherwise.
    log_adjacency = (-_FAINT * is_other / (cross + cross.mT + 1e-12)).unsqueeze(-3)
    rates = user_weights.unsqueeze(-1) * (direct.unsqueeze(-1) / (1 + cross)).log1p()
    levels = cross.log1p()
    edges = torch.stack([rates, rates.mT * is_other, levels, levels.mT], -3)
    scores = torch.einsum("ce,...ekj->...ckj", _SHARPNESS * heads.double(), edges)
    best = (scores + log_adjacency).logsumexp(-1)
    shares = (best - (best.unsqueeze(-2) + log_adjacency).logsumexp(-1)).exp()
    return shares.mT, log_adjacency.squeeze(-3).logsumexp(-1)


class MessagePassing(RobustModule):
    """One round of message passing, and the `Settings` that follow from it. They start neutral.

    With a user's features `f` and hidden state `h`:

        m = silu(speaking [h, f])                      its message
        h = h + silu(listening [m, m_in, m_out, f])    the update
        outputs = trust tanh(deciding [h, f] / 4)      the readout

    `m_in` averages the messages of the users that interfere with it, by their shares of that
    interference. `m_out` averages those of the users that it interferes with, by the rate they
    lose. The robust design reads the `error_scale` from `h` with its `error_readout`.
    """

    general_tensors = ("speaking", "listening", "deciding")
    robust_parameters: ClassVar = {"error_readout": (_HIDDEN,)}

    def __init__(self) -> None:
        super().__init__()
        self.speaking = _random_parameter(_HIDDEN, _HIDDEN + _FEATURES, 1)
        self.listening = _random_parameter(_HIDDEN, 3 * _HIDDEN + _FEATURES, 2)
        self.deciding = nn.Parameter(torch.zeros(_SETTINGS, _HIDDEN + _FEATURES))

    def forward(
        self, problem: Problem, state: Transmission, reception: Reception, graph: Graph
    ) -> tuple[Settings, Graph]:
        parameters = [self.tensor_for(name, problem.link_model) for name in self.general_tensors]
        inputs = (*_measured(problem, state, reception), *graph, *parameters)
        reference = partial(_messages, problem.topology)
        found = fused(
            "messages", reference, *inputs, given=problem.links.dtype, serving=problem.serving
        )
        *settings, hidden = found or reference(*inputs)
        if (readout := self.tensor_for("error_readout", problem.link_model)) is not None:
            exponent = (hidden.double() @ readout.double() / 4).tanh() * graph.trust
            settings.append((_MAX_LOG_FACTOR * exponent).exp())
        return Settings(*settings), graph._replace(hidden=hidden)


def _measured(problem: Problem, state: Transmission, reception: Reception) -> Sequence[Tensor]:
    """Each user's received signal and interference powers, its rate, and its streams' powers."""
    model, powers = problem.link_model, state.powers
    if isinstance(reception, BlockReception) and model.blocks is not None:
        *received, rates = map(model.block_means, (*reception.powers, reception.subcarrier_rates()))
        powers = abs2(model.blocks.split(state.beamformers)).sum(-2)
    else:
        *received, rates = *reception.powers, reception.rates()
    return *received, _capped_rates(rates, powers), powers


def _capped_rates(rates: Tensor, powers: Tensor) -> Tensor:
    """Scale rates down to four streams' worth, or many weak ones would pass for a few strong."""
    if powers.shape[-1] <= _FEW_STREAMS:
        return rates
    shares = powers.double() + 1e-15
    streams = shares.sum(-1).square() / shares.square().sum(-1)
    return rates * (_FEW_STREAMS / streams).clamp_max(1)


def _messages(topology: Topology, *inputs: Tensor) -> Sequence[Tensor]:
    signal, interference, rates, powers, *rest = (x.double() for x in inputs)
    graph, (speaking, listening, deciding) = Graph(*rest[:-3]), rest[-3:]
    powers, impairment = powers.sum(-1), 1 + interference
    arrivals = graph.cross * powers.unsqueeze(-2)
    shares = arrivals / (1 + arrivals.sum(-1, keepdim=True))
    # With one antenna, raising `log p_k` raises user `k`'s weighted rate by `benefit_k`, and lowers
    # user `j`'s by `costs_kj`.
    benefit = graph.user_weights * signal / (impairment + signal) + 1e-4
    costs = (shares * (benefit * interference / impairment).unsqueeze(-1)).mT
    total = costs.sum(-1) + benefit
    spent = topology.per_transmitter(powers)
    # Logarithms make any ratio of these linear. The offsets keep them finite.
    measures = [1 + signal / 4, impairment, rates + 0.01, powers + 1e-5, spent + 0.1]
    logs = torch.stack([*measures, benefit, total, total / benefit], -1).log()
    features = torch.cat([graph.static_features, logs / 4, rates.unsqueeze(-1) / 8], -1)

    message = silu(linear(torch.cat([graph.hidden, features], -1), speaking))
    aggregated = (shares @ message, costs / total.unsqueeze(-1) @ message)
    hidden = graph.hidden + silu(linear(torch.cat([message, *aggregated, features], -1), listening))
    outputs = linear(torch.cat([hidden, features], -1), deciding / 4)

    exponents, amounts = (outputs.tanh() * graph.trust.unsqueeze(-1)).chunk(2, -1)
    # The limits let the noise lower the SNR to 0 dB, and the damping reach Newton's step.
    log_factor = torch.full_like(rates, _MAX_LOG_FACTOR)
    log_damping = (1 + math.log(2) * rates).clamp_max(_MAX_LOG_DAMPING)
    limits = [logs[..., 0], log_damping, log_factor, log_factor]
    noise, *factors = (exponents * torch.stack(limits, -1)).exp().unbind(-1)
    return noise.maximum(MIN_LOADING * (signal + interference)), *factors, 4 * amounts, hidden
