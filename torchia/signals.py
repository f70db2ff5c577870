"""What is sent and what is received on the normalised network (unit budgets, unit noise)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchia.fusion import fused
from torchia.linalg import (
    abs2,
    gram,
    hermitian_modes,
    loaded_factor,
    log2_det,
    safe_sqrt,
    shares,
    solve,
    unit_columns,
    whiten,
)
from torchia.linalg.precision import DYNAMIC_RANGE
from torchia.problem.links import (
    EXACT,
    BlockLinks,
    EstimatedLinks,
    ExactLinks,
    by_link,
    link_model_for,
    of_link_variances,
    reverse_links,
)
from torchia.problem.links import direct_links as direct_links  # released programs look here
from torchia.problem.normalized import Problem
from torchia.problem.outcome import mapped, where_rows
from torchia.problem.topology import Topology, first
from torchia.system.pytorch import entry_point


def scale_columns(vectors: Tensor, powers: Tensor) -> Tensor:
    """`V P^1/2`, for `V` `[..., n, d]` and the diagonal of `P` `[..., d]`."""
    return (fused("scale", _scaled, vectors, powers) or _scaled(vectors, powers))[0]


def _scaled(vectors: Tensor, powers: Tensor) -> tuple[Tensor]:
    return (vectors * safe_sqrt(powers).unsqueeze(-2),)


def within_budget(beamformers: Tensor, topology: Topology, budgets: Tensor | None = None) -> Tensor:
    """Scale down each transmitter that exceeds its budget, `[..., K]` by user or else 1."""

    def projected(beamformers: Tensor, budgets: Tensor | None) -> tuple[Tensor]:
        spent = topology.per_transmitter(abs2(beamformers).sum((-2, -1)))
        if budgets is None:
            return (beamformers * spent.clamp_min(1).rsqrt()[..., None, None],)
        is_over = spent > budgets
        scale = safe_sqrt(torch.where(is_over, budgets / torch.where(is_over, spent, 1), 1))
        return (beamformers * scale.to(spent.dtype)[..., None, None],)

    found = fused("projection", projected, beamformers, budgets, serving=topology.compact().serving)
    return (found or projected(beamformers, budgets))[0]


class Transmission(NamedTuple):
    """What the transmitters send: the state that a solver iterates on.

    Attributes:
        precoders: `[..., K, Nt, d]`, unit columns, zero where a stream is off.
        powers: `[..., K, d]`, shares of the budget.
        gates: `[..., K, d]`, 1 for a live stream and 0 for a dropped one.
        memory: what else a solver carries from step to step, each `[B, ...]`.
    """

    precoders: Tensor
    powers: Tensor
    gates: Tensor
    memory: tuple[Tensor, ...] = ()

    @classmethod
    @entry_point
    def of(cls, precoders: Tensor, powers: Tensor, gates: Tensor | None = None) -> "Transmission":
        """Switch off the streams that have no power."""
        live = powers > 0
        gates = live.to(powers.dtype) if gates is None else gates
        return cls(precoders * live.unsqueeze(-2), powers, gates)

    @classmethod
    @entry_point
    def of_beamformers(cls, beamformers: Tensor) -> "Transmission":
        """From `[..., K, Nt, d]`. A stream with a negligible share of the budget is dropped."""

        def split(beamformers: Tensor) -> Sequence[Tensor]:
            powers, negligible = abs2(beamformers).sum(-2), 1 / DYNAMIC_RANGE[beamformers.dtype]
            return cls.of(unit_columns(beamformers), powers * (powers > negligible))[:3]

        found = fused("split", split, beamformers)
        precoders, powers, gates = found or split(beamformers)
        return cls(precoders, powers, gates)

    @classmethod
    @entry_point
    def at_equal_power(cls, precoders: Tensor) -> "Transmission":
        """Share each user's budget among the columns that are not zero, whatever their length."""
        precoders = unit_columns(precoders)
        live = (precoders.detach() != 0).any(-2)
        return cls.of(precoders, shares(live.to(precoders.dtype.to_real())))

    def take(self, rows: Tensor) -> "Transmission":
        return mapped(lambda x: x[rows], self)

    def where(self, rows: Tensor, other: "Transmission") -> "Transmission":
        """This state in the `rows` of a mask `[B]`, and `other` in the rest."""
        precoders, powers, gates = mapped(partial(where_rows, rows), self[:3], other[:3])
        return Transmission(precoders, powers, gates, self.memory)

    @property
    @entry_point
    def beamformers(self) -> Tensor:
        return scale_columns(self.precoders, self.powers)


