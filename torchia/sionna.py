"""Any solver in the place of Sionna's RZF classes. docs/sionna.md shows how."""

import copy
from typing import Any

import einops
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchia.engine.call import Solver
from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    non_negative,
    per_node,
    require_entries,
    require_finite,
    whole_number,
)
from torchia.problem.blocks import Blocks
from torchia.problem.topology import Topology
from torchia.solvers.fixed_streams import FixedStreamsSolver
from torchia.solvers.maximum_ratio import MaximumRatioPrecoder
from torchia.solvers.zero_forcing import ZeroForcingPrecoder

try:
    from sionna.phy import Block
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import ResourceGrid
except ModuleNotFoundError as error:
    raise ImportError(
        f'torchia.sionna needs Sionna 2 ({error}): pip install "torchia[sionna]"'
    ) from None

__all__ = ["PrecodedChannel", "Precoder"]

_CHANNEL_AXES = "batch, rx, Nr, tx, Nt, time, freq"


class _SolverBlock(Block):
    """Turns Sionna's arguments into a solver's call, and its solution into precoding matrices.

    The solver's `K` users are the associated links, listed transmitter by transmitter as Sionna
    lists streams. A receiver with several transmitters, as in an uplink, appears once for each.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        solver: Solver,
        *,
        subcarriers_per_block: int | None = None,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        for name, value, kind in (
            ("resource_grid", resource_grid, ResourceGrid),
            ("stream_management", stream_management, StreamManagement),
            ("solver", solver, Solver),
        ):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be a {kind.__name__} instance, got {value!r:.60}")
        per_tx = int(stream_management.num_rx_per_tx)
        if per_tx > 1 and not solver.takes_serving:
            raise ValueError(
                f"stream_management must give each transmitter one receiver for "
                f"{type(solver).__name__}, got {per_tx}; WMMSEPrecoder, SumRatePrecoder and the "
                "fair and linear precoders take more"
            )
        if subcarriers_per_block is not None:
            whole_number("subcarriers_per_block", subcarriers_per_block, 1)
        self.solver, self.subcarriers_per_block = solver, subcarriers_per_block
        self._grid, self._streams = resource_grid, stream_management
        self._subcarriers = resource_grid.effective_subcarrier_ind.tolist()
        self._receivers = stream_management.precoding_ind.flatten().tolist()
        users = range(len(self._receivers))
        self._serving = [k // per_tx for k in users]
        # Each user's place in the caller's `weights` and in the solver's `streams`.
        self._order = self._receivers if stream_management.num_tx_per_rx == 1 else list(users)

    def _effective(self, name: str, values: Tensor) -> Tensor:
        """Without guard subcarriers and the DC null, which may be missing already."""
        size, used = self._grid.fft_size, len(self._subcarriers)
        if values.shape[-1] not in (used, size):
            raise ValueError(
                f"{name} must end in an axis of all {size} subcarriers or the {used} effective "
                f"ones, got shape {list(values.shape)}"
            )
        return values if values.shape[-1] == used else values[..., self._subcarriers]

    def _channels(self, name: str, given: ArrayLike) -> Tensor:
        h, rx, tx = as_tensor(name, given), self._streams.num_rx, self._streams.num_tx
        if h.ndim != 7 or (h.shape[1], h.shape[3]) != (rx, tx):
            raise ValueError(
                f"{name} must be [{_CHANNEL_AXES}] with the {rx} receivers and {tx} transmitters "
                f"of stream_management, got shape {list(h.shape)}"
            )
        effective = self._effective(name, h).to(self.cdtype)
        require_finite(name, effective)
        return effective

    def _leading(self, name: str, values: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
        """Broadcast as Sionna does, from the first axis on. A time axis of length 1 stays so."""
        full = values.to(self.device)[(..., *[None] * (len(shape) - values.ndim))]
        if full.ndim == len(shape) and full.shape[-1] > 1:
            full = self._effective(name, full)
        if full.ndim > len(shape) or any(
            n not in (1, wanted) for n, wanted in zip(full.shape, shape, strict=True)
        ):
            raise ValueError(
                f"{name} must broadcast to [{axes}] = {list(shape)} or to its first axes, "
                f"got shape {list(values.shape)}"
            )
        return full.expand(*shape[:-2], -1, shape[-1])

    def _matrices(
        self,
        h: Tensor,
        symbols: int,
        tx_power: ArrayLike,
        no: ArrayLike,
        error_variance: ArrayLike | None,
        weights: ArrayLike | None,
    ) -> Tensor:
        """`G` `[batch, tx, Nt, streams, time, freq]`, designed for the checked channels `h`."""
        batch, rx, nr, tx, nt, _, freq = h.shape
        grid, users = (symbols, freq), len(self._receivers)
        powers = self._leading(
            "tx_power",
            non_negative("tx_power", tx_power),
            (batch, tx, self._streams.num_streams_per_tx, *grid),
            "batch, tx, streams, time, freq",
        )
        no = non_negative("no", no, allow_zero=False)
        no = self._leading("no", no, (batch, rx, nr, *grid), "batch, rx, Nr, time, freq")
        call = {
            "H": einops.rearrange(h[:, self._receivers], "b k nr l nt t f -> b k l nr nt t f"),
            "power": powers.sum(2),
            "noise": _of_any_antenna("no", no, 2)[:, self._receivers],
        }
        if error_variance is not None:
            name, shape = "error_variance", (batch, rx, nr, tx, nt, *grid)
            errors = self._leading(name, non_negative(name, error_variance), shape, _CHANNEL_AXES)
            call[name] = _of_any_antenna(name, errors, 4, 2)[:, self._receivers]
        if weights is not None:
            weights = non_negative("weights", weights).to(self.device)
            weights = broadcast("weights", weights, (batch, users), "[batch, users]")
            call["weights"] = weights[:, self._order, None, None]

        # If nothing depends on time, one design serves all OFDM symbols.
        times = max(values.shape[-2] for values in call.values())

        def as_batch(values: Tensor) -> Tensor:
            values = values.expand(*values.shape[:-2], times, freq)
            return einops.rearrange(values, "b ... t f -> (b t) f ...")

        powers = as_batch(powers).flatten(2).unflatten(2, (users, -1))
        W = self._beamformers({name: as_batch(values) for name, values in call.items()}, powers)
        return einops.rearrange(W, "(b t) f (l u) nt s -> b l nt (u s) t f", t=times, l=tx)

    def _beamformers(self, call: dict[str, Tensor], powers: Tensor) -> Tensor:
        """`[B, freq, K, Nt, s]`, for a solver's arguments and Sionna's powers `[B, freq, K, s]`."""
        solver, is_on = self.solver, powers > 0
        places = (is_on.cumsum(-1) - 1).clamp_min(0)  # streams fill the places that have power
        if isinstance(solver, ZeroForcingPrecoder | MaximumRatioPrecoder) and not (
            solver.waterfilling
        ):
            V = self._solved(call, torch.full_like(powers[..., 0].long(), powers.shape[-1]))
            V = V.take_along_dim(places.unsqueeze(-2), -1)
            norms = V.abs().square().sum(-2).where(V.any(-2), 1)
            scales = (powers.where(is_on, 1) / norms).sqrt() * is_on  # no NaN in the gradient at 0
            return V * scales.unsqueeze(-2).to(self.dtype)
        # A user who is not scheduled has no links, so nobody serves or avoids it.
        call["H"] = call["H"] * is_on.any(-1)[..., None, None, None]
        W = self._solved(call, is_on.sum(-1))
        return W.take_along_dim(places.unsqueeze(-2), -1) * is_on.unsqueeze(-2)

    def _solved(self, call: dict[str, Tensor], ranks: Tensor) -> Tensor:
        """`[B, freq, K, Nt, s]`, with at most `ranks` `[B, freq, K]` streams."""
        H, size = call["H"], self.subcarriers_per_block
        options: dict[str, Any] = {"subcarriers_per_block": size}
        if self._streams.num_rx_per_tx > 1:
            options["serving"] = self._serving
        if size is None:
            call, ranks = {name: x.flatten(0, 1) for name, x in call.items()}, ranks.flatten(0, 1)
        else:
            call = call | {name: call[name].mean(1) for name in {"power", "weights"} & {*call}}
            ranks = ranks.amax(1)
        # A solver has one limit a user, so networks with other limits need calls of their own.
        ranks = ranks.where(ranks > 0, ranks.amax(0)).clamp_min(1)
        patterns, groups = ranks.unique(dim=0, return_inverse=True)
        places = self._streams.num_streams_per_tx // self._streams.num_rx_per_tx
        parts = []
        for i, limits in enumerate(patterns.tolist()):
            part = {name: x[groups == i] for name, x in call.items()} if len(patterns) > 1 else call
            W = self._capped(limits, *H.shape[-2:])(**part, **options).beamformers
            if W[..., places:].any():
                raise ValueError(
                    f"solver must send at most the {places} stream(s) a user of stream_management, "
                    f"got {W.shape[-1]} from {type(self.solver).__name__}"
                )
            parts.append(pad(W, (0, places - W.shape[-1])))
        W = torch.cat(parts)[groups.argsort(stable=True).argsort()]
        blocks = Blocks.of(size or 1, H)
        direct = H[:, :, range(len(self._serving)), self._serving]
        W = W.unflatten(0, H.shape[:2]) if size is None else W
        return blocks.repeated(_with_real_gains(W, blocks.grouped(direct, 1).sum(2)), 1)

    def _capped(self, limits: list[int], nr: int, nt: int) -> Solver:
        """A copy of the solver, with the same parameters, that keeps to these stream limits."""
        solver, users = copy.copy(self.solver), len(limits)
        is_exact = isinstance(solver, FixedStreamsSolver)
        if solver.streams is not None:
            if not (is_exact or solver._caps_streams):  # a user's class, with its own meaning
                return solver
            own = per_node("streams", solver.streams, users)
            limits = [min(limit, own[k]) for limit, k in zip(limits, self._order, strict=True)]
        elif isinstance(solver, FixedStreamsSolver):
            topology = Topology(tuple(self._serving), (nr,) * users, (nt,) * users)
            limits = list(map(min, limits, solver.stream_limits(topology)))
        solver.streams, solver._caps_streams = limits, not is_exact
        return solver


class PrecodedChannel(_SolverBlock):
    """The effective channels `H_kl G_l`, where a solver designs the precoding matrices `G_l`.

    It goes where Sionna's `RZFPrecodedChannel` would. Streams that the solver drops are zero.

    Args:
        resource_grid: Sionna's `ResourceGrid`. Only its effective subcarriers are designed for.
        stream_management: Sionna's `StreamManagement`: who serves whom, with at most how many
            streams.
        solver: any of torchia's, which is left unchanged.
        subcarriers_per_block: so many effective subcarriers share their precoders.
        precision, device: as for any block of Sionna.
    """

    def call(
        self,
        h: ArrayLike,
        tx_power: ArrayLike,
        h_hat: ArrayLike | None = None,
        no: ArrayLike = 1.0,
        *,
        error_variance: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Tensor:
        """Return `[batch, rx, Nr, tx, streams, time, effective subcarriers]`.

        A `freq` axis may have all subcarriers or the effective ones. As in Sionna, `tx_power`, `no`
        and `error_variance` may have only their first axes.

        Args:
            h: the true channels, `[batch, rx, Nr, tx, Nt, time, freq]`.
            tx_power: `[batch, tx, streams, time, freq]`. A stream with 0 stays off. Zero-forcing
                and maximum ratio without waterfilling send these powers. Other solvers share out
                each transmitter's sum; with blocks, the mean of that sum over the subcarriers.
            h_hat: the channels to design for, by default `h`. Its time axis may have length 1.
            no: the noise variance, `[batch, rx, Nr, time, freq]`, equal on a receiver's antennas.
            error_variance: of the entries of `h_hat`, in its shape, equal on a link's antennas.
            weights: of the users' rates; broadcasts to `[batch, users]`.
        """
        h = self._channels("h", h)
        known = h if h_hat is None else self._channels("h_hat", h_hat)
        if known.shape[:5] != h.shape[:5] or known.shape[5] not in (1, h.shape[5]):
            raise ValueError(
                f"h_hat must have the shape of h, {list(h.shape)} on the effective subcarriers, or "
                f"that with one OFDM symbol, got {list(known.shape)}"
            )
        return _precoded(
            h, self._matrices(known, h.shape[5], tx_power, no, error_variance, weights)
        )


class Precoder(_SolverBlock):
    """Precodes resource grids, `x_l -> G_l x_l`, where Sionna's `RZFPrecoder` would.

    Args:
        resource_grid, stream_management, solver: as for `PrecodedChannel`.
        return_effective_channel: also return `H_kl G_l`, as `PrecodedChannel` does.
        **options: `subcarriers_per_block`, `precision` and `device`, as for `PrecodedChannel`.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        solver: Solver,
        return_effective_channel: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(resource_grid, stream_management, solver, **options)
        self.return_effective_channel = return_effective_channel

    def call(
        self,
        x: ArrayLike,
        h: ArrayLike,
        no: ArrayLike = 1.0,
        *,
        tx_power: ArrayLike = 1.0,
        error_variance: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Return `[batch, tx, Nt, time, fft_size]`, with zeros on guard subcarriers and DC null.

        Args:
            x: symbols of unit power, `[batch, tx, streams, time, fft_size]`.
            h: the channels to design for, like `h_hat` of `PrecodedChannel`.
            no, tx_power, error_variance, weights: as for `PrecodedChannel`.
        """
        x, h, size = as_tensor("x", x), self._channels("h", h), self._grid.fft_size
        shape = (len(h), self._streams.num_tx, self._streams.num_streams_per_tx, h.shape[5], size)
        if x.ndim != 5 or (*x.shape[:3], x.shape[3] if h.shape[5] > 1 else 1, x.shape[4]) != shape:
            raise ValueError(
                f"x must be [batch, tx, streams, time, fft_size] = {list(shape)} to match h and "
                f"stream_management, got shape {list(x.shape)}"
            )
        require_finite("x", x)
        G = self._matrices(h, x.shape[3], tx_power, no, error_variance, weights)
        sent = G.new_zeros(*G.shape[:3], *x.shape[3:])
        symbols = x[..., self._subcarriers].to(self.cdtype)
        sent[..., self._subcarriers] = torch.einsum("blnstf,blstf->blntf", G, symbols)
        if not self.return_effective_channel:
            return sent
        return sent, _precoded(h.expand(*h.shape[:5], x.shape[3], -1), G)


def _precoded(h: Tensor, G: Tensor) -> Tensor:
    return torch.einsum("bkmlntf,blnstf->bkmlstf", h, G)


def _of_any_antenna(name: str, values: Tensor, *axes: int) -> Tensor:
    """Drop antenna `axes`, since solvers take one variance for a receiver or a link."""
    is_equal = values == values.amax(axes, keepdim=True)
    require_entries(name, values, is_equal, "the same on all antennas (pass their mean)")
    return values.mean(axes)


def _with_real_gains(W: Tensor, direct: Tensor) -> Tensor:
    """Turn each stream's phase so that `(H_kk W_k)_ii` is real and positive, as RZF has it.

    No rate changes. But a solver's own phases can jump from one subcarrier to the next, which
    would defeat a channel estimator that interpolates.
    """
    gains = (direct @ W).diagonal(dim1=-2, dim2=-1)
    gains = pad(gains, (0, W.shape[-1] - gains.shape[-1]))
    return W * gains.where(gains != 0, 1).sgn().conj().unsqueeze(-2)