@dataclass(frozen=True, eq=False)
class Reception:
    """What arrives at the receivers when the transmitters use beamformers `W`.

    Attributes:
        signal: `[..., K, Nr, d]`, `S_k = H_kk W_k`.
        interference: `[..., K, Nr, Nr]`, `sum_{l != k} H_kl W_l W_l^H H_kl^H`, always complex128.
            With the noise it makes the paper's `Q_k = I + interference`.
    """

    signal: Tensor
    interference: Tensor

    @classmethod
    @entry_point
    def of(cls, channels: Tensor, beamformers: Tensor) -> "Reception":
        """Send `beamformers` `[..., K, Nt, d]` through `channels` `[..., K, K, Nr, Nt]`."""
        received = cls._received(channels, beamformers, None)
        return cls(received.signal, received.interference)

    @classmethod
    @entry_point
    def on(cls, problem: Problem, sent: Tensor | Transmission) -> "Reception":
        """Like `of`, for beamformers or a state; faster, and without copies of shared links.

        Its `rates`, `powers` and `features` may come in the same operation. Their gradient then
        goes straight to what was sent, and not through `signal` and `interference`.
        """
        vectors, powers = sent[:2] if isinstance(sent, Transmission) else (sent, None)
        model, topology = problem.link_model, problem.topology
        cells = None if topology.is_paired and type(model) is ExactLinks else topology
        if isinstance(model, BlockLinks) and model.unpacked_links is not None:
            sent = vectors if powers is None else scale_columns(vectors, powers)
            return BlockReception.of_subcarriers(problem.links, topology, model, sent)
        kind = cls if model.blocks is None else BlockReception
        return kind._received(problem.links, vectors, powers, cells, model)

    @classmethod
    @entry_point
    def of_reverse(cls, channels: Tensor, filters: Tensor, gates: Tensor) -> "Reception":
        """On the reverse link, where each receiver sends unit power along its live `filters`."""
        return cls._received(channels, filters, gates, is_reverse=True)

    @classmethod
    def _received(
        cls,
        links: Tensor,
        vectors: Tensor,
        powers: Tensor | None,
        cells: Topology | None = None,
        link_model: ExactLinks = EXACT,
        is_reverse: bool = False,
    ) -> "Reception":
        def receive(links: Tensor, sent: Tensor, powers: Any, variances: Any) -> Reception:
            model = link_model if variances is None else of_link_variances(variances)
            if is_reverse:
                links, powers = reverse_links(links), shares(powers)
            sent = sent if powers is None else scale_columns(sent, powers)
            return cls(*model.received(links, cells, sent))

        def scored(*inputs: Any) -> tuple[Tensor, ...]:
            received = receive(*inputs)
            return (
                received.signal,
                received.interference,
                received.rates(),
                *received.powers,
                received.features,
            )

        variances = by_link(link_model.variances) if type(link_model) is EstimatedLinks else None
        found, inputs = None, (links, vectors, powers, variances)
        has_kernel = type(link_model) is ExactLinks or variances is not None
        if has_kernel and links.ndim > 3 and links.dtype == vectors.dtype:
            users, _, m, n = links.shape[-4:]
            m, n = (n, m) if is_reverse else (m, n)
            serving, L = (cells.serving, len(cells.cells)) if cells else ((), users)
            is_paired = cells is None or cells.is_paired
            is_scalar = m == n == vectors.shape[-1] == 1 and is_paired and not is_reverse
            name = "pair_reception" if is_scalar else "reception"
            found = fused(name, scored, *inputs, option=is_reverse, serving=serving, m=m, n=n, L=L)
        if found is None:
            return receive(*inputs)
        received = cls(found[0], found[1])
        known = ("_rates", "_signal_power", "_interference_power", "_features")
        vars(received).update(zip(known, found[2:], strict=True))
        return received

    def take(self, rows: Tensor) -> "Reception":
        """Some rows of the batch, with whatever has been computed for them."""
        part = object.__new__(type(self))
        vars(part).update({name: values[rows] for name, values in vars(self).items()})
        return part

    @cached_property
    def _interference_factor(self) -> Tensor:
        return loaded_factor(self.interference)

    @cached_property
    @entry_point
    def total(self) -> Tensor:
        """The covariance of signal and interference together, without the noise."""
        return self.interference + gram(self.signal)

    @cached_property
    def _total_factor(self) -> Tensor:
        return loaded_factor(self.total)

    @cached_property
    def _rates(self) -> Tensor:
        rates = log2_det(self._total_factor) - log2_det(self._interference_factor)
        return rates.clamp_min(0).to(self.signal.dtype.to_real())

    @cached_property
    def _signal_power(self) -> Tensor:
        return abs2(self.signal).sum((-2, -1)).double()

    @cached_property
    def _interference_power(self) -> Tensor:
        return self.interference.diagonal(dim1=-2, dim2=-1).real.sum(-1)

    @cached_property
    def _features(self) -> Tensor:
        signal, interference = self.powers
        own = torch.stack([signal.log1p() / 4, interference.log1p() / 4, self._rates / 10], -1)
        return torch.cat([own, own.mean(-2, keepdim=True).expand_as(own)], -1) - 1

    @property
    @entry_point
    def powers(self) -> tuple[Tensor, Tensor]:
        """The total power `[..., K]` of the signal and of the interference, in float64."""
        return self._signal_power, self._interference_power

    @property
    @entry_point
    def features(self) -> Tensor:
        """`[..., K, 6]`: a user's signal, interference and rate in logs, and their means."""
        return self._features

    @entry_point
    def rates(self) -> Tensor:
        """`log2 det(Q_k + S_k S_k^H) - log2 det(Q_k)`, `[..., K]`."""
        return self._rates

    @entry_point
    def mmse_filters(self, loading: Tensor | None = None) -> Tensor:
        """`estimators` with unit columns."""

        def filters(
            signal: Tensor, interference: Tensor, loading: Tensor, *_: None
        ) -> tuple[Tensor]:
            return (Reception(signal, interference).mmse_filters(loading),)

        found = fused(
            "mmse_filters", filters, self.signal, self.interference, loading, None, None, None
        )
        return found[0] if found else unit_columns(self.estimators(loading))

    @entry_point
    def estimators(self, loading: Tensor | None = None) -> Tensor:
        """`(Q_k + S_k S_k^H)^-1 S_k`, as if the noise were `loading` `[..., K]`."""
        factor = self._total_factor if loading is None else loaded_factor(self.total, loading)
        return solve(factor, self.signal)

    @entry_point
    def whiten(self, matrices: Tensor, loading: Tensor | None = None) -> Tensor:
        """`Q_k^-1/2 X_k` up to a rotation, as if the noise were `loading` `[..., K]`."""
        if loading is None:
            return whiten(self._interference_factor, matrices)
        return whiten(loaded_factor(self.interference, loading), matrices)

    @entry_point
    def quietest(self, antennas: Sequence[int]) -> Tensor:
        """The orthonormal directions `[..., K, n, d]` with the least interference, best first."""
        covariance, dtype = self.interference, self.signal.dtype
        exists = first(antennas, covariance.shape[-1], covariance.device)
        total = self.powers[1].detach().unsqueeze(-1)
        # Subtracting from a ceiling puts the quietest first and the padded antennas, at zero, last.
        ceiling = torch.where(total > 0, 2 * total, 1)
        vectors = hermitian_modes((ceiling * exists).diag_embed() - covariance, dtype, ceiling)[1]
        return (vectors[..., : self.signal.shape[-1]] * exists.unsqueeze(-1)).to(dtype)


class BlockReception(Reception):
    """On each of `S` subcarriers, so `...` is `[B, S]`. Only the rates are means, `[B, K]`."""

    @classmethod
    def of_subcarriers(
        cls, links: Tensor, topology: Topology, model: BlockLinks, stacked: Tensor
    ) -> "BlockReception":
        """With each subcarrier as a flat network, which the fused layer takes."""
        blocks, variances = model.blocks, model.subcarrier_variances()
        sent = blocks.parts(stacked).transpose(1, 2).repeat_interleave(blocks.size, 1)
        variances = None if variances is None else variances.flatten(0, 1).unsqueeze(3)
        flat_links, flat_model = model.subcarrier_links(links), link_model_for(variances, None)
        flat = Reception._received(
            flat_links.flatten(0, 1), sent.flatten(0, 1), None, topology, flat_model
        )
        received = object.__new__(cls)
        for name, values in vars(flat).items():
            vars(received)[name] = values.unflatten(0, sent.shape[:2])[:, : blocks.subcarriers]
        return received

    def subcarrier_rates(self) -> Tensor:
        """`[B, S, K]`."""
        return super().rates()

    def rates(self) -> Tensor:
        return super().rates().mean(1)
